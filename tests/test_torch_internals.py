"""Private parts of torch are used in one file, and the library works without each of them."""

import ast
import importlib
import re
import runpy
from collections import OrderedDict, namedtuple
from pathlib import Path
from types import SimpleNamespace

import pytest
import torch
from torch import nn
from torch._subclasses.fake_tensor import FakeTensorMode

from torchpc import _torch_internals
from torchpc.dynamics import driver, integrate

ROOT = Path(_torch_internals.__file__).parent
PRIVATE_PATH = re.compile(r"(torch|nn)(\.\w+)*\.(_[a-zA-Z]|\w+_unsafe$)")
PRIVATE_MEMBERS = {name for name in dir(nn.Module()) if re.match("_[a-z]", name)}
PRIVATE_MEMBERS |= {"_base", "_version", "_is_view", "_conv_forward", "_output_padding"}


def private_names(source):
    for node in ast.walk(ast.parse(source)):
        paths = []
        if isinstance(node, ast.Import):
            paths = [alias.name for alias in node.names]
        elif isinstance(node, ast.ImportFrom):
            paths = [f"{node.module}.{alias.name}" for alias in node.names]
        elif isinstance(node, ast.Attribute):
            paths = [ast.unparse(node)]
            if node.attr in PRIVATE_MEMBERS:
                yield node.attr
        yield from filter(PRIVATE_PATH.match, paths)


@pytest.mark.parametrize(
    "source",
    [
        "import torch._dynamo",
        "from torch.nn.modules.conv import _ConvNd",
        "nn.modules.batchnorm._BatchNorm",
        "torch.compiler.skip_guard_on_globals_unsafe",
        "layer._forward_hooks",
        "x._version",
    ],
)
def test_the_search_finds_each_kind_of_private_name(source):
    assert list(private_names(source))


def test_no_other_file_uses_a_private_name():
    found = {
        file.relative_to(ROOT).as_posix(): list(private_names(file.read_text(encoding="utf-8")))
        for file in ROOT.rglob("*.py")
    }
    allowed = {"_torch_internals.py"}
    assert {file: names for file, names in found.items() if names and file not in allowed} == {}


@pytest.fixture
def fallbacks():
    """The module as it would be on a torch that has none of what it looks for."""

    def missing(name):
        raise ImportError(name)

    without = SimpleNamespace(import_module=missing)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(importlib, "import_module", missing)
        names = runpy.run_path(_torch_internals.__file__)
    names["flatten"].__globals__["importlib"] = without
    return SimpleNamespace(**names)


@pytest.fixture(params=["torch's own", "fallbacks"])
def internals(request, fallbacks):
    return fallbacks if request.param == "fallbacks" else _torch_internals


@pytest.mark.parametrize(
    "family", ["BATCH_NORMS", "NORMS", "DROPOUTS", "CONVOLUTIONS", "TRANSPOSED_CONVOLUTIONS"]
)
def test_public_members_stand_in_for_a_base_class(fallbacks, family):
    kinds = [kind for kind in vars(nn).values() if isinstance(kind, type)]
    members = {kind for kind in kinds if issubclass(kind, getattr(_torch_internals, family))}
    assert members and set(getattr(fallbacks, family)) == members


def test_hooks_are_found_and_assumed_where_they_cannot_be_seen():
    layer = nn.Linear(1, 1)
    assert not _torch_internals.has_hooks(layer)
    for kind in ("forward", "forward_pre", "full_backward", "full_backward_pre"):
        with getattr(layer, f"register_{kind}_hook")(print):
            assert _torch_internals.has_hooks(layer)
    del layer._forward_hooks
    assert _torch_internals.has_hooks(layer)


def test_fake_tensors_are_told_from_real_ones(internals):
    found = []

    def look(x):
        found.append(internals.is_fake(x))
        return x

    torch.func.vmap(look)(look(torch.ones(2)))
    with FakeTensorMode():
        torch.func.vmap(look)(look(torch.ones(2)))
    assert found == [False, False, True, True]


def test_containers_are_taken_apart_and_rebuilt(internals):
    pair = namedtuple("Pair", "first second")
    leaves, rebuild = internals.flatten(OrderedDict(b=pair(1, [2, None]), a={"c": ("text",)}))
    assert leaves == [1, 2, None, "text"]
    rebuilt = rebuild([5, 6, 7, 8])
    assert rebuilt == OrderedDict(b=pair(5, [6, 7]), a={"c": (8,)})
    assert type(rebuilt) is OrderedDict and rebuilt["b"].first == 5


def test_hints_to_the_compiler_are_optional(fallbacks):
    tensor = torch.ones(3)
    fallbacks.mark_dynamic(tensor, 0)
    assert not vars(tensor)
    assert fallbacks.without_global_guards() == {}
    assert fallbacks.scan_operator() is None
    assert all(
        issubclass(e, fallbacks.compiler_errors()) for e in _torch_internals.compiler_errors()
    )


@torch.no_grad()
def test_without_the_scan_operator_a_loop_is_unrolled(monkeypatch):
    monkeypatch.setattr(driver, "scan_operator", lambda: None)
    monkeypatch.setattr(driver, "run_looped_block", None)
    with torch.compiler.set_stance("force_eager"):
        end = integrate(lambda t, z, _: -z, torch.ones(2), steps=9, step_size=0.5, compile="loop")
    assert end.state.tolist() == [0.5**9] * 2


def test_an_older_compiler_also_counts_variants_apart(monkeypatch):
    compile, graphs = torch.compile, []
    monkeypatch.setattr(_torch_internals, "_RECOMPILE_LIMIT", 10)  # Above torch's own 8.
    monkeypatch.setattr(
        torch, "compile", lambda f, backend: compile(f, backend=backend, fullgraph=True)
    )

    def count(graph, inputs):
        graphs.append(graph)
        return graph

    def scaled(x, word, *, offset=1):
        return len(word) * x + offset

    for letter in "ab":
        compiled = _torch_internals.compile_apart(scaled, backend=count)
        assert [compiled(torch.ones(()), letter * n) for n in range(1, 10)] == list(range(2, 11))
    assert len(graphs) == 18
