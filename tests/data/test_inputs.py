import gzip
import io
import struct
import zipfile

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from PIL import Image

from torchpc.data.files.inputs import read_inputs
from torchpc.errors import InputError

RAMP = np.arange(0, 240, 8, dtype=np.uint8).reshape(5, 6)
MODES = ["L", "P", "LA", "RGB", "RGBA"]
seeded = settings(max_examples=150, derandomize=True, deadline=None, database=None)


def read(path, channels=1, size=(5, 6), **extra):
    preprocessing = {"size": size, "channels": channels, "mean": [0], "std": [1]} | extra
    names, images = zip(*read_inputs(path, preprocessing, batch_size=2), strict=True)
    return [name for batch in names for name in batch], 255 * torch.cat(images).numpy()


def idx(array):
    return struct.pack(f">I{array.ndim}I", 0x800 + array.ndim, *array.shape) + array.tobytes()


@pytest.mark.parametrize("channels", [1, 3])
@pytest.mark.parametrize(
    ("name", "image"),
    [
        *((f"{mode}.PNG", Image.fromarray(RAMP).convert(mode)) for mode in MODES),
        *(
            (f"gray.{suffix}", Image.fromarray(RAMP))
            for suffix in ["bmp", "gif", "tif", "pgm", "tga"]
        ),
        *((f"16.{s}", Image.fromarray(RAMP.astype("u2") * 257)) for s in ("png", "tif", "pgm")),
        ("big-endian.tif", Image.fromarray((RAMP.astype("u2") * 257).astype(">u2"))),
        ("float.tif", Image.fromarray(RAMP.astype("f4") / 255)),
        ("cmyk.tiff", Image.fromarray(RAMP).convert("CMYK")),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_every_mode_gives_the_same_pixels(tmp_path, name, image, channels):
    image.save(tmp_path / name)
    names, pixels = read(tmp_path / name, channels)
    assert names == [name]
    np.testing.assert_allclose(pixels, np.broadcast_to(RAMP, (1, channels, 5, 6)), atol=1e-3)


def test_sixteen_bits_keep_their_precision(tmp_path):
    Image.fromarray(RAMP.astype("u2")).save(tmp_path / "dim.png")
    np.testing.assert_allclose(read(tmp_path)[1][0, 0] * 257, RAMP, atol=1e-3)


def test_color_and_transparency_agree_between_files_and_arrays(tmp_path):
    rgba = np.full((5, 6, 4), (200, 100, 0, 102), np.uint8)
    Image.fromarray(rgba).save(tmp_path / "a.png")
    np.save(tmp_path / "a.npy", rgba)
    on_white = np.array([233, 193, 153])
    for name in ("a.png", "a.npy"):
        np.testing.assert_allclose(read(tmp_path / name, 3)[1][0, :, 0, 0], on_white, atol=0.01)
        np.testing.assert_allclose(
            read(tmp_path / name)[1], on_white @ [0.299, 0.587, 0.114], atol=0.5
        )


@pytest.mark.parametrize("suffix", ["png", "tif", "jpg", "webp"])
@pytest.mark.parametrize(("orientation", "turns"), [(3, 2), (6, 1), (8, -1)])
def test_exif_rotation_is_undone(tmp_path, suffix, orientation, turns):
    exif = Image.Exif()
    exif[274] = orientation
    stored = Image.fromarray(np.rot90(RAMP, turns))
    options = {"jpg": {"quality": 100}, "webp": {"lossless": True}}.get(suffix, {})
    stored.save(tmp_path / f"a.{suffix}", exif=exif, **options)
    np.testing.assert_allclose(read(tmp_path)[1][0, 0], RAMP, atol=2)


def test_nested_folder_in_natural_order_without_clutter(tmp_path):
    for name in ("b/10.png", "b/2.png", "Äpfel [1], x=2.png", ".cache/x.png", "__MACOSX/b/2.png"):
        (tmp_path / name).parent.mkdir(exist_ok=True, parents=True)
        Image.new("L", (len(name), 9), len(name)).save(tmp_path / name)
    for name in (".DS_Store", "Thumbs.db", "b/._2.png", "notes.txt"):
        (tmp_path / name).write_text("x")
    (tmp_path / "b/loop").symlink_to(tmp_path)
    names, pixels = read(tmp_path, mean=[0.02], std=[2])
    assert names == ["b/2.png", "b/10.png", "Äpfel [1], x=2.png"]
    np.testing.assert_allclose(pixels.mean((1, 2, 3)), (np.array([7, 8, 18]) - 5.1) / 2, atol=1e-4)


@seeded
@given(
    count=st.integers(1, 7),
    channels=st.sampled_from([1, 3]),
    layout=st.sampled_from(["first", "last", "flat", "squeezed"]),
    scale=st.sampled_from([("u1", 1), (">u2", 257), ("i8", 1), ("f8", 1), ("f4", 1 / 255)]),
    order=st.sampled_from("CF"),
    container=st.sampled_from(["npy", "npz"]),
)
def test_same_images_read_the_same_however_stored(
    tmp_path_factory, count, channels, layout, scale, order, container
):
    images = np.random.default_rng(count).integers(256, size=(count, channels, 5, 6))
    array = {
        "first": images,
        "last": images.transpose(0, 2, 3, 1),
        "flat": images.reshape(count, -1),
        "squeezed": images.squeeze(),
    }[layout]
    array = (array * scale[1]).astype(scale[0], order=order)
    path = tmp_path_factory.getbasetemp() / f"x.{container}"
    np.save(path, array) if container == "npy" else np.savez(path, x=array, y=np.arange(count))
    names, pixels = read(path, channels)
    assert names == [f"x[{row}]" for row in range(count)]
    np.testing.assert_allclose(pixels, images, atol=1e-3)


def saved(save):
    save(content := io.BytesIO())
    return content.getvalue()


VALID = {
    "a.png": saved(lambda file: Image.fromarray(RAMP).save(file, "png")),
    "a.jpg": saved(lambda file: Image.fromarray(RAMP).save(file, "jpeg")),
    "a.npy": saved(lambda file: np.save(file, RAMP)),
    "a.npz": saved(lambda file: np.savez_compressed(file, x=RAMP)),
    "a-idx3-ubyte": idx(RAMP[None]),
    "a-idx3-ubyte.gz": gzip.compress(idx(RAMP[None]), mtime=0),
}


@pytest.mark.parametrize("name", VALID)
def test_whole_file_is_read_and_a_cut_one_is_named(tmp_path, name):
    (tmp_path / name).write_bytes(VALID[name])
    np.testing.assert_allclose(read(tmp_path / name)[1][0, 0], RAMP, atol=8)
    for length in (0, 6, len(VALID[name]) // 2):
        (tmp_path / name).write_bytes(VALID[name][:length])
        with pytest.raises(InputError, match=name):
            read(tmp_path / name)


@pytest.mark.filterwarnings("ignore")
@settings(seeded, max_examples=500)
@given(name=st.sampled_from(list(VALID)), place=st.integers(0, 400), byte=st.integers(0, 255))
def test_damaged_file_gives_images_or_a_message(tmp_path_factory, name, place, byte):
    content = bytearray(VALID[name])
    content[place % len(content)] = byte
    path = tmp_path_factory.getbasetemp() / name
    path.write_bytes(content)
    try:
        assert read(path)[1].shape[1:] == (1, 5, 6)
    except InputError as error:
        assert name in str(error)


class Toucher:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return self.path.touch, ()


@pytest.mark.parametrize(("name", "save"), [("a.npy", np.save), ("a.npz", np.savez)])
def test_objects_are_never_unpickled(tmp_path, name, save):
    save(tmp_path / name, np.array([Toucher(tmp_path / "unpickled")]))
    with pytest.raises(InputError, match="never unpickled"):
        read(tmp_path / name)
    assert not (tmp_path / "unpickled").exists()


def test_huge_packed_arrays_are_refused_from_their_headers(tmp_path):
    header = {"descr": "|u1", "fortran_order": False, "shape": (2**30, 2**10, 2**10)}
    with zipfile.ZipFile(tmp_path / "a.npz", "w") as archive, archive.open("x.npy", "w") as file:
        np.lib.format.write_array_header_1_0(file, header)
    (tmp_path / "a.idx.gz").write_bytes(gzip.compress(struct.pack(">4I", 0x803, *header["shape"])))
    for name in ("a.npz", "a.idx.gz"):
        with pytest.raises(InputError, match="1,048,576.0 GiB .* unpack it"):
            read(tmp_path / name)


@pytest.mark.parametrize(
    ("array", "message"),
    [
        (np.zeros((4, 17)), r"shape \(4, 17\), but the model takes images of 5 x 6"),
        (np.zeros((2, 10, 12)), r"shape \(2, 10, 12\)"),
        (np.zeros((2, 7, 5, 6)), "has 7 channels, but 1 are needed"),
        (np.zeros((0, 5, 6)), r"shape \(0, 5, 6\)"),
        (np.stack([RAMP, RAMP * np.nan]), "NaN in image 1"),
        (np.full((5, 6), 1e300), "too large"),
        (RAMP.astype(str), "real numbers"),
    ],
)
def test_unfit_array_is_refused(tmp_path, array, message):
    np.save(tmp_path / "a.npy", array)
    with pytest.raises(InputError, match=message):
        read(tmp_path / "a.npy")


def test_arrays_are_scaled_and_resized_as_in_training(tmp_path):
    np.save(tmp_path / "dark.npy", np.ones((2, 10, 12)))
    np.testing.assert_allclose(
        read(tmp_path, white=255, resize=True)[1], np.ones((2, 1, 5, 6)), 1e-6
    )
    np.save(tmp_path / "dark.npy", RAMP * 1.0)
    with pytest.warns(UserWarning, match="up to 232, far above"):
        read(tmp_path, white=1)
