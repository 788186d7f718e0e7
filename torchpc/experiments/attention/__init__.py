"""Feldman & Friston (2010), Attention, uncertainty, and free-energy: the Posner task."""

import torch
from torch import Tensor

from torchpc.analysis.evoked import difference_wave, find_peak
from torchpc.analysis.intervals import Z_90, plot_intervals
from torchpc.analysis.plots import new_figure
from torchpc.analysis.report import Report
from torchpc.data.synthetic.bumps import posner_trial
from torchpc.experiments.claims import Claim
from torchpc.experiments.placement import on_device
from torchpc.filtering import Posterior
from torchpc.models.posner import Posner

TRIALS = ("valid", "invalid", "both")
VALID, INVALID, BOTH = range(3)
LEFT, RIGHT = 0, 1
CUE_TIME, TARGET_TIME = 16, 128 / 3  # Bins.
MS_PER_BIN = 1000 * Posner.bin_duration
CRITERION = 0.8
# Each kind of cue as the paper models it: the gain, the trial, and the side that the target is on.
CUES = {
    "valid": (0.8, "valid", RIGHT),
    "neutral": (0.2, "valid", RIGHT),
    "invalid": (0.8, "invalid", LEFT),
}


@torch.no_grad()
def reproduce(report: Report, *, seed: int = 0, seeds: int = 1) -> list[Claim]:
    """Run the paper's simulations. The stimuli are free of noise, so the seeds have no effect."""
    report.title = "Attention (Feldman & Friston 2010)"
    y = torch.stack([posner_trial(trial) for trial in TRIALS])
    beliefs = on_device(Posner(check_residuals=False).infer, y)
    times = MS_PER_BIN * torch.arange(1, y.shape[1] + 1, dtype=torch.float64)
    return [
        *_tubes(report, y, beliefs, times),
        *_speed_and_accuracy(report, beliefs, times),
        *_costs_and_benefits(report),
        *_evoked(report, beliefs, times),
        *_competition(report, beliefs, times),
    ]


def _confidence(beliefs: Posterior) -> Tensor:
    """Return p(v > 0) for each cause."""
    return torch.special.ndtr(beliefs.causes[0] / beliefs.cause_variances[0].sqrt())


def _reaction_time(confidence: Tensor) -> Tensor:
    """Return the ms at which each row first reaches the criterion, between bins; inf if never."""
    reached = confidence >= CRITERION
    index = reached.int().argmax(-1, keepdim=True).clamp(min=1)
    before, after = confidence.gather(-1, index - 1), confidence.gather(-1, index)
    bins = (index + (CRITERION - before) / (after - before))[..., 0]
    return torch.where(reached.any(-1), MS_PER_BIN * bins, torch.inf)


def _at_peak(beliefs: Posterior, trial: int, side: int, times: Tensor) -> tuple[float, float]:
    """Return the peak of one inferred target, and the half-width of its 90% tube there."""
    means = beliefs.causes[0][trial, :, side]
    width = Z_90 * beliefs.cause_variances[0][trial, means.argmax(), side].sqrt()
    return float(find_peak(means, times, polarity="positive").amplitude), float(width)


def _tubes(report: Report, y: Tensor, beliefs: Posterior, times: Tensor) -> list[Claim]:
    figure, axes = new_figure(2, 3, sharex=True)
    for trial, title in enumerate(["Valid target", "Invalid target", "Both targets"]):
        causes = beliefs.causes[0][trial], beliefs.cause_variances[0][trial]
        plot_intervals(axes[0, trial], times, *causes, ["left", "right", "cue"], y[trial])
        axes[0, trial].set(title=title, ylabel="Inferred cause", ylim=(-1.8, 1.8))
        axes[1, trial].plot(times, beliefs.states[0][trial])
        axes[1, trial].set(xlabel="Time (ms)", ylabel="Hidden state (attention)", ylim=(-2.2, 2.2))
    figure.legend(*axes[0, 0].get_legend_handles_labels(), loc="outside lower center", ncols=3)
    report.figure("trials", figure, "Inferred causes in 90% tubes; the stimuli are dashed.")
    valid, valid_width = _at_peak(beliefs, VALID, RIGHT, times)
    invalid, invalid_width = _at_peak(beliefs, INVALID, LEFT, times)
    return [
        Claim(
            id="valid_and_invalid",
            claim="A validly cued target is seen as stronger, and with more confidence.",
            published="higher amplitude and much tighter confidence tubes",
            measured=f"peak {valid:.2f} ± {valid_width:.2f} valid, "
            f"{invalid:.2f} ± {invalid_width:.2f} invalid",
            holds=bool(valid > invalid and valid_width < invalid_width),
        )
    ]


