from types import SimpleNamespace

import psutil
import pytest

from torchpc import _memory
from torchpc._checks import require_memory
from torchpc.errors import InputError

GIB = 2**30
VERSION_2 = {
    "cgroup": "0::/job/step\n",
    "job/step/memory.max": "max\n",
    "job/memory.max": 4 * GIB,
    "job/memory.current": 3 * GIB,
    "job/memory.stat": f"anon {2 * GIB}\ninactive_file {GIB}\n",
}
VERSION_1 = {  # A container sees its own group as the root.
    "cgroup": "5:cpu,cpuacct:/\n4:memory:/docker/abc\n",
    "memory/memory.limit_in_bytes": 3 * GIB,
    "memory/memory.usage_in_bytes": 2 * GIB,
    "memory/memory.stat": f"total_active_file {GIB}\n",
}


@pytest.mark.parametrize(("files", "free"), [(VERSION_2, 2), (VERSION_1, 2), ({}, 16)])
def test_a_request_is_held_against_the_tightest_limit(files, free, tmp_path, monkeypatch):
    for name, content in files.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(str(content))
    monkeypatch.setattr(_memory, "_MEMBERSHIP", tmp_path / "cgroup")
    monkeypatch.setattr(_memory, "_GROUPS", tmp_path)
    monkeypatch.setattr(psutil, "virtual_memory", lambda: SimpleNamespace(available=16 * GIB))
    require_memory("this", free * GIB, "ask for less")
    with pytest.raises(InputError, match=f"{free}.0 GiB is free; ask for less"):
        require_memory("this", free * GIB + 1, "ask for less")
