import pytest
from hydra.core.override_parser.overrides_parser import OverridesParser
from hypothesis import given, settings
from hypothesis import strategies as st
from omegaconf import OmegaConf

from torchpc.cli.arguments import for_hydra


def parsed(*arguments):
    return OverridesParser.create().parse_override(for_hydra("train", list(arguments))[0])


@settings(derandomize=True, database=None, deadline=None)
@given(st.text("ab1 ,=[]{}()$\\'\"é漢:*?#-./", max_size=12))
def test_any_path_arrives_as_typed(name):
    path = f"folder/{name}"
    assert OmegaConf.create({"path": parsed(f"data.path={path}").value()}).path == path


@pytest.mark.parametrize(
    ("argument", "value"),
    [
        ("out=007", "007"),
        ("input='a b.csv'", "a b.csv"),
        ("resume=true", True),
        ("model.widths=[3,4]", [3, 4]),
        ("columns.rt=time (s)", "time (s)"),
        ("columns.rt=réaction", "réaction"),
    ],
)
def test_values_keep_their_meaning(argument, value):
    assert parsed(argument).value() == value


def test_commas_still_sweep_in_a_multirun():
    assert parsed("data.path=a,b", "--multirun").is_sweep_override()
    assert parsed("out=a,b", "--multirun").value() == "a,b"
