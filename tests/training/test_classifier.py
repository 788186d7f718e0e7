import copy

import lightning
import pytest
import torch
from torch import nn

from torchpc.training import Classifier
from torchpc.training.batches import Batches


def trainer(**options):
    quiet = dict(logger=False, enable_checkpointing=False, enable_progress_bar=False)
    return lightning.Trainer(accelerator="cpu", enable_model_summary=False, **quiet, **options)


def small(**options):
    return Classifier(input_shape=(1, 2, 2), class_names=list("abc"), widths=[5, 5], **options)


@pytest.mark.parametrize("method", ["pc", "epc", "ipc", "backprop"])
def test_lightning_trains_as_a_plain_loop_does(method):
    task, images, labels = (
        small(method=method, steps=3),
        torch.randn(16, 1, 2, 2),
        torch.arange(16) % 3,
    )
    net = copy.deepcopy(task.network)
    trainer(max_epochs=1, gradient_clip_val=0.1).fit(task, Batches(images, labels, batch_size=4))
    optimizer = torch.optim.Adam(net.parameters())
    for step, batch in enumerate(zip(images.split(4), labels.split(4), strict=True)):
        optimizer.param_groups[0]["lr"] = 3e-3 * (1 - step / 4)
        for loss in net.losses(*batch):
            optimizer.zero_grad()
            loss.backward()
            nn.utils.clip_grad_norm_(net.parameters(), 0.1)
            optimizer.step()
    torch.testing.assert_close(task.network.state_dict(), net.state_dict())


def test_accumulated_batches_equal_one_larger_batch():
    whole, images, labels = (
        small().double(),
        torch.randn(16, 1, 2, 2).double(),
        torch.arange(16) % 3,
    )
    halves = copy.deepcopy(whole)
    trainer(max_epochs=1).fit(whole, Batches(images, labels, batch_size=8))
    trainer(max_epochs=1, accumulate_grad_batches=2).fit(
        halves, Batches(images, labels, batch_size=4)
    )
    torch.testing.assert_close(halves.state_dict(), whole.state_dict())


def test_validation_finds_the_scale_that_made_the_labels():
    class Direct(Classifier):
        def build_blocks(self):
            return [nn.Flatten()]

    task, outputs = Direct(input_shape=(3,), class_names=list("abc")), torch.randn(5000, 3)
    labels = torch.multinomial((3 * outputs).softmax(1), 1)[:, 0]
    (logged,) = trainer().validate(task, Batches(outputs, labels, batch_size=999), verbose=False)
    right = (outputs.argmax(1) == labels).double().mean().item()
    assert logged["validation_accuracy"] == pytest.approx(right)
    assert task.scale.item() == pytest.approx(3, rel=0.15)
    assert task.infer(outputs).confidence.mean().item() == pytest.approx(right, abs=0.03)
