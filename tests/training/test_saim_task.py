import csv
import json

import numpy as np
import pytest
import torch

from torchpc.cli import main
from torchpc.data.synthetic.displays import display, find_the_object
from torchpc.errors import InputError
from torchpc.training.tasks.classifier.data import ImageDataModule
from torchpc.training.tasks.saim.data import FindTheObjectDataModule, ScatteredDigitsDataModule
from torchpc.training.tasks.saim.task import SAIMTask


def train(out, *overrides):
    main(["train", "model=saim", "trainer.enable_progress_bar=false", f"out={out}", *overrides])
    return json.loads((out / "metrics.json").read_text())


def set_up(data):
    data.setup()
    return data


@pytest.mark.parametrize(
    ("variant", "epochs"), [("em", 5), pytest.param("pe", 20, marks=pytest.mark.slow)]
)
def test_learns_to_name_and_locate_glyphs(tmp_path, variant, epochs):
    small = ["data.class_names=[X,L,O]", "data.size=13", "data.train_count=384"]
    small += ["data.validation_count=32", "data.test_count=128", f"trainer.max_epochs={epochs}"]
    metrics = train(tmp_path / "run", f"model.variant={variant}", *small)
    assert metrics["test_accuracy"] > 0.9
    assert metrics["test_on_object"] > 0.9


def test_dark_objects_in_files_are_named_located_and_timed(tmp_path):
    def on_paper(images):
        return (230 - 120 * images).to(torch.uint8).numpy()

    scenes = find_the_object(400, names="+O", size=15, noise=0.0)
    np.savez(tmp_path / "scenes.npz", images=on_paper(scenes.images), labels=scenes.labels.numpy())
    train(
        tmp_path / "run", "data=files", f"data.path={tmp_path}/scenes.npz", "trainer.max_epochs=5"
    )
    shown = [[("O", 4, 11)], [("+", 10, 3)], []]
    np.save(tmp_path / "new.npy", on_paper(torch.stack([display(s, size=15) for s in shown])))
    files = [f"checkpoint={tmp_path}/run/model.ckpt", f"input={tmp_path}/new.npy"]
    main(["predict", *files, f"out={tmp_path}/found"])
    with (tmp_path / "found/predictions.csv").open(encoding="utf-8-sig") as file:
        ring, cross, blank = csv.DictReader(file)
    assert [row["label"] for row in (ring, cross, blank)] == ["1", "0", ""]
    for row, place in ((ring, (4, 11)), (cross, (10, 3))):
        assert (int(row["row"]), int(row["column"])) == pytest.approx(place, abs=2)
        assert 1 < float(row["reaction_time"]) < 1501
    assert float(blank["reaction_time"]) == float("inf")


def test_size_and_contrast_follow_the_objects(tmp_path):
    images = torch.full((40, 30, 30), 0.25)
    images[:, 5:17, 8:12] = 0.75
    np.savez(tmp_path / "bars.npz", images=images.numpy(), labels=np.arange(40) % 2)
    task = SAIMTask.for_data(set_up(ImageDataModule(tmp_path / "bars.npz", standardize=False)))
    assert task.model.templates.shape == (2, 1, 13, 13)
    assert task.prepare(images)[0].square().sum().item() == pytest.approx(13, rel=0.1)


def test_locations_belong_to_the_test_images():
    data = set_up(FindTheObjectDataModule(noise=0.0, train_count=8, test_count=8))
    images, labels = next(iter(data.test_dataloader()))
    for image, label, location in zip(images, labels, data.test_locations, strict=True):
        assert torch.equal(image[0], display([(data.class_names[label], *location.tolist())]))


def test_no_test_digit_is_a_training_digit():
    pytest.importorskip("sklearn")
    data = set_up(ScatteredDigitsDataModule(size=8, batch_size=2000))
    seen, unseen = (
        next(iter(each))[0] for each in (data.train_dataloader(), data.test_dataloader())
    )
    assert len(torch.cat([seen, unseen]).unique(dim=0)) == 1300 + 397


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"template_size": 19}, "19x19 template is larger than the 17x17 image"),
        ({"template_size": 0}, "template_size must be"),
        ({"learn": []}, "nothing to train"),
        ({"variant": "ep"}, "unknown variant"),
    ],
)
def test_bad_settings(options, message):
    with pytest.raises(InputError, match=message):
        SAIMTask.for_data(set_up(FindTheObjectDataModule(train_count=8)), **options)


@pytest.mark.slow
def test_em_names_95_percent_of_unseen_digits(tmp_path):
    pytest.importorskip("sklearn")
    metrics = train(tmp_path / "run", "data=scattered_digits")
    assert metrics["test_accuracy"] >= 0.95
    assert metrics["test_on_object"] >= 0.99
