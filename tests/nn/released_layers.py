"""The predictive-coding layers under their options, and what is compared with the first release.

fixtures/released/layers.pt holds what this file gave when run with that release (commit 0736c0e)
installed, and layers.pickle three whole modules as `torch.save` stored them. Neither is rewritten.
"""

import dataclasses
import sys
from functools import partial

import torch
from torch import nn

from torchpc.models import convnet, mlp, residual_mlp
from torchpc.nn import PCNetwork, PredictiveCoding, PredictiveHierarchy


def stateful():
    hidden = nn.Sequential(nn.Linear(5, 4), nn.BatchNorm1d(4), nn.ELU(), nn.Dropout(0.25))
    return [hidden, nn.Sequential(nn.Linear(4, 4), nn.LayerNorm(4)), nn.Linear(4, 3)]


BLOCKS = {
    "mlp": (partial(mlp, (5,), 3, widths=(4, 3)), (5,)),
    "gelu": (partial(mlp, (5,), 3, widths=(4, 3), activation="gelu"), (5,)),
    "conv": (partial(convnet, (1, 5, 4), 3, channels=(2, 2)), (1, 5, 4)),
    "residual": (partial(residual_mlp, (5,), 3, width=4, depth=4), (5,)),
    "stateful": (stateful, (5,)),
}
FREE = {"free_input": torch.arange(5) < 2, "free_target": torch.arange(4)[:, None] == 1}
CE, LEARNED = {"output": "cross_entropy"}, {"precision": [[1, 2, 1, 0.5], 2, 0.5]}
NETWORKS = {
    "default": ("mlp", {}, {}),
    "gelu": ("gelu", {"momentum": 0.5}, {}),
    "conv": ("conv", CE, {}),
    "residual": ("residual", CE | {"step_size": 0.3}, {}),
    "stateful": ("stateful", {"step_size": 0.02}, {}),
    "epc": ("mlp", {"method": "epc", "momentum": 0.5}, {}),
    "epc_free": ("mlp", CE | {"method": "epc"}, FREE),
    "ipc": ("mlp", {"method": "ipc", "steps": 3, "momentum": 0.5, "nudging": "positive"}, {}),
    "ipc_learned": ("mlp", LEARNED | {"method": "ipc", "steps": 3, "learn": ("precision",)}, FREE),
    "backprop": ("mlp", CE | LEARNED | {"method": "backprop"}, {}),
    "tolerance": ("mlp", {"tolerance": 0.05, "steps": 60, "nudging": "negative"}, {}),
    "centered": ("mlp", LEARNED | {"nudging": "centered", "learn": ("precision",)}, FREE),
    "feedback": ("residual", CE | {"nudging": "positive", "learn": ("feedback",)}, {}),
    "free": ("mlp", CE | LEARNED | {"momentum": 0.5, "learn": ("precision",)}, FREE),
}


def attending(inputs, outputs, **options):
    feedback = nn.Sequential(nn.Tanh(), nn.Linear(outputs, inputs))
    learn = ("precision", "step_size", "decay", "sparsity")
    options |= {"precision": 2.0, "step_size": 0.03, "decay": 0.5, "sparsity": 0.2, "learn": learn}
    attention = nn.Linear(outputs, inputs)
    return PredictiveCoding(nn.Linear(inputs, outputs), feedback, attention=attention, **options)


LAYERS = {
    "tied": (partial(PredictiveCoding.linear, 5, 3), (5,)),
    "untied_conv": (partial(PredictiveCoding.conv, 1, 2, 3, stride=2, tied=False), (1, 5, 4)),
    "attending": (partial(attending, 5, 3, gradient="checkpoint"), (5,)),
    "hierarchy": (
        lambda: PredictiveHierarchy(
            [attending(5, 4), PredictiveCoding.linear(4, 2, sparsity=0.3)], steps=4
        ),
        (5,),
    ),
}
PICKLED = ("feedback", "centered", "hierarchy")


def build(name):
    if name in LAYERS:
        return LAYERS[name][0]().double()
    blocks, options, _ = NETWORKS[name]
    return PCNetwork(BLOCKS[blocks][0](), **options).double()


def numbers(value):
    """Every number of a result, in order, as one vector."""
    if isinstance(value, torch.Tensor):
        return value.detach().flatten().double()
    parts = vars(value).values() if dataclasses.is_dataclass(value) else value or ()
    return torch.cat([torch.zeros(0).double(), *map(numbers, parts)])


def gradients(loss, module, *inputs):
    leaves = [p for p in module.parameters() if p.requires_grad] + list(inputs)
    return loss, *torch.autograd.grad(loss, leaves, materialize_grads=True)


def measure(name, module):
    torch.manual_seed(1)
    if name in LAYERS:
        x = torch.randn(4, *LAYERS[name][1]).double().requires_grad_()
        first = module.infer(x, record=True)
        found = {
            "forward": gradients(module(x).square().sum(), module, x),
            "loss": gradients(module.loss(x), module),
            "infer": first,
            "continued": module.infer(x, state=first.state, steps=2),
        }
        return {key: numbers(value) for key, value in found.items()}
    blocks, _, masks = NETWORKS[name]
    x = torch.randn(4, *BLOCKS[blocks][1]).double().requires_grad_()
    y = torch.randn(4, 3).double().softmax(1).requires_grad_()
    first = module.infer(x, y, record=True, **masks)
    found = {
        "forward": module(x),
        "infer": first,
        "continued": module.infer(x, y.argmax(1), state=first.state, steps=2, **masks),
        "unclamped": module.infer(x),
        "losses": [],
    }
    for loss in module.losses(x, y, **masks):
        found["losses"].append(gradients(loss, module, x, y))
        learned = [p for p in module.parameters() if p.requires_grad]
        for parameter, gradient in zip(learned, found["losses"][-1][1:], strict=False):
            parameter.data -= 0.1 * gradient
    found["state_dict"] = list(module.state_dict().values())
    return {key: numbers(value) for key, value in found.items()}


if __name__ == "__main__":
    stored, whole = {}, {}
    for name in (*NETWORKS, *LAYERS):
        torch.manual_seed(0)
        module = build(name)
        weights = {key: value.clone() for key, value in module.state_dict().items()}
        if name in PICKLED:
            whole[name] = build(name)
            whole[name].load_state_dict(weights)
        stored[name] = weights, measure(name, module)
    torch.save(stored, f"{sys.argv[1]}/layers.pt")
    torch.save(whole, f"{sys.argv[1]}/layers.pickle")
