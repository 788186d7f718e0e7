"""`torchpc fit`: fit decision models to a table of choices and reaction times."""

import dataclasses
from pathlib import Path
from typing import Any

import numpy as np
from omegaconf import DictConfig

from torchpc.analysis.reaction_times import plot_conditions, plot_distributions
from torchpc.analysis.report import Report
from torchpc.behavior import Fit, Observer, Trials, compare, fit, read_trials
from torchpc.behavior.reading import describe_left_out
from torchpc.cli.account import show_account
from torchpc.cli.devices import find_device, show_device
from torchpc.data.files.tables import read_table
from torchpc.data.files.writing import write_json
from torchpc.errors import InputError
from torchpc.training.settings import instantiate

_UNITS = {"time_scale": "s per model time", "non_decision_time": "s", "non_decision_spread": "s"}
_SUMMARY = ("observed_accuracy", "fitted_accuracy", "observed_mean_rt", "fitted_mean_rt")


def run(config: DictConfig, out: Path, report: Report) -> None:
    """Fit every model to all trials and to each participant, and write fit.json."""
    device = find_device(config.device)
    show_device(device, report, "" if device.type == "cpu" else "with the likelihood on the CPU")
    columns = {key: None if name is None else str(name) for key, name in config.columns.items()}
    trials = read_trials(
        read_table(config.input, **config.table),
        **columns,  # type: ignore[arg-type]
        answers=config.answers,
        unit=config.unit,
        min_rt=config.min_rt,
        max_rt=config.max_rt,
    )
    show_account(trials, report)
    observers = _observers(config)
    if device.type != "cpu":  # Else a user's stimulus may choose.
        observers = [observer.to(device) for observer in observers]
    people = {} if trials.participant is None else trials.by_participant()
    counts = f"{len(trials):,} trials used, {describe_left_out(trials.left_out)}."
    print(counts)
    report.text(f"{config.input}: {counts}")

    def fit_all(trials: Trials, heading: str, prefix: str) -> list[Fit]:
        options = {key: config[key] for key in ("lapse", "bootstrap", "folds", "seed")}
        fits = [fit(observer, trials, **options, progress=True) for observer in observers]
        fits.sort(key=lambda one: -one.held_out.sum() if one.held_out is not None else one.bic)
        _show(fits, heading, prefix, columns["condition"] or "condition", report)
        return fits

    result = _record(fit_all(trials, "All trials", ""))
    result["left_out"] = trials.left_out
    own_fits: list[Fit] = []
    for number, (name, own) in enumerate(people.items(), 1):
        try:
            fits = fit_all(own, f"Participant {name}", f"participant_{number}_")
            record = _record(fits)
            own_fits += fits
        except InputError as error:  # One participant's too few trials must not cost the rest.
            record = {"trials": len(own), "error": str(error)}
            _say(f"Participant {name} was not fitted: {error}.", report)
        result.setdefault("participants", {})[name] = record
    if own_fits and len(observers) > 1:
        _heading("All participants, each with their own parameters", report)
        _show_comparison(own_fits, report)
        result["participants_comparison"] = dataclasses.asdict(compare(own_fits))
    write_json(out / "fit.json", result)


def _observers(config: DictConfig) -> list[Observer]:
    observers = [
        instantiate(options, f"model.{name}", name=name) for name, options in config.model.items()
    ]
    if len(observers) > 1 and not config.folds:
        raise InputError("comparing models takes cross-validation; set folds to 2 or more")
    return observers


def _record(fits: list[Fit]) -> dict[str, Any]:
    """Return the first fit's entries, with all the fits and their ranking if there are several."""
    if len(fits) > 1:
        models = {one.name: _record([one]) for one in fits}
        comparison = dataclasses.asdict(compare(fits))
        return _record(fits[:1]) | {"models": models, "comparison": comparison}
    (one,) = fits
    return {
        "model": one.name,
        "trials": len(one.observed),
        "parameters": one.parameters,
        "intervals": one.intervals,
        "negative_log_likelihood": one.negative_log_likelihood,
        "simulation_error": one.simulation_error,
        "held_out_negative_log_likelihood": None if one.held_out is None else -one.held_out.sum(),
        "bic": one.bic,
        "conditions": one.conditions,
        "warnings": one.warnings,
    }


def _show(fits: list[Fit], heading: str, prefix: str, label: str, report: Report) -> None:
    _heading(heading, report)
    if len(fits) > 1:
        _show_comparison(fits, report)
    responses = fits[0].observed, {one.name: one.predicted for one in fits}
    report.figure(
        f"{prefix}conditions",
        plot_conditions(*responses, label=label),
        "Observed (points, with one standard error) against fitted (lines, lapses included).",
    )
    report.figure(
        f"{prefix}distributions",
        plot_distributions(*responses, label=label),
        "Reaction times of correct responses (upward) and wrong ones (downward).",
    )
    for one in fits:
        _say(
            f"{one.name}: negative log-likelihood {one.negative_log_likelihood:.1f} "
            f"(simulation error {one.simulation_error:.1f}), BIC {one.bic:.1f}; RMS error "
            f"{1000 * _rms_error(one, 'mean_rt'):.0f} ms in mean reaction time and "
            f"{_rms_error(one, 'accuracy'):.3f} in accuracy.",
            report,
        )
        rows = [_parameter_row(one, name) for name in one.parameters]
        report.table(rows, f"Parameters of {one.name}.")
        for row in rows:
            print("  {parameter:<22}{estimate:>10}  {unit:<18}{95% interval}".format_map(row))
        for warning in one.warnings:
            _say(f"Warning for {one.name}: {warning}.", report)
        rows = [
            {key.replace("_", " "): row[key] for key in ("condition", "trials", *_SUMMARY)}
            for row in one.conditions
        ]
        report.table(rows, f"Observed and fitted by {one.name}; times in seconds.")


def _parameter_row(one: Fit, name: str) -> dict[str, str]:
    interval = one.intervals.get(name)
    return {
        "parameter": name,
        "estimate": f"{one.parameters[name]:.4g}",
        "unit": _UNITS.get(name, ""),
        "95% interval": "{:.4g} to {:.4g}".format(*interval) if interval else "",
    }


def _rms_error(one: Fit, measure: str) -> float:
    errors = [row[f"fitted_{measure}"] - row[f"observed_{measure}"] for row in one.conditions]
    return float(np.sqrt(np.mean(np.square(errors))))


def _show_comparison(fits: list[Fit], report: Report) -> None:
    comparison = compare(fits)
    _say(comparison.verdict, report)
    rows = [{key.replace("_", " "): v for key, v in row.items()} for row in comparison.ranking]
    report.table(rows, "Models by held-out likelihood, best first.")


def _heading(text: str, report: Report) -> None:
    print(f"\n{text}")
    report.heading(text)


def _say(text: str, report: Report) -> None:
    print(text)
    report.text(text)
