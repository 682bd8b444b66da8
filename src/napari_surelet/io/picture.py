"""Reading PNG and JPEG."""

import math
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import imagecodecs
import numpy as np
from numpy.typing import NDArray
from PIL.JpegImagePlugin import JpegImageFile
from PIL.PngImagePlugin import PngImageFile

from napari_surelet.errors import Fault, Message
from napari_surelet.io.damage import damaged
from napari_surelet.io.image import Image
from napari_surelet.io.lazy import lazily, watched
from napari_surelet.io.values import check_palette, without_alpha
from napari_surelet.numerics.arrays import Region

PNG, JPEG = b"\x89PNG", b"\xff\xd8"
# The byte of a PNG's header that holds the bits of a sample, and the kind of colour after it.
DEPTH = 24
SAMPLES = {0: 1, 2: 3, 3: 1, 4: 2, 6: 4}
# Deflate packs at most 1032 bytes into one, and JPEG spends at least a bit on 64 pixels.
MOST_PIXELS_PER_BYTE = {PngImageFile: 1032 * 8, JpegImageFile: 512}
LOSSY = Message(
    "JPEG compression has altered the noise and the finest detail; use the original if you can.",
    "compressed",
)


def read(path: Path) -> Iterator[Image]:
    """The picture, as it is stored: gamma, colour profiles and EXIF rotation are not applied."""
    with path.open("rb") as file:
        start = file.read(DEPTH + 2)
    if not start.startswith((PNG, JPEG)):
        raise Fault.UNKNOWN_FORMAT(
            "it is neither PNG nor JPEG inside; give it the suffix of its format"
        )
    kind: Any = PngImageFile if start.startswith(PNG) else JpegImageFile
    with kind(path) as picture:
        shape, mode = picture.size[::-1], picture.mode
        if math.prod(shape) > MOST_PIXELS_PER_BYTE[kind] * path.stat().st_size:
            raise damaged(f"it is too short for {shape[1]} × {shape[0]} pixels")
        if getattr(picture, "n_frames", 1) > 1:
            raise Fault.UNKNOWN_FORMAT("it is an animation; save its frames as a TIFF stack")
        if mode == "CMYK":
            raise Fault.NOT_INTENSITIES(
                "it holds inks (CMYK), not intensities; convert it to grey or RGB"
            )
        if mode == "P":
            check_palette(np.frombuffer(picture.palette.palette, np.uint8).reshape(-1, 3))
    deep = kind is PngImageFile and start[DEPTH] == 16
    samples = SAMPLES[start[DEPTH + 1]] if kind is PngImageFile else len(mode)
    shape, axes = ((*shape, samples), "YXS") if samples > 1 else (shape, "YX")
    dtype = bool if mode == "1" else np.uint16 if deep else np.uint8
    decode = partial(_deep_png, path, samples) if deep else partial(_eight_bits, kind, path)
    notes = (LOSSY,) if kind is JpegImageFile else ()
    image = Image(lazily(watched(decode, path), shape, dtype, axes, shape), axes, notes=notes)
    yield without_alpha(image) if samples in (2, 4) else image


def _eight_bits(kind: Any, path: Path, region: Region) -> NDArray[Any]:
    with kind(path) as picture:
        return np.array(picture)[region]


def _deep_png(path: Path, samples: int, region: Region) -> NDArray[Any]:
    """Pillow would cut colour to 8 bits. libpng adds an alpha where one colour is transparent."""
    pixels = np.atleast_3d(imagecodecs.png_decode(path.read_bytes()))
    return pixels[..., :samples][region]
