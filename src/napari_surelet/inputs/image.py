"""An image with its axes, its mask, its variance map and its pixel size."""

import math
from numbers import Integral, Real
from typing import Any

import numpy as np

from napari_surelet.arrays import Shape
from napari_surelet.errors import InputError
from napari_surelet.inputs.containers import unpacked
from napari_surelet.tiling import ImageSource, Layout
from napari_surelet.tiling.layout import SPACE, checked_axes


def resolve_image(
    image: Any,
    *,
    axes: str | None,
    psf_ndim: int | None = None,
    by_plane: bool = False,
    pixel_size: Any = None,
    mask: Any = None,
    variance: Any = None,
    noise_given: bool = False,
) -> ImageSource:
    """The image with its axes, mask, variance map and pixel size."""
    contents = unpacked(image)
    image, axes = _array("image", contents.pixels), contents.axes if axes is None else axes
    shape = tuple(image.shape)
    if 0 in shape or not shape:
        raise InputError(f"image has shape {shape} and so no pixels; pass an array that has some")
    axes = checked_axes(_implied_axes(shape, psf_ndim) if axes is None else axes, shape)
    space = "".join(letter for letter in SPACE if letter in axes)
    if "Z" in space and len(space) > 1:
        single = shape[axes.index("Z")] == 1 and psf_ndim != len(space)
        space = space[1:] if by_plane or single else space
    layout = Layout(axes, shape, space)
    mask, own = like_image("mask", mask, layout), like_image("mask", contents.mask, layout)
    if own is not None:
        mask = own if mask is None else (own != 0) | (mask != 0)
    if variance is None and not noise_given:
        variance = contents.variance
    maps, sizes = [mask, like_image("variance", variance, layout)], None
    steps = [contents.steps[axes.index(letter)] for letter in space if contents.steps]
    if steps and all(steps):
        sizes = tuple(filter(None, steps))
    if pixel_size is not None:
        sizes = tuple(map(float, per_axis("pixel_size", pixel_size, layout, Real)))
    return ImageSource.of([image, *maps], layout, sizes)


def _array(name: str, array: Any) -> Any:
    """`array` as it is if it can be sliced lazily, else as a numpy array."""
    if not all(hasattr(array, need) for need in ("shape", "dtype", "chunks")):
        try:
            array = array if np.ma.isMaskedArray(array) else np.asarray(array)
        except (TypeError, ValueError) as error:
            raise InputError(f"{name} is not an array of numbers: {error}") from error
    if array.dtype.kind not in "biuf":
        advice = "abs() or .real of it" if array.dtype.kind == "c" else "an array of real numbers"
        raise InputError(f"{name} has the type {array.dtype}; pass {advice}")
    if any(math.isnan(size) for size in array.shape):
        raise InputError(f"{name} has chunks of unknown size; call its compute_chunk_sizes() first")
    return array


def _implied_axes(shape: Shape, psf_ndim: int | None) -> str:
    if len(shape) <= 2 or len(shape) == psf_ndim == 3:
        return SPACE[-len(shape) :]
    examples = '"ZYX" for a stack, "TYX" for a time series, "CYX" for channels, "YXS" for RGB'
    if len(shape) > 3:
        examples = f'such as "{"TCZYXS"[max(5 - len(shape), 0) : max(len(shape), 5)]}"'
    raise InputError(f"image has shape {shape}, whose axes are ambiguous; pass axes: {examples}")


def like_image(name: str, array: Any, layout: Layout) -> Any:
    """`array` with as many axes as the image: it has the image's, its spatial ones, or its YX."""
    if array is None:
        return None
    array = _array(name, array)
    for letters in (layout.axes, SPACE, "YX"):
        shape = tuple(n for n, a in zip(layout.shape, layout.axes, strict=True) if a in letters)
        if len(array.shape) == len(shape) and all(
            own in (1, size) for own, size in zip(array.shape, shape, strict=True)
        ):
            index = tuple(slice(None) if letter in letters else None for letter in layout.axes)
            if None not in index:
                return array
            return (array if hasattr(array, "reshape") else np.asarray(array))[index]
    raise InputError(
        f"{name} has shape {tuple(array.shape)} but the image has {layout.shape}; "
        "pass one of the image's shape, or of one plane or stack"
    )


def per_axis(name: str, value: Any, layout: Layout, kind: Any) -> tuple[Any, ...]:
    """One positive number for each axis of `layout.space`, from numbers in the image's order."""
    given = value.tolist() if isinstance(value, np.ndarray) else value
    values = list(given) if isinstance(given, list | tuple) else [given] * len(layout.space)
    if not all(
        isinstance(v, kind) and not isinstance(v, bool) and 0 < v < math.inf for v in values
    ):
        numbers = "whole numbers" if kind is Integral else "numbers"
        raise InputError(f"{name} is {value!r:.60}; pass positive {numbers}")
    for letters in (layout.space, SPACE):
        order = [letter for letter in layout.axes if letter in letters]
        if len(order) == len(values):
            return tuple(values[order.index(letter)] for letter in layout.space)
    raise InputError(
        f'{name} has {len(values)} values but the spatial axes are "{layout.space}"; '
        "pass one value, or one for each"
    )
