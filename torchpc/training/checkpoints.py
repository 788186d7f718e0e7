"""From a checkpoint to the class that wrote it."""

import importlib
import pkgutil
from pathlib import Path
from types import ModuleType
from typing import Any

import yaml

from torchpc.errors import InputError
from torchpc.training import tasks
from torchpc.training.checkpoint_files import checkpoint_file, read_checkpoint
from torchpc.training.settings import targets
from torchpc.training.task import Task, rebuild
from torchpc.training.trust import Trust, locate, require_trust, trusted_modules


def load_checkpoint(path: str | Path, *, trust: Trust = None, **changes: Any) -> Task:
    """Rebuild the trained task stored in `path`, on the CPU and in eval mode.

    Args:
        path: A model.ckpt from `torchpc train`, or any Lightning checkpoint of a `Task`.
        trust: The module or package, or a list of them, from which the file may name a task or a
            network. Without it, only torchpc's own models and torch's layers are built.
        **changes: Constructor arguments to replace, such as `compile=False`.
    """
    checkpoint, trusted = read_checkpoint(path), trusted_modules(trust)
    name, kind = checkpoint["task_class"], checkpoint["kind"]
    stored = {key: v for key, v in checkpoint["hyper_parameters"].items() if key not in changes}
    if checkpoint["format_version"] < 2:
        task = _unrecorded_class(path, kind, trusted)
    elif name is None:
        task = _built_in(path, kind)
    elif name.startswith("__main__.") or "<locals>" in name:
        task = _class_of_a_script(path, name, trusted)
    else:
        require_trust([name, *targets(stored)], trusted, path)
        task = locate(name, trusted, path)
        if not (isinstance(task, type) and issubclass(task, Task)):
            raise InputError(f"{path} names {name} as its class, which is not a Task")
    return rebuild(task, checkpoint, path, changes, trusted)


def _built_in(path: str | Path, kind: str) -> type[Task]:
    """Return the task of the folder that is named `kind`. A file can only choose among these."""
    if kind in {folder.name for folder in pkgutil.iter_modules(tasks.__path__)}:
        for task in _tasks_in(importlib.import_module(f"{tasks.__name__}.{kind}.task")):
            if task.kind == kind and task.class_name() is None:
                return task
    raise InputError(
        f"{path} holds a {kind!r} model, which is not built in; "
        "name the module of its class as trust=my_module"
    )


def _class_of_a_script(path: str | Path, name: str, trusted: list[str]) -> type[Task]:
    """Find a class that had no importable name when it was trained."""
    short = name.rpartition(".")[2]
    for task in _trusted_tasks(trusted):
        if task.__name__ == short:
            return task
    raise InputError(
        f"{path} holds a {short!r}, which a script or a function defined; open it with that "
        "class's load_from_checkpoint, or put the class in a module and add trust=my_module"
    )


def _unrecorded_class(path: str | Path, kind: str, trusted: list[str]) -> type[Task]:
    """Format 1 has only the kind, which a subclass inherits. The run's config tells them apart."""
    try:
        config = yaml.safe_load(checkpoint_file(path).with_name("config.yaml").read_bytes())
        maker = config["model"]["_target_"]
    except (OSError, yaml.YAMLError, KeyError, TypeError):
        maker = ""
    if str(maker).startswith("torchpc."):
        return _built_in(path, kind)
    require_trust([maker] if maker else [], trusted, path)
    found = [task for task in _trusted_tasks(trusted) if task.kind == kind]
    found = [task for task in found if task.__name__ in maker.split(".")] or found
    if len(found) > 1:
        raise InputError(
            f"{path} could hold any of {', '.join(task.__name__ for task in found)}; "
            "open it with its own class's load_from_checkpoint"
        )
    return found[0] if found else _built_in(path, kind)


def _trusted_tasks(trusted: list[str]) -> list[type[Task]]:
    try:
        return [task for name in trusted for task in _tasks_in(importlib.import_module(name))]
    except ImportError as error:
        raise InputError(f"a module in trust cannot be imported: {error}") from error


def _tasks_in(module: ModuleType) -> list[type[Task]]:
    """Return the tasks that a module defines, and not those that it imports from elsewhere."""
    classes = dict.fromkeys(value for value in vars(module).values() if isinstance(value, type))
    return [
        task
        for task in classes
        if issubclass(task, Task) and f"{task.__module__}.".startswith(f"{module.__name__}.")
    ]
