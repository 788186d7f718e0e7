"""Simulations 1 to 3, and the ceiling that noise and attention share: pairs of stimuli."""

import torch
from torch import Tensor

from torchpc.analysis.evoked import Peak, find_peak
from torchpc.analysis.plots import new_figure
from torchpc.analysis.report import Report
from torchpc.analysis.time_frequency import TimeFrequency, morlet_power
from torchpc.data.synthetic.stimuli import oddball_pair
from torchpc.experiments.claims import Claim
from torchpc.experiments.evoked.figures import AMPLITUDE, LATENCY, plot_waveforms
from torchpc.experiments.placement import on_device
from torchpc.models.evoked import PCEvoked

GAP = 300
TIMES = torch.arange(400.0)  # From the second stimulus.
HIGH_PRECISION = 0.54
ATTENTION = 0.1  # The precision that attention adds; the paper gives no value.


def standard_and_deviant(report: Report) -> list[Claim]:
    """Simulations 1 and 2: precision turns a predictive pattern into a contra-predictive one."""
    plain, raised = _standards(precision=torch.tensor([0, HIGH_PRECISION]))
    deviant = on_device(PCEvoked(), oddball_pair(gap=GAP))[1, GAP:]
    size, latency = _negativity(torch.stack([plain, raised, deviant]))

    figure, axes = new_figure(1, 2, sharey=True)
    for axis, standard, precision in zip(axes, (plain, raised), (0, HIGH_PRECISION), strict=True):
        pair, title = torch.stack([standard, deviant]), f"Standard at precision {precision}"
        plot_waveforms(axis, TIMES, pair, ("standard", "deviant"), title, "second stimulus")
        axis.set_xlim(50, 250)
    report.figure("oddball", figure, "Simulations 1 and 2: a repeated and a changed stimulus.")
    return [
        Claim(
            id="standard-smaller",
            claim="Without precision, a repeated stimulus evokes less than a deviant",
            published="standard smaller than deviant (Simulation 1, Figure 3A)",
            measured=f"peaks of {size[0]:.2f} and {size[2]:.2f}",
            holds=bool(size[0] < size[2]),
            departure="The response is the relay units' net current alone; the paper also lists "
            "presentation constants for the error and prediction units.",
        ),
        Claim(
            id="standard-larger",
            claim="Precision makes the standard larger than the deviant, and earlier",
            published="substantially larger at precision 0.54 (Simulation 2, Figure 3C)",
            measured=f"{size[1] / size[2]:.2f} times as large; "
            f"{latency[1]:.1f} against {latency[2]:.1f} ms",
            holds=bool(size[1] > size[2] and latency[1] < latency[2]),
            departure="Only the standard gets the precision. A deviant that had it too would "
            "stay the larger.",
        ),
    ]


def precision_against_scaling(report: Report) -> list[Claim]:
    """Simulation 3: the marks of precision, which a larger ensemble lacks."""
    precisions, scales = torch.linspace(0, HIGH_PRECISION, 28), torch.linspace(1, 2, 21)
    gained, scaled = _standards(precision=precisions), _standards(scale=scales)
    (size, latency), ensemble = _negativity(gained), _negativity(scaled)
    linearity = torch.corrcoef(torch.stack([size, latency]))[0, 1]
    spectra = [morlet_power(waves, TIMES, normalization="none") for waves in (gained, scaled)]
    (hertz, time), (scaled_hertz, scaled_time) = (spectrum.peak() for spectrum in spectra)
    power = spectra[0].power.amax((1, 2))

    figure, axes = new_figure(1, 3)
    axes[0].plot(precisions, size, ".-")
    axes[0].set(xlabel="Precision", ylabel=AMPLITUDE)
    axes[1].plot(precisions, latency, ".-")
    axes[1].set(xlabel="Precision", ylabel=LATENCY)
    axes[2].plot(size, latency, ".-", label="precision 0 to 0.54")
    axes[2].plot(*ensemble, ".-", label="scale 1 to 2")
    axes[2].set(xlabel=AMPLITUDE, ylabel=LATENCY)
    axes[2].legend(frameon=False, loc="center right")
    report.figure("amplitude_latency", figure, "Simulation 3: the standard's first negativity.")
    _plot_spectra(report, *spectra)

    growth = ensemble.amplitude[-1] / ensemble.amplitude[0]
    drift = (ensemble.latency - ensemble.latency[0]).abs().max()
    alone = "The response to the first stimulus is cut off before the wavelet transform."
    return [
        Claim(
            id="precision-amplitude",
            claim="Amplitude rises with precision, and saturates",
            published="rises toward a ceiling (Simulation 3, Figure 4A)",
            measured=f"{size[0]:.2f} to {size[-1]:.2f}; the first of 27 steps adds "
            f"{size.diff()[0]:.3f}, the last {size.diff()[-1]:.3f}",
            holds=bool((size.diff() > 0).all() and size.diff()[-1] < size.diff()[0] / 2),
        ),
        Claim(
            id="precision-latency",
            claim="Latency falls as precision rises",
            published="falls (Figure 4B)",
            measured=f"{latency[0]:.1f} to {latency[-1]:.1f} ms; "
            f"falls in {(latency.diff() < 0).sum()} of 27 steps",
            holds=bool((latency.diff() < 0).all()),
        ),
        Claim(
            id="amplitude-latency-line",
            claim="Amplitude and latency change almost in proportion",
            published="almost linear (Figure 4C)",
            measured=f"correlation {linearity:.3f}",
            holds=bool(linearity < -0.95),
        ),
        Claim(
            id="precision-frequency",
            claim="Precision makes the peak of power stronger, higher in frequency and earlier",
            published="all three (Figure 5)",
            measured=f"{power[-1] / power[0]:.2f} times the power; {hertz[0]:.1f} to "
            f"{hertz[-1]:.1f} Hz; {time[0]:.0f} to {time[-1]:.0f} ms",
            holds=bool(power[-1] > power[0] and hertz[-1] > hertz[0] and time[-1] < time[0]),
            departure=alone,
        ),
        Claim(
            id="scaling-size-only",
            claim="A larger ensemble changes the size alone",
            published="linear in I_c; same latency and frequency (Figure 6, Appendix 6)",
            measured=f"{growth:.2f} times the amplitude; latency moves {drift:.2f} ms; peak of "
            f"power at {scaled_hertz[0]:.1f} and {scaled_hertz[-1]:.1f} Hz",
            holds=bool(
                abs(growth - 2) < 0.01
                and drift < 0.01
                and len(scaled_hertz.unique()) == len(scaled_time.unique()) == 1
            ),
            departure=alone,
        ),
    ]


