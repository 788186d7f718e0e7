"""Image files of any common format, mode and size, read through Pillow."""

import math
import statistics
import warnings
from collections import Counter
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import torch
from PIL import ExifTags, Image, ImageOps, UnidentifiedImageError
from torch import Tensor
from tqdm import tqdm

from torchpc._checks import require_finite, require_memory
from torchpc.data.files.paths import unreadable, walk
from torchpc.data.files.pixels import conform, to_unit
from torchpc.errors import InputError

# Raster formats only: Pillow would hand an EPS file to Ghostscript, whatever its extension.
_FORMATS = {"PNG", "JPEG", "BMP", "GIF", "TIFF", "WEBP", "PPM", "AVIF", "JPEG2000", "TGA"}
_SUFFIXES = {suffix for suffix, name in Image.registered_extensions().items() if name in _FORMATS}
_OPENERS = sorted(_FORMATS & set(Image.OPEN), key=lambda name: name == "TGA")  # TGA has no mark.
_UNSUPPORTED = {".heic", ".heif", ".svg", ".dcm", ".cr2", ".nef", ".arw", ".dng", ".psd", ".jxl"}
_LONGEST_DEFAULT_SIDE = 128


def is_image(path: Path) -> bool:
    """Whether the file's extension, in any letter case, is that of a readable image."""
    return path.suffix.lower() in _SUFFIXES


def find_images(folder: Path) -> list[Path]:
    """The image files in and below a folder, in natural order."""
    files = list(walk(folder))
    if skipped := [path for path in files if path.suffix.lower() in _UNSUPPORTED]:
        warnings.warn(
            f"skipped {len(skipped)} image(s) in a format that cannot be read, such as "
            f"{skipped[0]}; convert them to PNG or JPEG",
            stacklevel=2,
        )
    return [path for path in files if is_image(path)]


def typical_shape(paths: Sequence[Path]) -> tuple[int, int, int]:
    """The (channels, height, width) that suit a set of files, from their headers.

    That is color if any file has color, and the size of most files, or else the median size,
    scaled down to at most 128 pixels a side.
    """
    sizes: Counter[tuple[int, int]] = Counter()
    color = False
    for path in tqdm(paths, desc="Checking images", unit="file", delay=2, leave=False):
        with _opened(path) as image:
            color = color or _has_color(image)
            sizes[_upright_size(image)] += 1
    (height, width), count = sizes.most_common(1)[0]
    if 2 * count <= len(paths):
        height, width = map(statistics.median_low, zip(*sizes.elements(), strict=True))
    return _default_shape(color, height, width)


def _default_shape(color: bool, height: int, width: int) -> tuple[int, int, int]:
    scale = min(1, _LONGEST_DEFAULT_SIDE / max(height, width))
    return 3 if color else 1, max(1, round(height * scale)), max(1, round(width * scale))


class ImageFiles:
    """Image files that are decoded when asked for, so that any number fits in memory.

    Args:
        paths: The files.
        shape: The (channels, height, width) to which each is brought.
    """

    def __init__(self, paths: Sequence[Path], shape: Sequence[int]) -> None:
        self.paths = paths
        self.shape = tuple(shape)

    def __len__(self) -> int:
        return len(self.paths)

    def __getitem__(self, rows: Tensor) -> Tensor:
        paths = [self.paths[row] for row in rows.tolist()]
        # Pillow decodes without the interpreter lock, which repays threads for large files only.
        if torch.get_num_threads() > 1 and self.shape[1] * self.shape[2] >= 64 * 64:
            with ThreadPoolExecutor(torch.get_num_threads()) as pool:
                return stack(list(pool.map(self._read, paths)))
        return stack([self._read(path) for path in paths])

    def load(self) -> Tensor:
        """Decode every file into one tensor: bytes, unless a file has more than 8 bits."""
        remedy = "set stream=true, or a smaller size"
        what, count = f"holding {len(self):,} images", len(self) * math.prod(self.shape)
        require_memory(what, count, remedy)
        loaded = torch.empty(len(self), *self.shape, dtype=torch.uint8)
        with tqdm(total=len(self), desc="Reading images", unit="file", delay=2, leave=False) as bar:
            for rows in torch.arange(len(self)).split(64):
                part = self[rows]
                if part.is_floating_point() and not loaded.is_floating_point():
                    require_memory(what, 4 * count, remedy)
                    loaded = to_unit(loaded)
                loaded[rows] = to_unit(part) if loaded.is_floating_point() else part
                bar.update(len(rows))
        return loaded

    def _read(self, path: Path) -> Tensor:
        with _opened(path) as image:
            # JPEG can decode at a fraction of its size; twice the target keeps the result sharp.
            image.draft(None, (2 * max(self.shape[1:]),) * 2)
            width, height = image.size
            what = f"{path} ({width:,} x {height:,} pixels)"
            require_memory(what, 16 * width * height, "scale it down first")
            return picture_pixels(image, self.shape, str(path))