def _speed_and_accuracy(report: Report, beliefs: Posterior, times: Tensor) -> list[Claim]:
    curves = _confidence(beliefs)[[VALID, INVALID], :, [RIGHT, LEFT]]
    valid, invalid = _reaction_time(curves)
    at_360 = curves[:, times == 360][:, 0]
    figure, axis = new_figure()
    shown = (times >= 280) & (times <= 400)
    axis.plot(times[shown], curves[:, shown].T, label=["valid", "invalid"])
    axis.axhline(CRITERION, color="gray", linestyle=":")
    axis.set(xlabel="Time (ms)", ylabel="Probability that the target is present")
    axis.legend()
    report.figure("speed_accuracy", figure, "Speed against accuracy, with the 80% criterion.")
    return [
        Claim(
            id="reaction_time_advantage",
            claim="Valid targets reach 80% confidence about 20 ms sooner.",
            published="about 340 against 360 ms",
            measured=f"{valid:.0f} against {invalid:.0f} ms",
            holds=bool(15 <= invalid - valid <= 25),
        ),
        Claim(
            id="accuracy_at_360_ms",
            claim="At a fixed time, confidence is far higher for valid targets.",
            published="about 98% against 70% at 360 ms",
            measured=f"{at_360[0]:.0%} against {at_360[1]:.0%}",
            holds=bool((at_360 - at_360.new_tensor([0.98, 0.7])).abs().max() < 0.05),
        ),
    ]


def _costs_and_benefits(report: Report) -> list[Claim]:
    delays = range(-26, 55, 2)  # Whole bins, so that every target is sampled alike.

    def reaction_times(gain: float, trial: str, side: int) -> Tensor:
        y = torch.stack(
            [posner_trial(trial, steps=104, target_time=TARGET_TIME + d) for d in delays]
        )
        observer = Posner(gain=gain, check_residuals=False)
        found = _reaction_time(_confidence(on_device(observer.infer, y))[..., side])
        return found - MS_PER_BIN * torch.tensor(delays)

    curves = torch.stack([reaction_times(*cue) for cue in CUES.values()])
    foreperiods = MS_PER_BIN * (TARGET_TIME - CUE_TIME + torch.tensor(delays))
    valid, neutral, invalid = usual = curves[:, delays.index(0)]
    effect = curves[2] - curves[0]
    peak = int(effect.argmax())

    figure, axes = new_figure(1, 2)
    for place, time in enumerate(usual):
        axes[0].plot(place, time, "o", markersize=9)
    axes[0].set(
        xticks=range(3),
        xticklabels=CUES,
        xlim=(-0.5, 2.5),
        xlabel="Cue",
        ylabel="Reaction time (ms)",
    )
    axes[1].plot(foreperiods, curves.T, label=list(CUES))
    axes[1].set(xlabel="Foreperiod (ms)", ylabel="Reaction time, aligned on target (ms)")
    axes[1].legend()
    report.figure("costs_and_benefits", figure, "Reaction times by cue, and over the foreperiod.")
    return [
        Claim(
            id="cost_exceeds_benefit",
            claim="Neutral cues lie between, and an invalid cue costs more than a valid one saves.",
            published="an asymmetry of cost and benefit",
            measured=f"{valid:.1f} ms valid, {neutral:.1f} neutral, {invalid:.1f} invalid",
            holds=bool(0 < neutral - valid < invalid - neutral),
        ),
        Claim(
            id="foreperiod",
            claim="The effect of the cue rises quickly with the foreperiod, then decays slowly.",
            published="emerges over 200 ms, then decays",
            measured=f"{effect[0]:.1f} ms at {foreperiods[0]:.0f} ms, a peak of {effect[peak]:.1f} "
            f"at {foreperiods[peak]:.0f}, and {effect[-1]:.1f} at {foreperiods[-1]:.0f}",
            holds=bool(
                foreperiods[peak] < 250
                and effect[0] < effect[peak] / 2
                and (effect[peak:].diff() < 0).all()
            ),
        ),
    ]


