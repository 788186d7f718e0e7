"""The layers keep the first release's `state_dict` keys, outputs and gradients."""

from pathlib import Path

import pytest
import torch
from torch.testing import assert_close

from tests.nn.released_layers import LAYERS, NETWORKS, PICKLED, build, measure

FIXTURES = Path(__file__).parents[1] / "fixtures/released"
STORED = torch.load(FIXTURES / "layers.pt", weights_only=True)


@pytest.mark.parametrize("name", [*NETWORKS, *LAYERS])
def test_released_weights_give_the_released_numbers(name):
    module, (weights, expected) = build(name), STORED[name]
    assert list(module.state_dict()) == list(weights)
    module.load_state_dict(weights)
    assert_close(measure(name, module), expected, rtol=1e-9, atol=1e-12)


@pytest.mark.parametrize("name", PICKLED)
def test_a_module_that_was_pickled_whole_still_works(name):
    module = torch.load(FIXTURES / "layers.pickle", weights_only=False)[name]
    assert_close(measure(name, module), STORED[name][1], rtol=1e-9, atol=1e-12)
