"""Each public name of the first release imports from its package, and from the module that
defined it, which is the name that a pickle holds."""

import importlib
from pathlib import Path

import pytest

from torchpc._moved import MOVED

LINES = (Path(__file__).parent / "fixtures/released/names.txt").read_text().splitlines()
RELEASED = {module: names for module, *names in map(str.split, LINES)}


@pytest.mark.parametrize("module", RELEASED)
def test_released_names_import(module):
    found = importlib.import_module(module)
    assert [name for name in RELEASED[module] if not hasattr(found, name)] == []


@pytest.mark.parametrize("old", MOVED)
def test_an_old_module_holds_the_very_objects_of_the_new_one(old):
    module = importlib.import_module(f"torchpc.{old}")
    new = importlib.import_module(f"torchpc.{MOVED[old].split()[-1]}")
    names = [name for name in vars(new) if not name.startswith("_")]
    assert names and all(getattr(module, name) is getattr(new, name) for name in names)
