"""`torchpc filter`: infer the hidden states and causes of a signal."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import torch
from omegaconf import DictConfig, OmegaConf
from torch import Tensor
from tqdm.auto import tqdm

from torchpc._float64 import float64_device
from torchpc.analysis.intervals import plot_intervals
from torchpc.analysis.plots import literal, new_figure
from torchpc.analysis.report import Report
from torchpc.cli.account import show_account
from torchpc.cli.devices import find_device, show_device
from torchpc.data.files.recordings import Recording, read_recording
from torchpc.data.files.writing import write_csv
from torchpc.errors import InputError
from torchpc.filtering import GeneralizedFilter, Posterior
from torchpc.training.settings import instantiate

CHUNK = 512
CURVES_SHOWN = 8
BINS_SHOWN = 4000


def run(config: DictConfig, out: Path, report: Report) -> None:
    """Write posterior.csv, and plot the posterior with its intervals."""
    device = float64_device(find_device(config.device), "the generalized filter")
    show_device(device, report)
    model = instantiate(config.model, "model")
    if not isinstance(model, GeneralizedFilter):
        raise InputError(
            f"{config.model._target_} must return a GeneralizedFilter, got {type(model).__name__}"
        )
    signal, prior = _read(config, model)
    show_account(signal, report)
    y, chunks, state = torch.from_numpy(signal.values)[None].to(device), [], None
    model.to(device).eval()
    with torch.no_grad(), tqdm(total=y.shape[1], unit="bin", disable=None, leave=False) as progress:
        for start in range(0, y.shape[1], CHUNK):
            rows = slice(start, start + CHUNK)
            posterior = model.infer(
                y[:, rows],
                cause_prior=None if prior is None else prior[rows].to(device),
                state=state,
                final=rows.stop >= y.shape[1],
            )
            state = posterior.state
            chunks.append(dict(_columns(posterior, signal.names)))
            progress.update(posterior.prediction.shape[1])
    times, time_label = _time_axis(signal, model)
    columns = {
        name: torch.cat([chunk[name] for chunk in chunks]).cpu().numpy() for name in chunks[0]
    }
    dates = {} if signal.dates is None else {"date": np.datetime_as_string(signal.dates, "auto")}
    write_csv(out / "posterior.csv", {"time": times, **dates, **columns})

    free_energy = float(columns["free_energy"].sum())
    summary = {
        "Bins": len(times),
        "Channels": ", ".join(signal.names),
        "Missing samples": int(np.isnan(signal.values).sum()),
        "Free energy (nats; lower is better)": free_energy,
    }
    if posterior.smoothness is not None:
        noises = ("Smoothness of the data's noise", "Smoothness of the other noises")
        summary |= dict(zip(noises, posterior.smoothness[0].tolist(), strict=True))
    report.text(f"The posterior of {type(model).__name__} for {config.input}.")
    report.table([summary])
    _plot(report, signal, columns, times, time_label)
    print(f"{len(times):,} bins, free energy {free_energy:.6g}: {out / 'posterior.csv'}")


def _read(config: DictConfig, model: GeneralizedFilter) -> tuple[Recording, Tensor | None]:
    """Return the signal, and the prior mean of the top cause if columns hold one."""
    settings: Any = OmegaConf.to_container(config.columns, resolve=True)
    chosen, priors = (_names(settings[key]) for key in ("signal", "cause_prior"))
    options = {"time": settings["time"], "table": dict(config.table)}
    prior = None if priors is None else read_recording(config.input, columns=priors, **options)
    signal = read_recording(config.input, columns=chosen, **options)
    if chosen is None:
        names = [name for name in signal.names if prior is None or name not in prior.names]
        expected = list(getattr(model, "channel_names", ()))
        if expected and set(expected) <= {name.strip().casefold() for name in names}:
            names = expected
        if names != signal.names:
            signal = read_recording(config.input, columns=names, **options)
    needed = model._hierarchy(torch.device("cpu")).data_size
    if len(signal.names) != needed:
        listed = ", ".join(signal.names[:12]) + (", ..." if len(signal.names) > 12 else "")
        raise InputError(
            f"g of level 1 returns {needed} values, but {config.input} has {len(signal.names)} "
            f"signal columns ({listed}); choose them with columns.signal=[...]"
        )
    return signal, None if prior is None else torch.from_numpy(prior.values)


def _names(setting: Any) -> list[str] | None:
    if setting is None:
        return None
    return [str(name) for name in (setting if isinstance(setting, list) else [setting])]


def _time_axis(signal: Recording, model: GeneralizedFilter) -> tuple[np.ndarray, str]:
    bins = np.arange(len(signal.values))
    if signal.times is not None:
        return signal.times, literal(signal.time_name)
    if isinstance(seconds := getattr(model, "bin_duration", None), float):
        return bins * seconds, "Time (s)"
    return bins * model.interval, "Time (model units)"


def _columns(posterior: Posterior, channels: list[str]) -> Iterator[tuple[str, Tensor]]:
    """Yield the columns of posterior.csv for one chunk."""
    for name, values in zip(channels, posterior.prediction[0].T, strict=True):
        yield f"prediction_{name}", values
    beliefs = {
        "state": (posterior.states, posterior.state_variances),
        "cause": (posterior.causes, posterior.cause_variances),
    }
    for level in range(len(posterior.states)):
        for kind, (means, variances) in beliefs.items():
            for index in range(means[level].shape[-1]):
                name = f"level{level + 1}_{kind}{index + 1}"
                yield f"{name}_mean", means[level][0, :, index]
                yield f"{name}_variance", variances[level][0, :, index]
    yield "free_energy", posterior.bin_free_energy[0]


def _plot(
    report: Report,
    signal: Recording,
    columns: dict[str, np.ndarray],
    times: np.ndarray,
    time_label: str,
) -> None:
    panels: dict[str, list[str]] = {}
    for name in columns:
        if name.startswith("level") and name.endswith("_mean"):
            level, variable, _ = name.split("_")
            title = f"Level {level.removeprefix('level')} {variable.rstrip('0123456789')}s"
            panels.setdefault(title, []).append(f"{level}_{variable}")
    figure, axes = new_figure(1 + len(panels), size=(10, 2.3 + 2.1 * len(panels)), sharex=True)
    shown = slice(BINS_SHOWN)
    for name, values in list(zip(signal.names, signal.values.T, strict=True))[:CURVES_SHOWN]:
        (line,) = axes[0].plot(times[shown], columns[f"prediction_{name}"][shown])
        axes[0].plot(times[shown], values[shown], ".", color=line.get_color(), markersize=3)
    legends = [(axes[0].lines[::2], [literal(name) for name in signal.names[:CURVES_SHOWN]])]
    axes[0].set(ylabel="Data and prediction")
    for axis, (title, names) in zip(axes[1:], panels.items(), strict=True):
        means, variances = (
            np.stack([columns[f"{name}_{part}"][shown] for name in names[:CURVES_SHOWN]], 1)
            for part in ("mean", "variance")
        )
        labels = [name.partition("_")[2] for name in names[:CURVES_SHOWN]]
        plot_intervals(axis, times[shown], means, variances, labels)
        axis.set(ylabel=title)
        legends.append(axis.get_legend_handles_labels())
    for axis, legend in zip(axes, legends, strict=True):
        axis.legend(
            *legend, loc="upper left", bbox_to_anchor=(1, 1), frameon=False, fontsize="small"
        )
    axes[-1].set(xlabel=time_label)
    report.figure(
        "posterior",
        figure,
        f"The data (dots) with their prediction, and the beliefs with 90% intervals. At most "
        f"{CURVES_SHOWN} curves a panel and {BINS_SHOWN:,} bins are drawn; posterior.csv has all.",
    )