def shared_ceiling(report: Report) -> list[Claim]:
    """If sensory noise and attention both set precision, attention does less as noise falls."""
    base = torch.tensor([0, 0.05, 0.1, 0.2, 0.4, 0.7, 1.0])
    without, attended = (
        _negativity(_standards(precision=base + added)).amplitude for added in (0, ATTENTION)
    )
    effect = attended - without

    figure, axis = new_figure()
    axis.plot(base, attended, ".-", label=f"attended (precision + {ATTENTION})")
    axis.plot(base, without, ".-", label="unattended")
    axis.set(xlabel="Sensory precision (noise falls to the right)", ylabel=AMPLITUDE)
    axis.legend(frameon=False)
    report.figure("ceiling", figure, "Attention and low noise share one ceiling.")
    return [
        Claim(
            id="shared-ceiling",
            claim="The effect of attention shrinks toward nothing as sensory noise falls",
            published="an informal prediction (Figure 8B)",
            measured=f"attention adds {effect[0]:.3f} at precision 0, and {effect[-1]:.3f} at 1",
            holds=bool((effect.diff() < 0).all() and abs(effect[-1]) < effect[0] / 20),
            departure=f"The paper does not simulate it. Here attention adds {ATTENTION} to the "
            "precision.",
        )
    ]


def _standards(*, precision: float | Tensor = 0.0, scale: float | Tensor = 1.0) -> Tensor:
    return on_device(PCEvoked(precision=precision, scale=scale), oddball_pair(gap=GAP)[:1])[:, GAP:]


def _negativity(waveforms: Tensor) -> Peak:
    amplitude, latency = find_peak(waveforms, TIMES, polarity="negative")
    return Peak(-amplitude, latency)


def _plot_spectra(report: Report, gained: TimeFrequency, scaled: TimeFrequency) -> None:
    figure, axes = new_figure(1, 3, sharey=True)
    panels = {
        "Precision 0, scale 1": (gained, 0),
        f"Precision {HIGH_PRECISION}": (gained, -1),
        "Scale 2": (scaled, -1),
    }
    for axis, (title, (spectrum, row)) in zip(axes, panels.items(), strict=True):
        power, frequencies = spectrum.power[row].numpy(), spectrum.frequencies.numpy()
        image = axis.pcolormesh(TIMES.numpy(), frequencies, power / power.max(), vmin=0)
        hertz, time = spectrum.peak()
        axis.plot(time[row], hertz[row], "k+", markersize=10)
        axis.set(title=title, xlabel="Time from second stimulus (ms)")
    axes[0].set_ylabel("Frequency (Hz)")
    figure.colorbar(image, ax=axes, label="Power (share of the panel's peak)")
    report.figure("time_frequency", figure, "Simulation 3: Morlet power, with its peak marked.")
