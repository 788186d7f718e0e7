import gzip
import json
import struct

import numpy as np
import pytest
import torch
from lightning import LightningDataModule
from PIL import Image
from torch.utils.data import DataLoader, IterableDataset, TensorDataset

from torchpc.data.files.inputs import read_inputs
from torchpc.errors import InputError
from torchpc.training.tasks.classifier.data import (
    DatasetDataModule,
    ImageDataModule,
    ShapesDataModule,
    complete_data_module,
)

# The first pixel of each image is its row number, and its class is that number modulo 3.
IMAGES = np.random.default_rng(0).integers(256, size=(60, 5, 6), dtype=np.uint8)
IMAGES[:, 0, 0] = np.arange(60)
LABELS = np.arange(60, dtype=np.uint8) % 3
NAMES = np.array(["chat", "Hund 2", "Hund 10"])


def everything(loader):
    return [torch.cat(parts) for parts in zip(*loader, strict=True)]


def splits(data):
    """The row numbers in each split, after checking that pixels and labels are those rows'."""
    found = []
    for loader in (data.train_dataloader(), data.val_dataloader(), data.test_dataloader()):
        images, labels = everything(loader)
        assert (images.dtype, labels.dtype) == (torch.float32, torch.int64)
        pixels = 255 * (images * data.preprocessing["std"][0] + data.preprocessing["mean"][0])
        rows = pixels[:, 0, 0, 0].round().long()
        np.testing.assert_allclose(pixels[:, 0], IMAGES[rows], atol=1e-3)
        assert labels.tolist() == LABELS[rows].tolist()
        found.append(sorted(rows.tolist()))
    return found


def write_folders(root, rows):
    for row in rows:
        (root / NAMES[row % 3]).mkdir(parents=True, exist_ok=True)
        Image.fromarray(IMAGES[row]).save(root / NAMES[row % 3] / f"{row}.png")


def write_idx(root):
    for split, rows in (("train", slice(45)), ("t10k", slice(45, 60))):
        for kind, array in (("images-idx3", IMAGES[rows]), ("labels-idx1", LABELS[rows])):
            header = struct.pack(f">I{array.ndim}I", 0x800 + array.ndim, *array.shape)
            (root / f"{split}-{kind}-ubyte.gz").write_bytes(gzip.compress(header + array.tobytes()))


def keras_arrays():
    return {
        "x_train": IMAGES[:45],
        "y_train": LABELS[:45],
        "x_test": IMAGES[45:],
        "y_test": LABELS[45:],
    }


def write_split_folders(root):
    write_folders(root / "unpacked/Training", range(45))
    write_folders(root / "unpacked/seg_test/seg_test", range(45, 60))
    (root / "unpacked/Training/chat/Thumbs.db").write_text("x")
    (root / ".DS_Store").write_text("x")


@pytest.mark.parametrize(
    "write",
    [
        write_idx,
        write_split_folders,
        lambda root: np.savez(root / "a.npz", **keras_arrays()),
        lambda root: [np.save(root / name, array) for name, array in keras_arrays().items()],
        lambda root: [
            np.savez(root / "train.npz", IMAGES[:45], LABELS[:45]),
            np.savez(root / "test.npz", IMAGES[45:], LABELS[45:]),
        ],
    ],
    ids=["idx", "folders", "npz", "npy", "two npz"],
)
def test_stated_test_split_is_used_and_validation_is_held_out(tmp_path, write):
    write(tmp_path)
    data = ImageDataModule(tmp_path, batch_size=16, validation_fraction=0.2)
    train, validation, test = splits(data)
    assert test == list(range(45, 60))
    assert sorted(train + validation) == list(range(45))
    assert np.bincount(LABELS[validation]).tolist() == [3, 3, 3]
    assert data.input_shape == (1, 5, 6)
    assert data.preprocessing["mean"] == pytest.approx([IMAGES[train].mean() / 255])
    assert data.preprocessing["std"] == pytest.approx([IMAGES[train].std() / 255])
    assert json.loads(json.dumps(data.preprocessing)) == data.preprocessing


