"""Relearning a chirp in a roving oddball sequence (the paper's figures 9 and 10)."""

import math

import torch

from torchpc.analysis.evoked import difference_wave, find_peak
from torchpc.analysis.plots import new_figure
from torchpc.analysis.report import Report
from torchpc.data.synthetic.bumps import bump
from torchpc.experiments.birdsong.drawing import draw_sonogram
from torchpc.experiments.claims import Claim
from torchpc.experiments.placement import on_device
from torchpc.filtering import learn_by_passes
from torchpc.models.birdsong import Birdsong

BINS = 48
GLIDES = (4.0, 4.0, 1.0, 1.0, 1.0, 1.0, 1.0, 1.0, 1.0)
DEVIANT = 2
LEAST_LAG = 20  # In ms: by how much level 2 must trail level 1 to count as later.
PRIOR_VARIANCES = {"levels.0.g.glide": 1.0, "levels.0.output_log_precision": math.exp(-4)}
KNOWN_CAUSE = (
    "As in the authors' software, the bird learns with the chirp's cause known, and the deviant "
    "changes how a state sets pitch; the paper's text has a flat prior and changes the motion."
)


def roving_oddball(report: Report) -> list[Claim]:
    """Play a known chirp twice and a new one seven times, with one step of learning after each."""
    cause, singer = bump(BINS, 20, 4), Birdsong(variant="chirp")
    bird = Birdsong(variant="chirp", check_residuals=False)
    errors, learned, responses = [], [], []
    for glide in GLIDES:
        singer.get_buffer("levels.0.g.glide.initial").fill_(glide)
        y = on_device(singer.simulate, BINS, cause=cause, noise=0.0).y
        heard = on_device(bird.infer, y, cause_prior=cause)
        errors.append(heard.output_errors[0].square().sum())
        sensory, top = heard.weighted_output_errors
        responses.append(torch.stack([sensory[0, :, 1], top[0, :, 0]]))
        estimate = on_device(
            learn_by_passes, bird, y, PRIOR_VARIANCES, cause_prior=cause, passes=1, mean_field=True
        )
        learned.append([float(mean) for mean in estimate.means.values()])
    error, (glides, log_precisions) = torch.stack(errors), torch.tensor(learned).T
    times = 1000 * bird.bin_duration * torch.arange(1, BINS + 1)
    difference = difference_wave(responses[DEVIANT], responses[-1], times)
    first, second = find_peak(difference, times, polarity="negative").latency

    figure, axes = new_figure(2, 3)
    trials = range(1, len(GLIDES) + 1)
    axes[0, 0].bar(trials, error)
    axes[0, 1].plot(trials, glides, "o-", label="learned")
    axes[0, 1].step(trials, GLIDES, "k--", where="mid", label="true")
    axes[0, 1].legend()
    axes[0, 2].plot(trials, log_precisions, "o-")
    for axis, name in zip(
        axes[0], ["Summed squared error", "Glide", "Output log-precision"], strict=True
    ):
        axis.set(xlabel="Trial", ylabel=name, xticks=trials)
    for level, title in enumerate(["Level 1 (pitch)", "Level 2 (cause)"]):
        axes[1, level].plot(times, difference[level])
        axes[1, level].set(
            title=title, xlabel="Time (ms)", ylabel="Weighted error, deviant - standard"
        )
    draw_sonogram(axes[1, 2], y[0], bird.bin_duration, "The new chirp")
    report.figure("oddball", figure, "The chirp changes at trial 3 and is then relearned.")

    return [
        Claim(
            id="deviant_error",
            claim="Prediction error jumps at the deviant and falls with repetition.",
            published="an enormous error at the first deviant, rapidly attenuated",
            measured="summed squared error by trial: " + ", ".join(f"{e:.3g}" for e in error),
            holds=bool(
                error[DEVIANT] > 5 * error[:DEVIANT].max() and (error[DEVIANT:].diff() < 0).all()
            ),
            departure=KNOWN_CAUSE,
        ),
        Claim(
            id="relearning",
            claim="The parameter is relearned, while precision drops at the deviant and recovers.",
            published="the estimates converge on the new chirp (precision is not shown)",
            measured=f"glide {glides[DEVIANT - 1]:.2f} to {glides[-1]:.2f} (true: 4, then 1); "
            f"log-precision {log_precisions[DEVIANT - 1]:.1f}, {log_precisions[DEVIANT]:.1f} at "
            f"the deviant, {log_precisions[-1]:.1f} at the end",
            holds=bool(
                abs(glides[-1] - GLIDES[-1]) < 0.5
                and log_precisions[DEVIANT] + 1
                < min(log_precisions[DEVIANT - 1], log_precisions[-1])
            ),
            departure=KNOWN_CAUSE,
        ),
        Claim(
            id="early_and_late_mismatch",
            claim="The mismatch response is negative early at level 1 and later at level 2.",
            published="about 100 ms at level 1; 150 to 250 ms at level 2",
            measured=f"{first:.0f} ms at level 1; {second:.0f} ms at level 2",
            holds=bool(second > first + LEAST_LAG),
            departure="With the cause known, as in the authors' software, level 2 only mirrors the "
            "error of level 1, with no delay. The next claim leaves the cause free.",
        ),
    ]
