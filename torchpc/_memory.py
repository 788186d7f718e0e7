"""How much memory this process may still take, also inside a container or a Slurm job."""

from collections.abc import Iterator
from pathlib import Path

import psutil

_MEMBERSHIP, _GROUPS = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")
# By controller (version 2 has none): the files of the limit and the use, and the cache's keys.
_LAYOUTS = {
    "": ("memory.max", "memory.current", ("active_file", "inactive_file")),
    "memory": (
        "memory.limit_in_bytes",
        "memory.usage_in_bytes",
        ("total_active_file", "total_inactive_file"),
    ),
}


def free_memory() -> int:
    """Return the free bytes of the machine, or of the tightest Linux control group if fewer."""
    return min([psutil.virtual_memory().available, *_room_in_groups()])


def _room_in_groups() -> Iterator[int]:
    try:
        memberships = _MEMBERSHIP.read_text().splitlines()
    except OSError:
        return
    for _, controller, path in (line.split(":", 2) for line in memberships):
        if controller in _LAYOUTS:
            own = Path(path.lstrip("/"))
            for group in (own, *own.parents):
                try:
                    yield _room(_GROUPS / controller / group, *_LAYOUTS[controller])
                except (OSError, ValueError):  # Not visible from here, or "max".
                    continue


def _room(group: Path, limit: str, use: str, cache: tuple[str, ...]) -> int:
    room = int((group / limit).read_text()) - int((group / use).read_text())
    counts = dict(line.split() for line in (group / "memory.stat").read_text().splitlines())
    return room + sum(int(counts.get(key, 0)) for key in cache)  # The cache gives way.