@pytest.mark.parametrize(
    ("arrays", "names"),
    [
        ({"images": IMAGES, "labels": LABELS * 5 + 1}, ["1", "6", "11"]),
        ({"X": IMAGES[..., None] / 255, "Y": LABELS[:, None] - 1.0}, ["-1", "0", "1"]),
        ({"data": IMAGES[:, None].astype(int), "target": NAMES[LABELS]}, list(NAMES)),
        ({"faces": IMAGES, "who": NAMES[LABELS].astype(bytes)}, list(NAMES)),
        ({"x": IMAGES, "y": np.eye(3)[LABELS], "label_names": NAMES[::-1]}, list(NAMES[::-1])),
        ({"x": IMAGES, "y": LABELS + 1, "classes": NAMES}, list(NAMES)),
        ({"trainX": IMAGES, "trainy": LABELS[None]}, ["0", "1", "2"]),
    ],
)
def test_array_names_layouts_and_labels(tmp_path, arrays, names):
    np.savez(tmp_path / "a.npz", **arrays)
    data = ImageDataModule(tmp_path / "a.npz")
    train, validation, test = splits(data)
    assert (len(validation), len(test)) == (6, 6)
    assert sorted(train + validation + test) == list(range(60))
    assert data.class_names == names


def test_seed_alone_fixes_the_splits(tmp_path):
    np.savez(tmp_path / "a.npz", IMAGES, LABELS)
    first, again, other = (splits(ImageDataModule(tmp_path, seed=seed)) for seed in (1, 1, 2))
    assert first == again != other


def test_streaming_holding_and_predicting_give_the_same_pixels(tmp_path):
    write_folders(tmp_path / "train", range(9))
    (tmp_path / "test/chat").mkdir(parents=True)
    Image.fromarray(IMAGES[:3].T.copy()).save(tmp_path / "test/chat/color.jpg")
    Image.fromarray(IMAGES[0].astype("u2") * 100).save(tmp_path / "test/chat/deep.png")
    held, streamed = (ImageDataModule(tmp_path, stream=stream) for stream in (False, True))
    expected = everything(held.test_dataloader())[0]
    assert held.input_shape == (3, 5, 6)
    assert torch.equal(everything(streamed.test_dataloader())[0], expected)
    assert torch.equal(next(read_inputs(tmp_path / "test", held.preprocessing))[1], expected)

    (tmp_path / "test/chat/deep.png").write_text("no longer an image")
    assert torch.equal(everything(held.test_dataloader())[0], expected)
    with pytest.raises(InputError, match="deep.png is damaged"):
        everything(streamed.test_dataloader())


def test_photos_are_scaled_down_upright_and_train_can_be_a_class(tmp_path):
    exif = Image.Exif()
    exif[274] = 6
    for name in ("train", "bus", "ve\N{COMBINING ACUTE ACCENT}lo"):
        (tmp_path / name).mkdir()
        for width in (380, 400, 420):
            Image.new("RGB", (width, 200), "red").save(tmp_path / name / f"{width}.JPG", exif=exif)
    data = ImageDataModule(tmp_path, standardize=False)
    images, _ = everything(data.train_dataloader())
    assert data.class_names == ["bus", "train", "vélo"]
    assert data.input_shape == (3, 128, 64)
    assert images.mean((0, 2, 3)).tolist() == pytest.approx([1, 0, 0], abs=0.01)


@pytest.mark.parametrize(
    ("arrays", "message"),
    [
        ({"x": IMAGES, "y": LABELS[:59]}, "60 images, but 'y' has 59 labels"),
        ({"x": IMAGES, "y": LABELS / 2}, "label of image 1 is 0.5"),
        ({"x": IMAGES, "y": LABELS * 0}, "only the class '0'"),
        ({"x": IMAGES[:3], "y": LABELS[:3]}, "too few samples"),
        ({"x": IMAGES}, "cannot tell the train images and labels .* holds x"),
        ({"x": np.zeros((60, 3, 3, 3)), "y": LABELS}, "set channels_last"),
        (keras_arrays() | {"y_test": LABELS[45:] + 1}, "class '3' is in the test data but not"),
        (keras_arrays() | {"x_test": IMAGES[45:, :4]}, "set size to resize both"),
    ],
)
def test_unusable_arrays_are_refused(tmp_path, arrays, message):
    np.savez(tmp_path / "a.npz", **arrays)
    with pytest.raises(InputError, match=message):
        ImageDataModule(tmp_path / "a.npz").setup()


