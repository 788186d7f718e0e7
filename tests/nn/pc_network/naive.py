"""Predictive coding written straight from its definition, with autograd: the answer to check."""

import torch
from torch.nn import functional


def output_loss(prediction, y, output):
    if output == "mse":
        return (y - prediction).square().sum() / 2
    return functional.cross_entropy(prediction, y, reduction="sum")


def energy(blocks, x, hidden, y, output="mse", precisions=None):
    precisions = precisions or [1] * len(blocks)
    below = [x, *hidden]
    total = sum(
        (precisions[i] * (state - blocks[i](below[i].clone())).square()).sum() / 2
        for i, state in enumerate(hidden)
    )
    return total + precisions[-1] * output_loss(blocks[-1](below[-1].clone()), y, output)


def forward_states(blocks, x):
    states = []
    for block in blocks[:-1]:
        x = block(x.clone()).detach()
        states.append(x)
    return states


def relax(blocks, x, y, steps, step_size, momentum=0.0, hidden=None, **options):
    hidden = [
        state.detach().clone().requires_grad_() for state in hidden or forward_states(blocks, x)
    ]
    optimizer = torch.optim.SGD(hidden, lr=step_size, momentum=momentum)
    for _ in range(steps):
        optimizer.zero_grad()
        energy(blocks, x, hidden, y, **options).backward(inputs=hidden)
        optimizer.step()
    return [state.detach() for state in hidden]


def relax_errors(blocks, x, y, steps, step_size, momentum=0.0, output="mse"):
    errors = [torch.zeros_like(state, requires_grad=True) for state in forward_states(blocks, x)]
    optimizer = torch.optim.SGD(errors, lr=step_size, momentum=momentum)

    def rebuild():
        states = [x]
        for block, error in zip(blocks[:-1], errors, strict=True):
            states.append(block(states[-1].clone()) + error)
        return states[1:]

    for _ in range(steps):
        optimizer.zero_grad()
        energy(blocks, x, rebuild(), y, output).backward(inputs=errors)
        optimizer.step()
    return [state.detach() for state in rebuild()]


def local_gradients(blocks, x, hidden, y, **options):
    return gradients(energy(blocks, x, hidden, y, **options) / len(x), blocks)


def gradients(loss, blocks):
    return list(torch.autograd.grad(loss, list(torch.nn.ModuleList(blocks).parameters())))
