import lightning
import pytest
import torch
from lightning.pytorch.callbacks import ModelCheckpoint

from torchpc.errors import InputError
from torchpc.training import batches
from torchpc.training.batches import Batches


def served(count, epoch=0, **options):
    loader = Batches(torch.arange(count), **options)
    loader.set_epoch(epoch)
    found = [rows.tolist() for (rows,) in loader]
    assert len(found) == len(loader)
    return found


def shares(monkeypatch, processes, count, **options):
    found = []
    for rank in range(processes):
        monkeypatch.setattr(batches, "_place", lambda rank=rank: (rank, processes))
        found.append(served(count, **options))
    return list(zip(*found, strict=True))


def test_rows_come_in_order_with_a_short_last_batch():
    assert served(5, batch_size=2) == [[0, 1], [2, 3], [4]]


def test_sources_stay_aligned_and_unchanged():
    values = torch.arange(10.0)
    for a, b in Batches(values, values.view(10, 1) * 2, batch_size=4, shuffle=True):
        assert torch.equal(a.mul_(2), b[:, 0])
    assert torch.equal(values, torch.arange(10.0))


def test_order_depends_on_seed_and_epoch_alone():
    def order(seed, epoch):
        torch.rand(1)
        return served(50, epoch, batch_size=50, shuffle=True, seed=seed)[0]

    assert order(0, 1) == order(0, 1)
    assert sorted(order(0, 1)) == list(range(50))
    assert len({tuple(order(seed, epoch)) for seed in (0, 1) for epoch in (0, 1)}) == 4


@pytest.mark.parametrize("count", [1, 7, 16, 17, 18, 23])
def test_two_processes_average_to_the_batches_of_one(monkeypatch, count):
    joined = served(count, batch_size=8, shuffle=True)
    split = shares(monkeypatch, 2, count, batch_size=4, shuffle=True)
    for whole, (first, second) in zip(joined, split, strict=True):
        assert len(first) == len(second)
        assert first + second == whole or first == second == whole


def test_many_processes_keep_their_last_batch_small(monkeypatch):
    *_, last = shares(monkeypatch, 4, 8 + 7, batch_size=2, shuffle=True)
    assert [len(share) for share in last] == [2] * 4
    assert len({row for share in last for row in share}) == 7


@pytest.mark.parametrize("count", [3, 12, 13, 14, 17])
def test_evaluation_serves_each_row_once_and_no_empty_batch(monkeypatch, count):
    split = [share for step in shares(monkeypatch, 3, count, batch_size=2) for share in step]
    assert all(split)
    assert [row for share in split for row in share] == list(range(count))


def test_unequal_sources_are_refused():
    with pytest.raises(InputError, match=r"one length above zero, got \[2, 3\]"):
        Batches(torch.zeros(2), torch.zeros(3), batch_size=1)


class Recorder(lightning.LightningModule):
    def __init__(self):
        super().__init__()
        self.weight = torch.nn.Parameter(torch.zeros(()))
        self.seen = []

    def training_step(self, batch):
        self.seen.append(batch[0].tolist())
        return self.weight

    def validation_step(self, batch):
        pass

    def configure_optimizers(self):
        return torch.optim.SGD(self.parameters())


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    "when",
    [{"every_n_train_steps": 1}, {"save_on_train_epoch_end": True}, {"every_n_epochs": 1}],
    ids=["step", "epoch", "validation"],
)
def test_lightning_resumes_from_any_checkpoint_to_the_same_batches(tmp_path, when):
    def fit(callbacks, checkpoint=None):
        model, rows = Recorder(), torch.arange(11)
        trainer = lightning.Trainer(
            max_epochs=3,
            accelerator="cpu",
            callbacks=callbacks,
            enable_checkpointing=bool(callbacks),
            logger=False,
            enable_progress_bar=False,
            enable_model_summary=False,
        )
        loaders = Batches(rows, batch_size=4, shuffle=True), Batches(rows, batch_size=4)
        trainer.fit(model, *loaders, ckpt_path=checkpoint)
        return model.seen

    unbroken = fit([ModelCheckpoint(tmp_path, "{step}", save_top_k=-1, **when)])
    assert unbroken == [
        b for epoch in range(3) for b in served(11, epoch, batch_size=4, shuffle=True)
    ]
    checkpoints = sorted(tmp_path.iterdir())
    assert len(checkpoints) in (3, 9)
    for checkpoint in checkpoints:
        assert fit([], checkpoint) == unbroken[int(checkpoint.stem.removeprefix("step=")) :]


@pytest.mark.parametrize("fetch", [2, 3, 50])
def test_fetching_several_batches_at_once_changes_none(monkeypatch, fetch):
    options = {"batch_size": 4, "shuffle": True}
    assert served(27, **options, fetch=fetch) == served(27, **options)
    assert shares(monkeypatch, 2, 27, **options, fetch=fetch) == shares(
        monkeypatch, 2, 27, **options
    )


def test_a_pass_resumes_within_a_fetch():
    loader, resumed = (Batches(torch.arange(9), batch_size=2, fetch=3) for _ in range(2))
    next(iter(loader))
    resumed.load_state_dict(loader.state_dict())
    assert [rows.tolist() for (rows,) in resumed] == [[2, 3], [4, 5], [6, 7], [8]]
