"""Which of the names in a checkpoint may be imported: only those in modules that the user names."""

import importlib
import pkgutil
import shlex
from collections.abc import Iterable
from typing import Any

from torch import nn

from torchpc.errors import InputError

Trust = str | Iterable[str] | None

# Layers and networks, which a file may name as freely as it names an architecture.
_OPEN_PACKAGES = ("torch.nn", "torchpc.nn", "torchpc.models")


def trusted_modules(trust: Trust) -> list[str]:
    """Return the argument `trust` as a list of module names."""
    modules = list(trust) if isinstance(trust, Iterable) and not isinstance(trust, str) else [trust]
    names = [module for module in modules if module is not None]
    for name in names:
        if not _is_dotted_name(name) or name.endswith(".py"):
            raise InputError(f"trust takes names of modules, such as my_module, got {name!r}")
    return names


def require_trust(names: Iterable[Any], trusted: list[str], source: object) -> None:
    """Refuse, before importing anything, unless `trusted` covers every one of the dotted names."""
    names = list(names)
    if not all(map(_is_dotted_name, names)):
        raise InputError(f"{source} is damaged: it names code by something other than a name")
    if foreign := [name for name in names if not (_is_open(name) or _covers(trusted, name))]:
        raise InputError(
            f"{source} needs {', '.join(dict.fromkeys(foreign))}, and a file alone never makes "
            f"torchpc run code. If you trust it, add {trust_setting(names, trusted)}"
        )


def locate(name: str, trusted: list[str], source: object) -> Any:
    """Import what a name that passed `require_trust` stands for."""
    try:
        found = pkgutil.resolve_name(name)
    except (ImportError, AttributeError) as error:
        raise InputError(
            f"{source} needs {name}, which cannot be imported ({error}); "
            "run from the folder that holds its module, or install it"
        ) from error
    # A trusted module also holds all that it has imported, such as my_module.os.
    owner = getattr(found, "__self__", None)  # That of a class method, which may be inherited.
    home = getattr(owner if isinstance(owner, type) else found, "__module__", None) or "builtins"
    if not _is_open(name):
        require_trust([f"{home}.{name.rpartition('.')[2]}"], trusted, source)
    return found


def trust_setting(names: Iterable[str], trusted: Iterable[str] = ()) -> str:
    """Return the argument for a shell that also covers `names`, or "" if none is needed."""
    modules = list(trusted)
    for name in names:
        if not (_is_open(name) or _covers(modules, name)):
            modules.append(name.partition(".")[0])
    if len(modules) > 1:
        return shlex.quote(f"trust=[{','.join(modules)}]")
    return f"trust={modules[0]}" if modules else ""


def _is_dotted_name(name: Any) -> bool:
    return isinstance(name, str) and all(part.isidentifier() for part in name.split("."))


def _covers(trusted: list[str], name: str) -> bool:
    return any(name.startswith(f"{module}.") for module in trusted)


def _is_open(name: str) -> bool:
    package, _, member = name.rpartition(".")
    if package not in _OPEN_PACKAGES:
        return False
    if package == "torch.nn":
        found = getattr(nn, member, None)
        return isinstance(found, type) and issubclass(found, nn.Module)
    return member in importlib.import_module(package).__all__
