import torch
from torch.testing import assert_close

from torchpc.dynamics import tape
from torchpc.dynamics.tape import Replayed


def test_replay_gives_the_same_jacobians_without_calling_the_function():
    calls = []

    def function(x):
        calls.append(x)
        weight = torch.tensor([[1.0, 2.0], [3.0, 4.0]])
        weight[0] += 1
        return torch.where(x > 0, weight @ x.tanh(), x.flip(0) ** 2)

    def slopes(x):
        return (torch.func.vmap(torch.func.jacrev(function))(x),)

    torch.manual_seed(0)
    inputs, replayed = torch.randn(6, 3, 2), Replayed(slopes)
    found = [replayed(x.clone())[0] for x in inputs]
    assert len(calls) == 2
    assert_close(found, [slopes(x)[0] for x in inputs])


def test_a_function_that_the_record_misses_keeps_being_called():
    replayed = Replayed(lambda x: (x * x.item(),))
    assert [replayed(torch.tensor(x))[0].item() for x in (1.0, 2.0, 3.0)] == [1, 4, 9]


def test_without_dispatch_modes_the_function_is_called_each_time(monkeypatch):
    monkeypatch.setattr(tape, "DispatchMode", None)
    calls = []
    replayed = Replayed(lambda x: calls.append(x) or (2 * x,))
    assert [replayed(x)[0].item() for x in torch.arange(4.0)] == [0, 2, 4, 6]
    assert len(calls) == 4


def test_forward_mode_derivatives_of_constants():
    weight = torch.tensor([[1.0, 2.0], [3.0, 4.0]])
    replayed = Replayed(
        lambda x: (torch.func.jacfwd(lambda x: weight @ (x * weight[0]) ** 2 + 2 * weight[1])(x),)
    )
    for x in torch.arange(8.0).view(4, 2):
        assert_close(replayed(x)[0], 2 * weight * x * weight[0] ** 2)
