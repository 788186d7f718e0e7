"""Builds the manual: `sphinx-build docs site`."""

import re
from typing import Any

import torchpc

project, release = "torchpc", torchpc.__version__
extensions = ["myst_parser", "sphinx.ext.autosummary", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
html_theme, html_title, html_show_copyright = "furo", "torchpc", False
templates_path, exclude_patterns = ["_templates"], ["_templates"]

myst_enable_extensions, myst_heading_anchors = ["dollarmath"], 4
default_role = "code"
autosummary_ignore_module_all = False
autodoc_inherit_docstrings, autodoc_typehints, autodoc_member_order = False, "none", "bysource"
napoleon_use_ivar = True


def keep_equations(
    app: Any, what: str, name: str, obj: Any, options: Any, lines: list[str]
) -> None:
    """Docstrings are plain text: set indented equations as code, and escape bars and stars."""
    result, in_section, verbatim = [], False, False
    for before, line in zip(["", *lines], lines, strict=False):
        if line and not line.startswith(" "):
            in_section, verbatim = bool(re.fullmatch(r"[A-Z]\w+( \w+)?:", line)), False
        elif line and not before and not in_section and not verbatim:
            result += ["::", ""]
            verbatim = True
        verbatim = verbatim or line.lstrip().startswith(">>>")
        escaped = re.sub(r"(`[^`]*`)|[|*]|_\b", lambda m: m[1] or f"\\{m[0]}", line)
        result.append(line if verbatim or re.match(r" +\*+\w+:", line) else escaped)
    lines[:] = [
        re.sub(r"(`[^`]+`)(\w?)", lambda m: m[1] + "\\ " * len(m[2]) + m[2], s) for s in result
    ]


def setup(app: Any) -> None:
    """Run before napoleon."""
    app.connect("autodoc-process-docstring", keep_equations, priority=400)