def stack(images: list[Tensor]) -> Tensor:
    """Join images into a batch, which stays in bytes only if all are."""
    if any(image.is_floating_point() for image in images):
        images = [to_unit(image) for image in images]
    return torch.stack(images)


def picture_shape(image: Image.Image) -> tuple[int, int, int]:
    """The (channels, height, width) that suit one Pillow image, as in `typical_shape`."""
    return _default_shape(_has_color(image), *_upright_size(image))


def picture_pixels(image: Image.Image, shape: Sequence[int], source: str) -> Tensor:
    """A Pillow image as a tensor of `shape`: upright, and on white where it is transparent."""
    channels, height, width = shape
    if image.getexif().get(ExifTags.Base.Orientation, 1) != 1:
        image = ImageOps.exif_transpose(image)
    if image.mode.startswith(("I", "F")):  # Pillow's own conversion would clip these at 255.
        values = torch.from_numpy(np.array(image, dtype=np.float32))
        require_finite(source, values)
        white = 1 if image.mode == "F" else 65535
        return conform(values[None, None] / white, shape, source)[0]
    if channels not in (1, 3, 4):
        raise InputError(f"{source} is a picture, but the model takes {channels} channels")
    if image.has_transparency_data and channels != 4:
        image = Image.alpha_composite(Image.new("RGBA", image.size, "white"), image.convert("RGBA"))
    if image.mode == "LAB":  # Converts to nothing but RGB.
        image = image.convert("RGB")
    image = image.convert({1: "L", 3: "RGB", 4: "RGBA"}[channels])
    if image.size != (width, height):
        image = image.resize((width, height), Image.Resampling.BILINEAR)
    return torch.from_numpy(np.array(image).reshape(height, width, channels)).permute(2, 0, 1)


@contextmanager
def _opened(path: Path) -> Iterator[Image.Image]:
    """Open an image, naming the file in whatever goes wrong while it is in use."""
    try:
        # Given a name instead of a file, Pillow maps a rotated TIFF with its sides swapped.
        with path.open("rb") as file, Image.open(file, formats=_OPENERS) as image:
            yield image
    except InputError:
        raise
    except UnidentifiedImageError as error:
        cause = "is empty" if path.stat().st_size == 0 else "is damaged or is not an image"
        remedy = "remove or replace it" if is_image(path) else "give images, .npy, .npz or IDX"
        raise InputError(f"{path} {cause}; {remedy}") from error
    except Image.DecompressionBombError as error:
        raise InputError(f"{path} is too large; scale it down first. {error}") from error
    except Exception as error:  # Pillow's decoders raise many types for a damaged file.
        raise unreadable(path, error) from error


def _has_color(image: Image.Image) -> bool:
    if image.mode in ("P", "PA"):
        palette = image.getpalette() or []
        return not palette[0::3] == palette[1::3] == palette[2::3]
    return Image.getmodebase(image.mode) != "L"


def _upright_size(image: Image.Image) -> tuple[int, int]:
    # Asking a PNG file without an EXIF header for one would decode it. TIFF sizes come upright.
    turned = "exif" in image.info and image.getexif().get(ExifTags.Base.Orientation) in (5, 6, 7, 8)
    return image.size if turned else (image.height, image.width)
