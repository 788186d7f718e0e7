import pytest
import torch
from torch.testing import assert_close

from torchpc._torch_internals import scan_operator
from torchpc.dynamics import integrate, looping

pytestmark = pytest.mark.skipif(not scan_operator(), reason="this torch unrolls loops")


@torch.no_grad()
def run(batch, **options):
    """Noisy growth toward a bound, with a clock-driven second part; the last block is short."""
    rates = torch.linspace(0.5, 2, batch)[:, None]
    solution = integrate(
        lambda t, state, rates: (rates * (2 - state[0]), torch.cos(t) * rates),
        (torch.zeros(batch, 3), torch.zeros(batch, 1)),
        rates,
        steps=43,
        step_size=0.02,
        noise=(0.1, None),
        generator=torch.Generator().manual_seed(0),
        margin=lambda t, state, rates: state[0] - 1,
        check_every=16,
        **options,
    )
    return solution.state, solution.steps, solution.crossing, solution.trace


@pytest.mark.parametrize("options", [{}, {"stop": True}, {"stop": True, "record": True}])
def test_without_a_compiler_the_loop_runs_eagerly(monkeypatch, options):
    monkeypatch.setattr(looping, "fuse", lambda function, name, **options: function)
    assert_close(run(5, compile="loop", **options), run(5, **options))


@pytest.mark.slow
@pytest.mark.parametrize("stop", [False, True])
def test_one_compiled_loop_serves_every_batch_and_block(stop):
    assert_close(run(9, compile="loop", stop=stop), run(9, stop=stop))
    with torch.compiler.set_stance("fail_on_recompile"):
        assert_close(run(6, compile="loop", stop=stop), run(6, stop=stop))
