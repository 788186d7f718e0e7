"""The engine against a slow transcription of the scheme, on what SPM's cases leave out."""

import math

import numpy as np
import pytest
import torch
from numpy.polynomial.hermite import hermval
from scipy.linalg import expm
from torch.testing import assert_close

from torchpc.filtering import GeneralizedFilter, Level


def f1(x, v):
    return torch.stack([x[1] - x[0] / 4 + v[0], -torch.sin(x[0]) / 2 - x[1] * v[1] ** 2])


def g1(x, v):
    return torch.stack([x[0] + v[1], x[1] * x[0], x[1]])


def g2(x, v):
    return torch.stack([torch.tanh(v[0]), v[0] / 2 + 0.3])


def f3(x, v):
    return v - x / 8


def g3(x, v):
    return x


def output_precision(x, v):
    return 3 + torch.stack([x[0], v[0], -x[1]]) / 4


def state_precision(x, v):
    return 4 + x[0] / 5


def channels(u):
    """u = (x1: 2, x3: 1, v1: 2, v2: 1, v3: 1) -> g1, g2, g3, prior, f1, f3."""
    x1, x3, v1, v2, v3 = u.split([2, 1, 2, 1, 1])
    return torch.cat([g1(x1, v1), g2(None, v2), g3(x3, v3), 0 * v3, f1(x1, v1), f3(x3, v3)])


def log_precisions(u):
    x1, _, v1, _ = u.split([2, 1, 2, 2])
    fixed = u.new_tensor([2.0, 2.5, 3.0, 1.0])
    return torch.cat(
        [output_precision(x1, v1), fixed, state_precision(x1, v1).expand(2), u.new_tensor([5.0])]
    )


def with_slope(function, u):
    u = torch.from_numpy(u.copy())
    return function(u).numpy(), torch.autograd.functional.jacobian(function, u).numpy()


def derivatives(samples, t, order):
    k = np.arange(1, order + 2) + math.trunc(t - (order + 2) / 2)
    taylor = [[(i - t) ** m / math.factorial(m) for m in range(order + 1)] for i in k]
    return np.linalg.solve(taylor, samples[k.clip(1, len(samples)) - 1])


def by_the_book(y, c, start, n, d, s, rate):
    def rho(m):
        return hermval(0, [0] * m + [1]) / (2 * s) ** m

    r = np.linalg.inv([[(-1) ** i * rho(i + j) for j in range(n + 1)] for i in range(n + 1)])
    shift, eye = np.eye(n + 1, k=1), np.eye(n + 1)
    same, ahead, data = np.zeros((10, 7)), np.zeros((10, 7)), np.zeros((10, 4))
    same[3:7, 3:], ahead[7:, :3], data[:3, :3], data[6, 3] = np.eye(4), np.eye(3), np.eye(3), -1
    active = np.array([[i < 3 or m <= d for i in range(7)] for m in range(n + 1)]).ravel()
    u = np.zeros((n + 1, 7))
    u[0] = start
    means, variances, weighted = [], [], []
    for t in range(1, len(y) + 1):
        given = np.zeros((n + 1, 4))
        given[:, :3], given[: d + 1, 3:] = derivatives(y, t, n), derivatives(c, t, d)
        (h, slope), (p, p_slope) = with_slope(channels, u[0]), with_slope(log_precisions, u[0])
        e = given @ data.T + u @ same.T + shift @ u @ ahead.T - np.vstack([h, u[1:] @ slope.T])
        e[n, 7:] = 0
        jacobian = (np.kron(eye, same - slope) + np.kron(shift, ahead))[:, active]
        precision = np.kron(r, np.diag(np.exp(p)))
        gradient = jacobian.T @ precision @ e.ravel()
        gradient[:7] += (np.exp(p) * np.diag(e.T @ r @ e) - (n + 1)) / 2 @ p_slope
        curvature = jacobian.T @ precision @ jacobian
        means.append(u[0].copy())
        variances.append(np.diag(np.linalg.inv(curvature))[:7])
        weighted.append((precision @ e.ravel())[:10])
        size = active.sum()
        joint = np.zeros((size + given.size + 1,) * 2)
        joint[:size, :size] = np.kron(shift, np.eye(7))[active][:, active] - rate * curvature
        joint[:size, size:-1] = -rate * jacobian.T @ precision @ np.kron(eye, data)
        joint[size:-1, size:-1] = np.kron(shift, np.eye(4))
        joint[:size, -1] = (shift @ u).ravel()[active] - rate * gradient
        joint[size:-1, -1] = (shift @ given).ravel()
        u.ravel()[active] += expm(joint)[:size, -1]
    return [torch.tensor(np.array(rows)) for rows in (means, variances, weighted)]


@pytest.mark.parametrize(("order", "cause_order"), [(3, 1), (5, 3), (2, 0)])
def test_three_levels_with_state_dependent_precisions(order, cause_order):
    t = torch.arange(10, dtype=torch.float64)[:, None]
    y, c = (t / torch.tensor([2, 3, 4])).sin() / 2, (t / 5).cos() / 8
    levels = [
        Level(
            f=f1,
            g=g1,
            x0=[0.1, -0.2],
            output_log_precision=output_precision,
            state_log_precision=state_precision,
        ),
        Level(g=g2, output_log_precision=[2.0, 2.5]),
        Level(f=f3, g=g3, x0=[0.4], output_log_precision=3.0, state_log_precision=5.0),
    ]
    options = {"order": order, "cause_order": cause_order, "smoothness": 0.7, "rate": 0.5}
    model = GeneralizedFilter(levels, v0=[0.2], cause_log_precision=1.0, **options)
    found = model.infer(y[None], cause_prior=c, record=True)
    start = [0.1, -0.2, 0.4, math.tanh(0.4), 0.5, 0.4, 0.2]
    means, variances, weighted = by_the_book(y.numpy(), c.numpy(), start, *options.values())
    assert_close(torch.cat(found.states + found.causes, -1)[0], means)
    assert_close(found.trace[0, ..., 0], means)
    assert_close(torch.cat(found.state_variances + found.cause_variances, -1)[0], variances)
    errors = found.weighted_output_errors + found.weighted_state_errors
    assert_close(torch.cat(errors, -1)[0], weighted)
    assert_close(found.output_errors[0][0], y - found.prediction[0])
    assert_close(found.output_errors[-1][0], found.causes[-1][0] - c)
