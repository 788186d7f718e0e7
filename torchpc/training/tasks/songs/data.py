"""Labeled songs for `SongTask`: sung by Lorenz attractors, or read from the user's files."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import torch
from lightning import LightningDataModule
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from torchpc._checks import require_count, require_memory
from torchpc.data.files.paths import clean_name, entries, existing, walk
from torchpc.data.files.recordings import Recording, read_recording
from torchpc.errors import InputError
from torchpc.models.birdsong import Birdsong
from torchpc.training.batches import Batches

SUFFIXES = (".csv", ".tsv", ".txt", ".xlsx", ".npy")
SONGS = {"A": (32.0, 2.0), "B": (26.0, 8 / 3), "C": (16.0, 8 / 3)}
_LEAD_IN = 32  # Bins sung before a song starts, so that songs start anywhere in their cycle.


def song_files(path: Path) -> list[Path]:
    """Return the file itself, or the signals in and below a folder."""
    found = [f for f in walk(path) if f.suffix.lower() in SUFFIXES] if path.is_dir() else [path]
    if not found:
        raise InputError(f"{path} holds no signals ({', '.join(SUFFIXES)})")
    return found


def stack_songs(files: Sequence[Path], recordings: Sequence[Recording], channels: int) -> Tensor:
    """Join recordings into (songs, time, channels), filling the shorter ones out with NaN."""
    for file, recording in zip(files, recordings, strict=True):
        if len(recording.names) != channels:
            raise InputError(f"{file} has {len(recording.names)} signal columns, not {channels}")
        if torch.from_numpy(recording.values).isnan().all():
            raise InputError(f"{file} holds only missing samples")
    longest = max(len(recording.values) for recording in recordings)
    require_memory("these songs", 8.0 * len(files) * longest * channels, "cut the longest")
    songs = [torch.from_numpy(recording.values) for recording in recordings]
    return pad_sequence(songs, batch_first=True, padding_value=torch.nan)


class _Songs(LightningDataModule):
    """Serves `splits`: songs (count, time, channels) and their labels, for each of three stages."""

    def __init__(self, batch_size: int, seed: int) -> None:
        super().__init__()
        self.batch_size, self.seed = batch_size, seed
        self.class_names: list[str] = []
        self.splits: dict[str, tuple[Tensor, Tensor]] = {}

    def train_dataloader(self) -> Batches:
        return Batches(
            *self.splits["train"], batch_size=self.batch_size, shuffle=True, seed=self.seed
        )

    def val_dataloader(self) -> Batches:
        return Batches(*self.splits["validation"], batch_size=self.batch_size)

    def test_dataloader(self) -> Batches:
        return Batches(*self.splits["test"], batch_size=self.batch_size)


class SyntheticSongDataModule(_Songs):
    """Noisy songs of the three Lorenz attractors that Friston & Kiebel (2009) tell apart.

    Args:
        train_count: The number of songs to train on.
        validation_count: The number to validate on.
        test_count: The number to test on.
        steps: The bins in a song.
        noise: A factor on the noise of `Birdsong(variant="category")`.
        batch_size: Songs per batch.
        seed: The seed of the songs and of their order.
    """

    def __init__(
        self,
        *,
        train_count: int = 192,
        validation_count: int = 48,
        test_count: int = 150,
        steps: int = 32,
        noise: float = 1.0,
        batch_size: int = 16,
        seed: int = 0,
    ) -> None:
        super().__init__(batch_size, seed)
        self.counts = {"train": train_count, "validation": validation_count, "test": test_count}
        for name, count in self.counts.items():
            require_count(f"{name}_count", count)
        require_count("steps", steps, least=2)
        self.steps, self.noise, self.class_names = steps, noise, list(SONGS)

    def setup(self, stage: str | None = None) -> None:
        """Sing the songs, once."""
        if self.splits:
            return
        generator, sizes = torch.Generator().manual_seed(self.seed), list(self.counts.values())
        labels = torch.arange(sum(sizes)) % len(SONGS)
        starts = 6 * torch.randn(len(labels), 3, generator=generator) + torch.tensor([0, 0, 20])
        y = (
            Birdsong(variant="category")
            .simulate(
                _LEAD_IN + self.steps,
                batch_size=len(labels),
                cause=torch.tensor(list(SONGS.values()))[labels, None],
                states=[starts],
                noise=self.noise,
                generator=generator,
            )
            .y[:, _LEAD_IN:]
        )
        parts = zip(y.split(sizes), labels.split(sizes), strict=True)
        self.splits = dict(zip(self.counts, parts, strict=True))


class SongDataModule(_Songs):
    """The user's own signals: one folder per class, one table or .npy file per song.

    Args:
        path: The folder of class folders.
        validation_fraction: The share of each class to validate on; at least one song.
        test_fraction: Likewise, to test on.
        table: Options of `read_table`.
        batch_size: Songs per batch.
        seed: The seed of the split and of the order.
    """

    def __init__(
        self,
        path: str | Path,
        *,
        validation_fraction: float = 0.1,
        test_fraction: float = 0.1,
        table: Mapping[str, Any] | None = None,
        batch_size: int = 16,
        seed: int = 0,
    ) -> None:
        super().__init__(batch_size, seed)
        self.path, self.table, self.fractions = path, table, (validation_fraction, test_fraction)
        if min(self.fractions) < 0 or sum(self.fractions) >= 1:
            raise InputError("validation_fraction and test_fraction must leave songs to train on")

    def setup(self, stage: str | None = None) -> None:
        """Read and split the songs, once."""
        if self.splits:
            return
        root = existing(self.path)
        folders = [entry for entry in entries(root) if entry.is_dir()] if root.is_dir() else []
        if len(folders) < 2:
            raise InputError(f"{root} must be a folder that holds one folder of songs per class")
        generator = torch.Generator().manual_seed(self.seed)
        files, labels, stages = [], [], []
        for label, folder in enumerate(folders):
            own = song_files(folder)
            validation, test = (max(1, round(share * len(own))) for share in self.fractions)
            if len(own) <= validation + test:
                raise InputError(
                    f"{folder} has {len(own)} songs: too few to train, validate and test"
                )
            files += [
                own[index] for index in torch.randperm(len(own), generator=generator).tolist()
            ]
            labels += [label] * len(own)
            stages += [1] * validation + [2] * test + [0] * (len(own) - validation - test)
        recordings = [read_recording(file, table=self.table) for file in files]
        songs = stack_songs(files, recordings, len(recordings[0].names))
        self.class_names = [clean_name(folder.name) for folder in folders]
        for index, name in enumerate(["train", "validation", "test"]):
            rows = torch.tensor(stages) == index
            self.splits[name] = songs[rows], torch.tensor(labels)[rows]