def _evoked(report: Report, beliefs: Posterior, times: Tensor) -> list[Claim]:
    trials, sides = [VALID, INVALID], [RIGHT, LEFT]
    sensory = beliefs.weighted_output_errors[0][trials, :, sides]
    context = beliefs.state_errors[0][trials, :, sides]
    early = find_peak(difference_wave(sensory[0], sensory[1], times), times, window=(280.0, 420.0))
    late = context[:, times > early.latency].square().mean(-1).sqrt()
    figure, axes = new_figure(1, 2)
    shown = times >= 280
    panels = {"Weighted sensory error": sensory, "Error on the hidden state (per bin)": context}
    for axis, (name, waves) in zip(axes, panels.items(), strict=True):
        axis.plot(times[shown], waves[:, shown].T, label=["valid", "invalid"])
        axis.set(xlabel="Time (ms)", ylabel=name)
    axes[0].legend()
    report.figure("evoked", figure, "Simulated evoked responses on the target's side.")
    return [
        Claim(
            id="early_and_late_effects",
            claim="Valid targets evoke more sensory error; invalid ones, later, more state error.",
            published="a double dissociation, like N1 and P3",
            measured=f"valid exceeds invalid by {early.amplitude:.2f} at {early.latency:.0f} ms; "
            f"after that, invalid has {late[1] / late[0]:.1f} times the RMS state error",
            holds=bool(early.amplitude > 0 and late[1] > late[0]),
            departure="The sensory error is weighted by its precision; unweighted, it is larger "
            "for the invalid target. The late effect shows only in the unweighted state error.",
        )
    ]


def _competition(report: Report, beliefs: Posterior, times: Tensor) -> list[Claim]:
    cases = {
        "attended": (BOTH, RIGHT),
        "unattended": (BOTH, LEFT),
        "unattended, alone": (INVALID, LEFT),
    }
    (attended, _), (unattended, width), (alone, alone_width) = (
        _at_peak(beliefs, *case, times) for case in cases.values()
    )
    figure, axis = new_figure(size=(6.5, 3.5))
    trials, sides = (list(part) for part in zip(*cases.values(), strict=True))
    means, variances = (
        part[0][trials, :, sides].T for part in (beliefs.causes, beliefs.cause_variances)
    )
    plot_intervals(axis, times, means, variances, list(cases))
    axis.set(xlabel="Time (ms)", ylabel="Inferred target", xlim=(280, 600))
    figure.legend(loc="outside right upper")
    report.figure("competition", figure, "Two targets at once, and the unattended one alone.")
    return [
        Claim(
            id="biased_competition",
            claim="An attended target weakens an unattended one and widens its tube.",
            published="attenuated by about 20%",
            measured=f"by {1 - unattended / alone:.0%}; tube ± {width:.2f} "
            f"against ± {alone_width:.2f}",
            holds=bool(0.1 <= 1 - unattended / alone <= 0.3 and width > alone_width),
        ),
        Claim(
            id="unattended_is_half",
            claim="With both targets, the unattended response is about half the attended one.",
            published="about half",
            measured=f"{unattended / attended:.2f}",
            holds=bool(0.4 <= unattended / attended <= 0.6),
            departure="The bias has the published sign but is weaker. SPM12 gives the same means "
            "on these stimuli, whose exact size the paper does not state.",
        ),
    ]
