"""From the command line to Hydra, and from a user's mistake to one clear line."""

import os
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from torchpc import __version__
from torchpc.errors import InputError

COMMANDS = {
    "train": "train a model, on a synthetic task or on your files",
    "predict": "apply a trained model to new inputs",
    "reproduce": "rerun a paper's simulations and check its claims",
    "filter": "infer the hidden states and causes of a signal",
    "fit": "fit a decision model to choices and reaction times",
    "inspect": "show how an input is understood, without training",
}

USAGE = "\n".join(
    [
        "usage: torchpc COMMAND [key=value ...]",
        "",
        "Predictive-coding and winner-take-all dynamics for PyTorch.",
        "",
        *(f"  {name:<11}{summary}" for name, summary in COMMANDS.items()),
        "",
        "`torchpc COMMAND --help` lists a command's settings.",
    ]
)


def config_folder() -> Path:
    """Return the Hydra configs: inside the package when installed, beside it in a checkout."""
    package = Path(__file__).resolve().parents[1]
    return package / "configs" if (package / "configs").is_dir() else package.parent / "configs"


def main(arguments: Sequence[str] | None = None) -> None:
    """Run `torchpc` with these arguments (default: the program's). Exits non-zero on a mistake."""
    command, *rest = (sys.argv[1:] if arguments is None else arguments) or ["--help"]
    if command in ("-h", "--help", "--version"):
        print(f"torchpc {__version__}" if command == "--version" else USAGE)
        return
    from torchpc.cli.mistakes import explain

    try:
        if command not in COMMANDS:
            raise InputError(f"unknown command {command!r}; choose from {', '.join(COMMANDS)}")
        _launch(command, rest)
    except KeyboardInterrupt:
        print("torchpc: interrupted", file=sys.stderr)
        raise SystemExit(130) from None
    except Exception as error:
        message = explain(error)
        if message is None or os.environ.get("HYDRA_FULL_ERROR") == "1":
            raise
        print(f"torchpc: error: {message}", file=sys.stderr)
        raise SystemExit(1) from None


def _launch(command: str, arguments: list[str]) -> None:
    import hydra
    from hydra.core.config_store import ConfigStore
    from omegaconf import DictConfig, OmegaConf, open_dict

    from torchpc.cli.arguments import for_hydra

    shared: Any = OmegaConf.load(config_folder() / "run.yaml")
    ConfigStore.instance().store(name="run", node=shared, package="_global_")
    arguments = for_hydra(command, arguments)

    failures: list[Exception] = []

    @hydra.main(str(config_folder() / command), "config", version_base="1.3")
    def job(config: DictConfig) -> None:
        from torchpc.cli.job import in_sweep, run_job

        # A user's own primary config may be older than some of the settings.
        own: Any = OmegaConf.load(config_folder() / command / "config.yaml")
        with open_dict(config):
            for key in sorted({*own, *shared} - {*config, "defaults", "hydra"}):
                config[key] = (own if key in own else shared)[key]
        try:
            run_job(command, arguments, config)
        except Exception as error:
            if in_sweep():
                raise  # Hydra says which job it was.
            failures.append(error)

    with _process_state(arguments):
        job()
    if failures:
        raise failures[0]


@contextmanager
def _process_state(arguments: list[str]) -> Iterator[None]:
    """Hydra reads its arguments from sys.argv, and Lightning leaves settings in the environment."""
    argv, environment = sys.argv, dict(os.environ)
    sys.argv = [argv[0], *arguments]
    os.environ["HYDRA_FULL_ERROR"] = "1"  # Hydra then raises rather than prints.
    try:
        yield
    finally:
        sys.argv = argv
        os.environ.clear()
        os.environ.update(environment)
