"""Temporal and Monte Carlo predictive coding on linear-Gaussian systems, where the best is known.

python scripts/studies/generative_linear.py
"""

from collections.abc import Iterable

import torch
from scipy.linalg import solve_discrete_are
from torch import Tensor, nn

from torchpc.nn import MonteCarloPC, TemporalPC

STATES, CHANNELS, PROCESS_NOISE = 4, 6, 0.3


def learn(optimizer: torch.optim.Optimizer, losses: Iterable[Tensor], updates: int) -> None:
    schedule = torch.optim.lr_scheduler.LinearLR(optimizer, 1.0, 0.0, updates)
    for loss in losses:
        loss.backward()
        optimizer.step()
        optimizer.zero_grad()
        schedule.step()


def simulate(a: Tensor, c: Tensor, noise: float, count: int, length: int) -> Tensor:
    z, samples = torch.zeros(count, STATES), []
    for _ in range(length):
        z = z @ a.T + PROCESS_NOISE * torch.randn_like(z)
        samples.append(z @ c.T + noise * torch.randn(count, CHANNELS))
    return torch.stack(samples, 1)


def kalman_predictions(a: Tensor, c: Tensor, noise: float, y: Tensor) -> Tensor:
    q, r = PROCESS_NOISE**2 * torch.eye(STATES), noise**2 * torch.eye(CHANNELS)
    p = torch.tensor(solve_discrete_are(*(m.double().numpy() for m in (a.T, c.T, q, r)))).float()
    gain, z, predictions = p @ c.T @ (c @ p @ c.T + r).inverse(), torch.zeros(len(y), STATES), []
    for sample in y.unbind(1):
        predictions.append(z @ c.T)
        z = (z + (sample - predictions[-1]) @ gain.T) @ a.T
    return torch.stack(predictions, 1)


def temporal(noise: float) -> str:
    """A random rotation, learned from random weights, against the filter that knows it."""
    a, c = 0.95 * torch.linalg.qr(torch.randn(STATES, STATES))[0], torch.randn(CHANNELS, STATES) / 2
    train, validation, test = (
        simulate(a, c, noise, *n) for n in ((128, 300), (100, 50), (500, 50))
    )

    def trained(decay: float) -> TemporalPC:
        net = TemporalPC(
            nn.Linear(STATES, STATES, bias=False),
            nn.Linear(STATES, CHANNELS, bias=False),
            state_size=STATES,
            steps=8,
            momentum=0.3,
            observation_precision=(PROCESS_NOISE / noise) ** 2,
            updates_per_batch=300,
        )
        groups = [
            {"params": net.transition.parameters(), "weight_decay": 0.0},
            {"params": net.observation.parameters(), "weight_decay": decay},
        ]
        learn(torch.optim.AdamW(groups, 0.025), net.losses(train), 300)
        return net

    def error(expected: Tensor, y: Tensor) -> float:
        return (expected - y)[:, 20:].square().mean().item()

    nets = {decay: trained(decay) for decay in (0.0, 0.9, 1.3)}
    decay = min(nets, key=lambda decay: error(nets[decay](validation), validation))
    best = error(kalman_predictions(a, c, noise, test), test)
    rivals = {
        f"decay {decay}": nets[decay](test),
        "no decay": nets[0.0](test),
        "persistence": test.roll(1, 1),
    }
    ratios = [f"{name}: {error(expected, test) / best:.3f}" for name, expected in rivals.items()]
    return f"mean squared error over Kalman's, {'; '.join(ratios)}"


def monte_carlo(noise: float, **options: float) -> str:
    mixing, mean = torch.randn(CHANNELS, 2) / 2, torch.randn(CHANNELS)
    covariance = mixing @ mixing.T + torch.eye(CHANNELS) / 4
    data = torch.distributions.MultivariateNormal(mean, covariance)
    precision = nn.Parameter(torch.tensor(2.0))
    net = MonteCarloPC([nn.Linear(2, CHANNELS)], latent_shape=2, precision=precision, **options)
    losses = (net.loss(data.sample((256,)), noise=noise) for _ in range(150))
    learn(torch.optim.Adam(net.parameters(), 0.06), losses, 150)
    samples = net.sample(100_000)
    off = (samples.mean(0) - mean).abs().max(), (samples.T.cov() - covariance).norm()
    return f"mean within {off[0]:.3f}, covariance within {off[1] / covariance.norm():.1%}"


if __name__ == "__main__":
    runs = {
        "TemporalPC, observation noise 0.3": lambda: temporal(0.3),
        "TemporalPC, observation noise 1": lambda: temporal(1.0),
        "MonteCarloPC, defaults": lambda: monte_carlo(1.0),
        "MonteCarloPC, 100 steps of 0.005": lambda: monte_carlo(1.0, steps=100, step_size=0.005),
        "MonteCarloPC, learning without noise": lambda: monte_carlo(0.0, steps=0),
    }
    for name, run in runs.items():
        for seed in range(3):
            torch.manual_seed(seed)
            print(f"{name}, seed {seed}: {run()}", flush=True)
