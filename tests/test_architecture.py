"""Imports point one way, and the core stays free of the training and plotting libraries."""

import ast
import importlib
import re
import subprocess
import sys
from graphlib import TopologicalSorter
from pathlib import Path

import pytest

import torchpc

ROOT = Path(torchpc.__file__).parent
CORE = {"dynamics", "energy", "nn", "filtering", "models"}
MAY_IMPORT = {
    "dynamics": set(),
    "energy": {"dynamics"},
    "nn": {"dynamics", "energy", "data"},
    "filtering": {"dynamics"},
    "models": {"dynamics", "energy", "nn", "filtering", "data"},
    "data": set(),
    "analysis": {"data"},
    "behavior": CORE | {"data", "analysis"},
    "training": CORE | {"data", "analysis", "behavior"},
    "experiments": CORE | {"data", "analysis"},
    "cli": CORE | {"data", "analysis", "behavior", "training", "experiments"},
}
TRAINING = {"lightning", "pytorch_lightning", "hydra", "omegaconf"}
HEAVY = TRAINING | {"matplotlib"}
FILES = {
    ".".join(file.relative_to(ROOT.parent).with_suffix("").parts).removesuffix(".__init__"): file
    for file in ROOT.rglob("*.py")
}
TIME = re.compile(r"(^|[^a-zA-Z])(steps?|bins?|iterations?|times?|duration|ticks?)($|[^a-zA-Z])")


def imports(file):
    for node in ast.walk(ast.parse(file.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name.split(".") for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert node.level == 0, f"{file} has a relative import"
            yield from ([*node.module.split("."), alias.name] for alias in node.names)


def loaded_by(code):
    probe = f"{code}\nimport sys; print(*sys.modules)"
    output = subprocess.check_output([sys.executable, "-c", probe], cwd=ROOT.parent, text=True)
    return set(output.splitlines()[-1].split())


@pytest.mark.parametrize("package", MAY_IMPORT)
def test_imports_point_one_way(package):
    files = list((ROOT / package).rglob("*.py"))
    assert files
    for file in files:
        for top, *rest in imports(file):
            if top == "torchpc" and rest and rest[0] in MAY_IMPORT:
                assert rest[0] in MAY_IMPORT[package] | {package}, f"{file} imports {rest[0]}"
            assert not (package in CORE and top in HEAVY), f"{file} imports {top}"
            assert package in ("training", "cli") or top not in TRAINING, f"{file} imports {top}"


def imported_modules(file):
    names = (".".join(parts) for parts in imports(file))
    return {name if name in FILES else name.rpartition(".")[0] for name in names} & FILES.keys()


def test_no_files_import_each_other_even_by_a_detour():
    TopologicalSorter({name: imported_modules(file) for name, file in FILES.items()}).prepare()


def test_the_plain_engine_never_calls_a_fast_path():
    for file in (ROOT / "energy").glob("*.py"):
        assert not [name for name in imported_modules(file) if ".fast" in name], file


def test_only_the_top_level_has_private_modules():
    assert [name for name in FILES if re.search(r"\.\w+\..*\b_[a-z]", name)] == []


def time_loops(source):
    """The loop statements that count steps, bins or time, told by the names in their heads."""
    for node in ast.walk(ast.parse(source)):
        counts = isinstance(node, ast.For) and "range(" in ast.unparse(node.iter)
        if counts or isinstance(node, ast.While):
            head = ast.unparse(node).partition("\n")[0]
            if TIME.search(head) or head.startswith("for t in"):
                yield head


@pytest.mark.parametrize(
    "loop", ["for _ in range(net.steps)", "for t in range(len(y))", "while step < most"]
)
def test_a_time_loop_is_recognized(loop):
    assert list(time_loops(f"{loop}: pass")) == [f"{loop}:"]


def test_time_advances_in_dynamics_alone():
    outside = {name: file for name, file in FILES.items() if ".dynamics" not in name}
    found = {name: list(time_loops(file.read_text("utf-8"))) for name, file in outside.items()}
    assert {name: loops for name, loops in found.items() if loops} == {}


def test_the_core_loads_no_heavy_library():
    assert not HEAVY & loaded_by("\n".join(f"from torchpc.{name} import *" for name in CORE))


def test_help_does_not_load_torch():
    code = "from torchpc.cli import main\ntry: main(['train', '--help'])\nexcept SystemExit: pass"
    assert "torch" not in loaded_by(code)


@pytest.mark.parametrize("package", [name for name in MAY_IMPORT if name != "energy"])
def test_every_public_name_is_documented(package):
    module = importlib.import_module(f"torchpc.{package}")
    assert module.__all__
    for name in module.__all__:
        assert getattr(module, name).__doc__, name
