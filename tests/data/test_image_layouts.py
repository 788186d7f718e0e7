"""Labeled images in the layouts that data sets come in, and the checks between their parts."""

import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
import torch
from numpy.testing import assert_allclose, assert_array_equal
from PIL import Image
from scipy.io import savemat
from scipy.ndimage import gaussian_filter

from torchpc.data import read_inputs
from torchpc.data.files.datasets import wrap_datasets
from torchpc.data.files.labeled import read_labeled_images
from torchpc.data.files.pixels import to_unit
from torchpc.errors import InputError

BLURS = gaussian_filter(np.random.default_rng(0).random((12, 3, 32, 32)), (0, 0, 2, 2))
COLOR = (255 * (BLURS - BLURS.min()) / np.ptp(BLURS)).astype(np.uint8)
GRAY = np.random.default_rng(0).integers(256, size=(12, 1, 4, 4), dtype=np.uint8)
LABELS = np.arange(12) % 3


def contents(data, split="train"):
    assert not any(tally.unexplained for tally in data.account.tallies.values())
    images, labels = data.splits[split]
    pixels = 255 * to_unit(images[torch.arange(len(labels))])
    return pixels.round().numpy(), [data.class_names[label] for label in labels]


def check(data, images, labels=LABELS, split="train"):
    pixels, names = contents(data, split)
    assert_array_equal(pixels, images)
    assert names == list(map(str, labels))


def as_they_are(images, **more):
    return {"size": images.shape[2:], "channels": images.shape[1], "mean": [0], "std": [1]} | more


def save_pictures(folder, rows=range(12)):
    folder.mkdir(parents=True, exist_ok=True)
    for row in rows:
        Image.fromarray(GRAY[row, 0]).save(folder / f"{row:03}.png")


