"""Imports point one way, and the core stays free of the training and plotting libraries."""

import ast
import importlib
import subprocess
import sys
from pathlib import Path

import pytest

import torchpc

ROOT = Path(torchpc.__file__).parent
CORE = {"dynamics", "nn", "filtering", "models"}
MAY_IMPORT = {
    "dynamics": set(),
    "nn": {"dynamics", "data"},
    "filtering": {"dynamics"},
    "models": {"dynamics", "nn", "filtering", "data"},
    "data": set(),
    "analysis": {"data"},
    "behavior": CORE | {"data", "analysis"},
    "training": CORE | {"data", "analysis", "behavior"},
    "experiments": CORE | {"data", "analysis"},
    "cli": CORE | {"data", "analysis", "behavior", "training", "experiments"},
}
HEAVY = {"lightning", "pytorch_lightning", "hydra", "omegaconf", "matplotlib"}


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


def test_the_core_loads_no_heavy_library():
    assert not HEAVY & loaded_by("\n".join(f"from torchpc.{name} import *" for name in CORE))


def test_help_does_not_load_torch():
    code = "from torchpc.cli import main\ntry: main(['train', '--help'])\nexcept SystemExit: pass"
    assert "torch" not in loaded_by(code)


@pytest.mark.parametrize("package", MAY_IMPORT)
def test_every_public_name_is_documented(package):
    module = importlib.import_module(f"torchpc.{package}")
    assert module.__all__
    for name in module.__all__:
        assert getattr(module, name).__doc__, name
