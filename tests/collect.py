"""Gathers the `CASES` that the files of a folder list."""

import importlib
from pathlib import Path


def collect_cases(package):
    folder = Path(__file__).parents[1].joinpath(*package.split("."))
    modules = [importlib.import_module(f"{package}.{f.stem}") for f in sorted(folder.glob("*.py"))]
    return [case for module in modules for case in module.CASES]