@pytest.mark.parametrize(
    ("names", "lead", "classes"),
    [
        (["data_batch_1.bin", "data_batch_2.bin", "test_batch.bin"], [LABELS], "batches.meta.txt"),
        (["train.bin", "test.bin"], [LABELS // 2, LABELS], "fine_label_names.txt"),
    ],
    ids=["10", "100"],
)
def test_cifar_batches(tmp_path, names, lead, classes):
    (root := tmp_path / "cifar-bin").mkdir()
    records = np.column_stack([*lead, COLOR.reshape(12, -1)]).astype(np.uint8)
    for name, part in zip(names, np.split(records, [4, 8][3 - len(names) :]), strict=True):
        part.tofile(root / name)
    (root / classes).write_text("ant\nbee\ncow\n\n")
    data, words = read_labeled_images(tmp_path), np.array(["ant", "bee", "cow"])[LABELS]
    check(data, COLOR[:8], words[:8])
    check(data, COLOR[8:], words[8:], "test")
    (root / names[0]).write_bytes(bytes(4000))
    with pytest.raises(InputError, match="cut short"):
        read_labeled_images(tmp_path)


def test_cifars_pickles_point_to_the_binary_version(tmp_path):
    (tmp_path / "data_batch_1").write_bytes(pickle.dumps({}, protocol=2))
    with pytest.raises(InputError, match="pickle.*binary version"):
        read_labeled_images(tmp_path)


@pytest.mark.parametrize("axes", [(0, 1, 2, 3), (0, 2, 3, 1)], ids=["planes", "interleaved"])
@pytest.mark.parametrize("scale", [1, 1 / 255])
def test_flat_color_rows_become_images_in_training_and_prediction(tmp_path, axes, scale):
    np.savez(tmp_path / "a.npz", data=COLOR.transpose(axes).reshape(12, -1) * scale, y=LABELS)
    check(read_labeled_images(tmp_path), COLOR)
    assert_allclose(next(read_inputs(tmp_path, as_they_are(COLOR)))[1], COLOR / 255, atol=1e-6)


def test_embeddings_stay_flat_unless_a_size_is_stated(tmp_path):
    np.savez(tmp_path / "a.npz", x=np.random.default_rng(0).normal(size=(12, 768)), y=LABELS)
    with pytest.warns(UserWarning, match="rows of 768 values are images one pixel high"):
        assert read_labeled_images(tmp_path).shape == (1, 1, 768)
    assert read_labeled_images(tmp_path, size=[24, 32]).shape == (1, 24, 32)


def test_matlab_keeps_the_count_last(tmp_path):
    savemat(tmp_path / "train_32x32.mat", {"X": COLOR.transpose(2, 3, 1, 0), "y": LABELS[:, None]})
    with pytest.warns(UserWarning, match="last axis"):
        check(read_labeled_images(tmp_path), COLOR)
    assert_allclose(next(read_inputs(tmp_path, as_they_are(COLOR)))[1], COLOR / 255, atol=1e-6)


@pytest.mark.parametrize("names", [("Xte", "Yte"), ("test_set", "test_answers")])
def test_further_arrays_are_a_split_or_are_named(tmp_path, names):
    test = dict(zip(names, (GRAY[6:], LABELS[6:]), strict=True))
    np.savez(tmp_path / "a.npz", x_train=GRAY[:6], y_train=LABELS[:6], extra=GRAY, **test)
    with pytest.warns(UserWarning, match="left out 1 array .*: extra"):
        check(read_labeled_images(tmp_path / "a.npz"), GRAY[6:], LABELS[6:], "test")


@pytest.mark.parametrize(("train", "other"), [(1.0, 1 / 255), (1 / 255, 1.0)])
def test_another_scale_is_brought_to_that_of_training(tmp_path, train, other):
    np.savez(tmp_path / "a.npz", x=train * GRAY, y=LABELS, x_test=other * GRAY, y_test=LABELS)
    with pytest.warns(UserWarning, match="x_test' .* its white is taken as"):
        data = read_labeled_images(tmp_path)
    check(data, GRAY, split="test")
    np.save(tmp_path / "new.npy", other * GRAY)
    trained = as_they_are(GRAY, mean=[0.5], std=[0.25], white=data.white)
    with pytest.warns(UserWarning, match="'new' .* its white is taken as"):
        _, images = next(read_inputs(tmp_path / "new.npy", trained))
    assert_allclose(images, (GRAY / 255 - 0.5) / 0.25, atol=1e-5)


def test_close_scales_on_both_sides_of_a_threshold_stay_as_they_are(tmp_path):
    x = GRAY / 255
    np.savez(tmp_path / "a.npz", x=1.9 * x, y=LABELS, x_test=2.2 * x, y_test=LABELS)
    assert_allclose(contents(read_labeled_images(tmp_path), "test")[0], 2.2 * GRAY, atol=0.51)


def test_inverted_inputs_are_pointed_out(tmp_path):
    np.save(tmp_path / "a.npy", 255 - GRAY // 8)
    with pytest.warns(UserWarning, match="inverted"):
        next(read_inputs(tmp_path, as_they_are(GRAY, mean=[0.13], std=[0.31])))


@pytest.mark.parametrize("name", ["a.npy", "a.csv", "a.tif"])
def test_missing_pixels_pass_only_when_asked_for(tmp_path, name):
    image = (GRAY[0, 0] / 255).astype("f4")
    image[1, 2] = np.nan
    np.save(tmp_path / "a.npy", 255 * image)
    pd.DataFrame(image.reshape(1, -1)).add_prefix("p").to_csv(tmp_path / "a.csv", index=False)
    Image.fromarray(image).save(tmp_path / "a.tif")
    _, found = next(read_inputs(tmp_path / name, as_they_are(GRAY), missing=True))
    assert_allclose(found[0, 0], image, atol=1e-6)
    with pytest.raises(InputError, match="NaN|missing"):
        next(read_inputs(tmp_path / name, as_they_are(GRAY)))


PIXELS = pd.DataFrame(GRAY.reshape(12, -1)).add_prefix("pixel")
PACKED = [" ".join(map(str, row)) for row in GRAY.reshape(12, -1)]


@pytest.mark.parametrize(
    ("frame", "header"),
    [
        (PIXELS.assign(label=LABELS, id=range(100, 112)), True),
        (PIXELS.assign(digit=LABELS), True),
        (pd.concat([pd.Series(LABELS), PIXELS], axis=1), False),
        (PIXELS.assign(y=LABELS * 1.0), False),
        (pd.DataFrame({"emotion": LABELS, "pixels": PACKED, "Usage": "Training"}), True),
    ],
    ids=["named", "odd one out", "first", "last", "one cell"],
)
def test_table_of_pixels(tmp_path, frame, header):
    frame.to_csv(tmp_path / "a.csv", index=False, header=header)
    check(read_labeled_images(tmp_path / "a.csv"), GRAY)
    check(read_labeled_images(frame.set_axis(range(17), axis=1) if not header else frame), GRAY)
    _, images = next(read_inputs(tmp_path / "a.csv", as_they_are(GRAY)))
    assert_allclose(images, GRAY / 255, atol=1e-6)


def test_pixels_sorted_as_text_and_a_mistyped_label():
    frame = PIXELS.sort_index(axis=1).assign(label=["moss"] * 6 + ["sand"] * 5 + ["snad"])
    with pytest.warns(UserWarning, match="order of their numbers|row 12: .* 'snad'") as caught:
        check(read_labeled_images(frame), GRAY, frame["label"])
    assert len(caught) == 2


def test_tables_of_pixels_by_split(tmp_path):
    PIXELS.assign(label=LABELS)[:9].to_csv(tmp_path / "digits_train.csv", index=False)
    PIXELS.assign(label=LABELS)[9:].to_parquet(tmp_path / "val.parquet")
    PIXELS.to_csv(tmp_path / "test.csv", index=False)
    with pytest.warns(UserWarning, match=r"\(table without labels\): test.csv"):
        data = read_labeled_images(tmp_path)
    check(data, GRAY[:9], LABELS[:9])
    check(data, GRAY[9:], LABELS[9:], "validation")


@pytest.mark.parametrize(
    "columns",
    [{"breed": LABELS}, {"class": LABELS, "age": 3}, {n: 1 * (n == LABELS) for n in range(3)}],
)
def test_table_of_labels_with_stems_that_lost_their_zeros(tmp_path, columns):
    save_pictures(tmp_path / "images")
    frame = pd.DataFrame({"id": range(12), **columns, "split": ["train"] * 9 + ["test"] * 3})
    frame[::-1].to_csv(tmp_path / "meta.csv", index=False)
    for path in (tmp_path, tmp_path / "meta.csv"):
        check(read_labeled_images(path), GRAY[:9], LABELS[:9])
        check(read_labeled_images(path), GRAY[9:], LABELS[9:], "test")


def test_a_table_labels_only_the_images_of_its_split(tmp_path):
    save_pictures(tmp_path / "train")
    save_pictures(tmp_path / "test")
    frame = pd.DataFrame({"file": [f"{row:03}.png" for row in range(12)], "label": LABELS})
    frame.to_csv(tmp_path / "labels.csv", index=False, header=False)
    frame.assign(label=0).to_csv(tmp_path / "sample_submission.csv", index=False)
    with pytest.warns(UserWarning, match=r"left out 12 files \(images that have no label\): test/"):
        check(read_labeled_images(tmp_path), GRAY)


def test_folders_or_table_is_said_aloud_and_can_be_chosen(tmp_path):
    save_pictures(tmp_path / "part1", range(6))
    save_pictures(tmp_path / "part2", range(6, 12))
    pd.DataFrame({"id": range(12), "dx": LABELS}).to_csv(tmp_path / "labels.csv", index=False)
    with pytest.warns(UserWarning, match="folders give the classes, though labels.csv"):
        assert read_labeled_images(tmp_path).class_names == ["part1", "part2"]
    check(read_labeled_images(tmp_path, label="dx"), GRAY)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("file,label\n000.png,a\n001.png,b\n000.png,b\n", "line 4: '000.png' is 'b' .* but 'a'"),
        ("file,age,sex\n000.png,3,f\n001.png,4,m\n", "classes could be in age, sex; set label"),
        ("file,label\n../x.png,a\n/y.png,b\n", "no column of .*labels.csv names the images"),
    ],
)
def test_unusable_table_of_labels(tmp_path, text, message):
    save_pictures(tmp_path)
    (tmp_path / "labels.csv").write_text(text)
    with pytest.raises(InputError, match=message):
        read_labeled_images(tmp_path)


def test_two_levels_of_folders(tmp_path):
    for row in range(12):
        save_pictures(tmp_path / f"fold{row // 6}" / str(LABELS[row]), [row])
    with pytest.warns(UserWarning, match="fold0, fold1 are the classes.*class_folders to inner"):
        assert read_labeled_images(tmp_path).class_names == ["fold0", "fold1"]
    with warnings.catch_warnings(action="error"):
        assert len(read_labeled_images(tmp_path, class_folders="outer").class_names) == 2
        pixels, names = contents(read_labeled_images(tmp_path, class_folders="inner"))
    assert sorted(zip(pixels.sum((1, 2, 3)), names, strict=True)) == sorted(
        zip(GRAY.sum((1, 2, 3)), map(str, LABELS), strict=True)
    )


def test_a_folder_of_figures_beside_the_classes_is_pointed_out(tmp_path):
    for folder, rows in (("data/a", range(6)), ("data/b", range(6)), ("docs", [0])):
        save_pictures(tmp_path / folder, rows)
    with pytest.warns(UserWarning, match="data is one class.*give .*data if those are"):
        read_labeled_images(tmp_path)


def test_splits_of_loose_images_are_no_classes(tmp_path):
    for name in ("seg_train", "seg_test", "seg_pred"):
        save_pictures(tmp_path / name)
    with pytest.raises(InputError, match="seg_test, seg_train look like splits"):
        read_labeled_images(tmp_path)
    assert len(read_labeled_images(tmp_path, class_folders="outer").class_names) == 3


def test_white_strokes_on_nothing_and_damaged_metadata(tmp_path):
    pixels = np.zeros((4, 4, 4), np.uint8)
    pixels[1] = 255
    Image.fromarray(pixels).save(tmp_path / "a.png")
    Image.fromarray(GRAY[0, 0]).save(tmp_path / "b.png", exif=b"Exif\0\0scrambled bytes")
    with pytest.warns(UserWarning, match="laid over black|damaged EXIF") as caught:
        _, images = next(read_inputs(tmp_path, as_they_are(GRAY)))
    assert len(caught) == 2
    assert_allclose(255 * images[:, 0], [pixels[..., 3], GRAY[0, 0]], atol=1e-3)


class Named(list):
    def __init__(self, classes):
        super().__init__((GRAY[row], row % len(classes)) for row in range(6))
        self.classes = classes


def test_datasets_with_their_own_lists_of_classes_are_matched_by_name():
    train = Named(["coal", "moss", "sand"])
    with pytest.warns(UserWarning, match="matched by name"):
        data = wrap_datasets({"train": train, "test": Named(["sand", "coal"])})
    check(data, GRAY[:6], ["sand", "coal"] * 3, "test")
    with pytest.raises(InputError, match="class 'clay' is in the test data but not"):
        wrap_datasets({"train": train, "test": Named(["clay", "coal"])})