def test_unusable_folders_are_refused(tmp_path):
    with pytest.raises(InputError, match="holds no images"):
        ImageDataModule(tmp_path).setup()
    write_folders(tmp_path, range(9))
    with pytest.raises(InputError, match="chat has images but no subfolder for each class"):
        ImageDataModule(tmp_path / "chat").setup()
    with pytest.raises(InputError, match="GiB of memory"):
        ImageDataModule(tmp_path, size=10**6).setup()
    (tmp_path / "chat/3.png").write_bytes(b"")
    with pytest.raises(InputError, match="3.png is empty"):
        ImageDataModule(tmp_path, stream=True).setup()


class Pictures:
    classes = tuple(NAMES)
    targets = LABELS[::-1]  # Disagrees with the items, so it must not be trusted.

    def __len__(self):
        return 60

    def __getitem__(self, row):
        return {"image": Image.fromarray(IMAGES[row]), "label": int(LABELS[row])}


class Stream(IterableDataset):
    def __iter__(self):
        return zip(IMAGES, NAMES[LABELS].tolist(), strict=True)


TENSORS = TensorDataset(torch.tensor(IMAGES)[:, None] / 255, torch.tensor(LABELS).long())


@pytest.mark.parametrize(
    ("dataset", "names"), [(TENSORS, ["0", "1", "2"]), (Pictures(), NAMES), (Stream(), NAMES)]
)
def test_any_dataset_is_split_like_files(tmp_path, dataset, names):
    np.savez(tmp_path / "a.npz", IMAGES, LABELS)
    data = DatasetDataModule(dataset)
    assert splits(data) == splits(ImageDataModule(tmp_path))
    assert data.class_names == list(names)


def test_dataset_without_labels_is_refused():
    with pytest.raises(InputError, match=r"must give \(image, label\) pairs"):
        DatasetDataModule(TensorDataset(torch.zeros(9, 5, 6))).setup()


def test_own_data_module_gains_what_it_lacks():
    class Own(LightningDataModule):
        def train_dataloader(self):
            return DataLoader(TENSORS, batch_size=7, shuffle=True)

    plain, named = Own(), Own()
    named.class_names = ["a", "b", "c"]
    state = torch.get_rng_state()
    complete_data_module(plain)
    complete_data_module(named)
    assert torch.equal(torch.get_rng_state(), state)
    assert (plain.input_shape, plain.class_names) == ((1, 5, 6), ["0", "1", "2"])
    assert plain.preprocessing == {
        "size": [5, 6],
        "channels": 1,
        "mean": [0],
        "std": [1],
        "white": 1,
    }
    assert named.class_names == ["a", "b", "c"]


def test_shapes_keep_their_test_set_and_probes_vary_one_thing():
    small, large = (
        ShapesDataModule(train_count=n, test_count=50, standardize=False) for n in (9, 99)
    )
    assert torch.equal(
        everything(small.test_dataloader())[0], everything(large.test_dataloader())[0]
    )
    probes = ShapesDataModule(train_count=500, test_count=1).probes(200)
    assert list(probes["noise"]) == list(probes["occlusion"]) == [0, 0.125, 0.25, 0.375, 0.5]
    assert torch.equal(probes["noise"][0.125][0], probes["occlusion"][0.125][0])
    images = [images for images, _ in probes["noise"].values()]
    assert torch.std_mean(images[2]) == pytest.approx((1, 0), abs=0.1)
    distances = [(other - images[0]).norm() for other in images]
    assert distances == sorted(set(distances))


def test_account_gives_the_splits_as_used_and_compares_them():
    dim = TensorDataset(TENSORS.tensors[0][:4:3] / 255, TENSORS.tensors[1][:4:3])
    data = DatasetDataModule(TENSORS, test_dataset=dim)
    with pytest.warns(UserWarning, match="the test images .* another scale"):
        data.setup()
    assert data.account.facts["splits"].startswith(
        "train 54, validation 6, test 2 (validation held"
    )
    assert data.account.facts["not in test"] == "1, 2"
    pixels, titles = data.account.preview
    assert [str(round(255 * image[0, 0, 0]) % 3) for image in pixels] == titles == sorted("012" * 8)
