"""Recover a pendulum's speed and the push it got from noisy angles, then learn its friction."""

import torch
from torch import Tensor, nn

from torchpc.filtering import GeneralizedFilter, Level, learn_by_passes


class Swing(nn.Module):
    def __init__(self, friction: float) -> None:
        super().__init__()
        self.friction = nn.Parameter(torch.tensor(friction))

    def forward(self, x: Tensor, v: Tensor) -> Tensor:
        angle, speed = x
        return torch.stack([speed, v[0] - angle.sin() / 4 - self.friction * speed])


def pendulum(friction: float, cause_log_precision: float = 3.0) -> GeneralizedFilter:
    level = Level(
        f=Swing(friction),
        g=lambda x, v: x[:1],
        x0=[0.0, 0.0],
        output_log_precision=8.0,
        state_log_precision=12.0,
    )
    return GeneralizedFilter([level], v0=[0.0], cause_log_precision=cause_log_precision)


torch.manual_seed(0)
torch.set_grad_enabled(False)
push = 0.2 * torch.exp(-(((torch.arange(48.0)[:, None] - 12) / 3) ** 2))
truth = pendulum(0.1).simulate(48, cause=push)
y = truth.y.clone()
y[0, 30] = torch.nan  # A lost sample.

posterior = pendulum(0.1).infer(y)
error = (posterior.states[0] - truth.states[0])[0, :, 1]
print(
    f"speed: RMS error {error.std():.3f}, against a spread of {truth.states[0][0, :, 1].std():.3f}"
)
print(f"the push peaked at bin {posterior.causes[0].argmax()} (truly 12)")

# With the push known, the decay of the swing tells the friction.
model = pendulum(0.3, cause_log_precision=12.0)
estimate = learn_by_passes(model, y, {"levels.0.f.friction": 1.0}, cause_prior=push)
mean, variance = estimate.means["levels.0.f.friction"], estimate.variances["levels.0.f.friction"]
print(f"friction: {mean:.3f} ± {variance.sqrt():.3f} (truly 0.1)")
