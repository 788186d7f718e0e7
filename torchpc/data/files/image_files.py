"""Image files of any common format, mode and size, read through Pillow."""

import math
import statistics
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
from torchpc.data.files.account import Account, listed
from torchpc.data.files.paths import unreadable
from torchpc.data.files.pixels import conform, to_unit
from torchpc.errors import InputError

# Raster formats only: Pillow would hand an EPS file to Ghostscript, whatever its extension.
_FORMATS = {"PNG", "JPEG", "BMP", "GIF", "TIFF", "WEBP", "PPM", "AVIF", "JPEG2000", "TGA"}
_SUFFIXES = {suffix for suffix, name in Image.registered_extensions().items() if name in _FORMATS}
_OPENERS = sorted(_FORMATS & set(Image.OPEN), key=lambda name: name == "TGA")  # TGA has no mark.
_UNSUPPORTED = {".heic", ".heif", ".svg", ".dcm", ".cr2", ".nef", ".arw", ".dng", ".psd", ".jxl"}
_LONGEST_DEFAULT_SIDE = 128
_NEARLY_WHITE = 250


def is_image(path: Path) -> bool:
    """Whether the file's extension, in any letter case, is that of a readable image."""
    return path.suffix.lower() in _SUFFIXES


def leave_out_others(files: Sequence[Path], account: Account) -> None:
    """Count files that are no readable images, and warn of those in other image formats."""
    unread = [file.name for file in files if file.suffix.lower() in _UNSUPPORTED]
    reason = "images in a format that cannot be read; convert them to PNG or JPEG"
    account.leave_out("files", reason, unread, warn=True)
    others = [file.name for file in files if file.suffix.lower() not in _UNSUPPORTED]
    account.leave_out("files", "no image", others)


def typical_shape(paths: Sequence[Path], account: Account) -> tuple[int, int, int]:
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
    common = [f"{rows} x {columns}" for (rows, columns), _ in sizes.most_common(3)]
    account.facts["sizes in the files"] = listed(common, len(sizes))
    return _default_shape(color, height, width)


def _default_shape(color: bool, height: int, width: int) -> tuple[int, int, int]:
    scale = min(1, _LONGEST_DEFAULT_SIDE / max(height, width))
    return 3 if color else 1, max(1, round(height * scale)), max(1, round(width * scale))


class ImageFiles:
    """Image files that are decoded when asked for, so that any number fits in memory.

    Args:
        paths: The files.
        shape: The (channels, height, width) to which each is brought.
        account: Where to note what decoding a file calls for.
        missing: Whether to let NaN pixels through.
    """

    def __init__(
        self, paths: Sequence[Path], shape: Sequence[int], account: Account, missing: bool = False
    ) -> None:
        self.account = account
        self.missing = missing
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
            pixels = picture_pixels(image, self.shape, str(path), self.account, self.missing)
            if image.format != "MPO" and getattr(image, "is_animated", False):  # MPO: a preview.
                choice = "of files with several frames or pages, only the first is used"
                self.account.guess(choice, "save each as a file to use all", warn=True)
            return pixels


def stack(images: list[Tensor]) -> Tensor:
    """Join images into a batch, which stays in bytes only if all are."""
    if any(image.is_floating_point() for image in images):
        images = [to_unit(image) for image in images]
    return torch.stack(images)


def picture_shape(image: Image.Image) -> tuple[int, int, int]:
    """The (channels, height, width) that suit one Pillow image, as in `typical_shape`."""
    return _default_shape(_has_color(image), *_upright_size(image))


def picture_pixels(
    image: Image.Image, shape: Sequence[int], source: str, account: Account, missing: bool = False
) -> Tensor:
    """A Pillow image as a tensor of `shape`: upright, and on white where it is transparent."""
    channels, height, width = shape
    image.load()  # So that damage to the pixels is not taken for damage to the metadata.
    orientation = _orientation(image)
    if orientation is None:
        choice = "images with damaged EXIF metadata are upright"
        account.guess(choice, "save them again if they are not", warn=True)
    elif orientation != 1:
        image = ImageOps.exif_transpose(image)
    if image.mode.startswith(("I", "F")):  # Pillow's own conversion would clip these at 255.
        values = torch.from_numpy(np.array(image, dtype=np.float32))
        require_finite(source, values.masked_fill(values.isnan(), 0) if missing else values)
        white = 1 if image.mode == "F" else 65535
        return conform(values[None, None] / white, shape, source)[0]
    if channels not in (1, 3, 4):
        raise InputError(f"{source} is a picture, but the model takes {channels} channels")
    if image.has_transparency_data and channels != 4:
        image = _on_ground(image.convert("RGBA"), account)
    if image.mode == "LAB":  # Converts to nothing but RGB.
        image = image.convert("RGB")
    image = image.convert({1: "L", 3: "RGB", 4: "RGBA"}[channels])
    if image.size != (width, height):
        image = image.resize((width, height), Image.Resampling.BILINEAR)
    return torch.from_numpy(np.array(image).reshape(height, width, channels)).permute(2, 0, 1)


def _on_ground(image: Image.Image, account: Account) -> Image.Image:
    """Lay an image over white, or over black if that would leave nothing to see."""
    flat = Image.alpha_composite(Image.new("RGBA", image.size, "white"), image)
    faintest, fullest = image.getchannel("A").getextrema()
    if faintest == fullest or np.asarray(flat).min() < _NEARLY_WHITE:
        return flat
    choice = "white drawings on a transparent ground are laid over black, and others over white"
    account.guess(choice, "save them with a ground to choose it", warn=True)
    return Image.alpha_composite(Image.new("RGBA", image.size, "black"), image)


def _orientation(image: Image.Image) -> object:
    """The EXIF orientation, or None if the metadata are damaged."""
    try:
        return image.getexif().get(ExifTags.Base.Orientation, 1)
    except Exception:  # Pillow raises many types here.
        return None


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
        remedy = "remove or replace it" if is_image(path) else "give images, arrays or a table"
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
    turned = "exif" in image.info and _orientation(image) in (5, 6, 7, 8)
    return image.size if turned else (image.height, image.width)
