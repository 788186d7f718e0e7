"""An account of why conditions differ, by precision or by scaling, to be fitted to waveforms."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor, nn

from torchpc._checks import require_choice
from torchpc.data.synthetic.stimuli import Pulse, oddball_pair
from torchpc.models.evoked.early import PCEvoked

ACCOUNTS = ("precision", "scaling")

_DURATION = 300.0  # Of the circuit's response to one pulse, in ms.
_STRETCHES = [2 ** (n / 2) for n in range(-2, 11)]
# The size of a unit step of each parameter, so that all are about equally sensitive.
_LATENCY_STEP, _PRECISION_STEP = 10.0, 0.2


class Account(nn.Module):
    """The response of a `PCEvoked` circuit to a pulse, placed on a recording's axes.

        waveform_c(t) = gain * scale_c * evoked(t0 + (t - latency) / stretch; precision_c)

    t0 is the time of the circuit's own peak at zero precision, so `latency` is that peak's time in
    the recording. `gain`, `latency` and `stretch` are shared by all conditions. Under "precision",
    each condition has its own precision and every scale is 1; under "scaling", its own scale, and
    every precision is 0. The weakest condition is the reference, with precision 0 and scale 1.

    Args:
        kind: "precision" or "scaling".
        circuit: The model, whose learned quantities are shared by all conditions.
        repeated: For each condition, whether the same stimulus came `gap` ms before.
        gap: In the circuit's time, before stretching.
        pulse: The stimulus.
    """

    stimuli: Tensor
    anchor: Tensor
    unit: Tensor

    def __init__(
        self,
        kind: str,
        circuit: PCEvoked,
        repeated: Sequence[bool],
        *,
        gap: float,
        pulse: Pulse,
    ) -> None:
        super().__init__()
        require_choice("account", kind, ACCOUNTS)
        self.kind, self.circuit = kind, circuit
        interval = circuit.interval
        pair = oddball_pair(gap=gap, duration=gap + _DURATION, pulse=pulse, interval=interval)
        self.register_buffer("stimuli", pair[..., :1].clone(), persistent=False)
        self.repeated, self.samples = list(repeated), math.floor(_DURATION / interval)
        with torch.no_grad():
            peak = self._respond(0.0, [False]).abs().argmax()
        self.register_buffer("anchor", peak * torch.tensor(float(interval)))
        self.register_buffer("unit", torch.tensor(1.0))
        self.relative_gain = nn.Parameter(torch.tensor(1.0))
        self.position = nn.Parameter(self.anchor / _LATENCY_STEP)
        self.log_stretch = nn.Parameter(torch.tensor(0.0))
        self.effects = nn.Parameter(torch.zeros(len(repeated)))

    @property
    def gain(self) -> Tensor:
        """The recording's units per unit of the model; negative for a positive component."""
        return self.unit * self.relative_gain

    @property
    def latency(self) -> Tensor:
        """When a response at zero precision peaks, in ms."""
        return _LATENCY_STEP * self.position

    @property
    def stretch(self) -> Tensor:
        """How many times slower than the circuit the recorded component is."""
        return self.log_stretch.exp()

    @property
    def values(self) -> Tensor:
        """Each condition's precision or scale, (conditions,)."""
        effects = self.effects - self.effects[self.effects.argmin()]
        return _PRECISION_STEP * effects if self.kind == "precision" else effects.exp()

    def forward(self, times: Tensor) -> Tensor:
        """Return the fitted waveforms, (conditions, time), at `times` in ms."""
        if self.kind == "precision":
            return self.waveforms(times, self.values, self.repeated)
        return self.values[:, None] * self.waveforms(times, 0.0, self.repeated)

    def waveforms(
        self, times: Tensor, precision: float | Tensor, repeated: Sequence[bool]
    ) -> Tensor:
        """Return the waveforms at scale 1 that the shared parameters give for any precisions."""
        response = self._respond(precision, repeated)
        return self.gain * self._sample(response, (times - self.latency) / self.stretch)

    @torch.no_grad()
    def start_from(self, waveforms: Tensor, times: Tensor) -> None:
        """Search every latency, and a range of stretches, for the component to fit.

        The error has many local minima in latency, which a gradient cannot leave.
        """
        waveforms, times = waveforms.to(self.stimuli), times.to(self.stimuli)
        centered = waveforms - waveforms.mean(-1, keepdim=True)
        response = self._respond(0.0, self.repeated)
        length = 2 * len(times)
        lags = torch.fft.fftfreq(length).to(times) * length * times.diff().mean()
        templates = torch.stack([self._sample(response, lags / s) for s in _STRETCHES])
        spectrum = torch.fft.rfft(centered, length) * torch.fft.rfft(templates).conj()
        overlap = torch.fft.irfft(spectrum)[..., : len(times)]  # (stretch, condition, latency)
        energy = templates.square().sum(-1, keepdim=True)
        explained = (overlap * overlap.abs() / energy).sum(1).abs()  # One polarity for all.
        best = int((explained * (times >= min(0.0, float(times[-1])))).argmax())
        stretch, latency = divmod(best, len(times))

        gains = (overlap / energy)[stretch, :, latency]
        largest = gains[gains.abs().argmax()]
        shares = (gains / largest).clamp(min=0.05)
        self.unit.copy_(largest * shares.min())
        self.relative_gain.fill_(1.0)
        self.position.copy_(times[latency] / _LATENCY_STEP)
        self.log_stretch.fill_(math.log(_STRETCHES[stretch]))
        self.effects.copy_(shares.log())

    def _respond(self, precision: float | Tensor, repeated: Sequence[bool]) -> Tensor:
        stimuli = self.stimuli[[0 if again else 1 for again in repeated]]
        if not any(repeated):  # Then nothing happens before the last pulse.
            stimuli = stimuli[:, -self.samples :]
        return self.circuit.infer(stimuli, precision=precision).waveform[:, -self.samples :]

    def _sample(self, response: Tensor, lags: Tensor) -> Tensor:
        """Read the response at `lags` from its anchor, by Catmull-Rom interpolation."""
        place = ((self.anchor + lags) / self.circuit.interval).clamp(1, self.samples - 3)
        index, x = place.long(), place.frac()
        a, b, c, d = (response[:, index + offset] for offset in (-1, 0, 1, 2))
        return b + x / 2 * (c - a + x * (2 * a - 5 * b + 4 * c - d + x * (3 * (b - c) + d - a)))
