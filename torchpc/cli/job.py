"""What every command does around its own work: the folder, the seed, the config and the report."""

import importlib
import os
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import torch
from hydra.core.hydra_config import HydraConfig
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf

from torchpc._checks import require_count
from torchpc.analysis.report import Report
from torchpc.cli.arguments import quoted
from torchpc.cli.devices import find_device, repeatable
from torchpc.cli.page import write_report
from torchpc.data.files.writing import write_text
from torchpc.errors import InputError

RESULTS = (
    "report.html",
    "model.ckpt",
    "metrics.json",
    "predictions.csv",
    "claims.json",
    "posterior.csv",
    "fit.json",
)
CONFIG_HEADER = "# The resolved config of a torchpc run.\n"


def run_job(command: str, arguments: list[str], config: DictConfig) -> None:
    """Run one job: a whole command, or one point of a sweep."""
    for key in sorted(OmegaConf.missing_keys(config)):
        raise InputError(f"{key} is required; give it as {key}=...")
    require_count("seed", config.seed, least=0)
    out = Path(HydraConfig.get().runtime.output_dir if in_sweep() else str(config.out))
    out = out.expanduser().absolute()
    if "resume" in config and "SLURM_JOB_ID" in os.environ:
        from torchpc.cli.slurm import earlier_try  # It loads Lightning.

        if folder := earlier_try(out):
            out, config.resume = folder, True
    if is_first_process():
        _check_folder(out, config)
    # Lightning starts further processes by repeating the command line.
    sys.argv = [sys.argv[0], command, f"out={quoted(str(out))}", *arguments]
    if str(Path.cwd()) not in sys.path:
        sys.path.append(str(Path.cwd()))  # So that a config can name the user's own modules.
    torch.manual_seed(config.seed)
    report = Report(f"torchpc {command}")
    with _plain_warnings() as notices, repeatable(find_device(config.device)):
        importlib.import_module(f"torchpc.cli.{command}").run(config, out, report)
    if notices:
        report.heading("Warnings")
        for notice in notices:
            report.text(notice)
    if is_first_process():
        write_report(report, save_config(config, out), out)
        print(f"Report: {out / 'report.html'}")


@contextmanager
def _plain_warnings() -> Iterator[list[str]]:
    """Print each warning once, as one line without its source, and collect them for the report."""
    notices: list[str] = []

    def show(message: Warning | str, *_: object, **__: object) -> None:
        text = " ".join(str(message).split())
        if text not in notices and is_first_process():
            notices.append(text)
            print(f"torchpc: warning: {text}", file=sys.stderr)

    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DeprecationWarning)  # They are for developers.
        warnings.showwarning = show
        yield notices


def in_sweep() -> bool:
    """Whether this job is one of a multirun."""
    return HydraConfig.get().mode == RunMode.MULTIRUN


def is_first_process() -> bool:
    """Whether this process writes the results: the first one of a distributed run."""
    if "RANK" in os.environ:
        return os.environ["RANK"] == "0"
    return all(
        os.environ.get(name, "0") == "0" for name in ("LOCAL_RANK", "NODE_RANK", "SLURM_PROCID")
    )


def save_config(config: DictConfig, out: Path) -> str:
    """Write the resolved config into `out`, and return its text."""
    text = OmegaConf.to_yaml(config, resolve=True)
    write_text(out / "config.yaml", CONFIG_HEADER + text)
    return text


def _check_folder(out: Path, config: DictConfig) -> None:
    """Refuse before the work, rather than lose it or earlier work afterward."""
    existing = next(folder for folder in (out, *out.parents) if folder.exists())
    if not existing.is_dir():
        raise InputError(f"out must be a folder, but {existing} is a file")
    if not os.access(existing, os.W_OK):
        raise InputError(f"cannot write into {existing}; choose another out")
    held = [name for name in RESULTS if (out / name).exists()]
    saved = out / "config.yaml"
    if saved.exists() and not saved.read_bytes().startswith(CONFIG_HEADER.encode()):
        held.append(saved.name)
    resume = config.get("resume")
    own = out / "model.ckpt"
    continues = own.exists() and (
        resume is True or (resume and Path(resume).resolve() == own.resolve())
    )
    if held and not (config.overwrite is True or continues):
        remedy = "choose another out, or add overwrite=true"
        if "resume" in config and own.exists():
            remedy += ", or resume=true to continue that run"
        raise InputError(f"{out} already holds results ({', '.join(held)}); {remedy}")
