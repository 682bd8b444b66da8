"""Resolve loose arguments into exact ones, or say at once what is wrong with them."""

import difflib
import math
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any, cast

import numpy as np

from napari_surelet.arrays import Region, Shape
from napari_surelet.containers import unpacked
from napari_surelet.errors import InputError
from napari_surelet.noise import Noise
from napari_surelet.psf import PSF, Confocal, Request, Widefield, resolve_psf
from napari_surelet.tiling import Layout, Progress, Source
from napari_surelet.tiling.axes import SPACE, checked_axes
from napari_surelet.tiling.budget import byte_count

# Halos would dwarf smaller tiles, and their number would swamp the scheduler.
LEAST_TILE_SIDE = 8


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
) -> Source:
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
    mask, own = _spread("mask", mask, layout), _spread("mask", contents.mask, layout)
    if own is not None:
        mask = own if mask is None else (own != 0) | (mask != 0)
    if variance is None and not noise_given:
        variance = contents.variance
    maps, sizes = [mask, _spread("variance", variance, layout)], None
    steps = [contents.steps[axes.index(letter)] for letter in space if contents.steps]
    if steps and all(steps):
        sizes = tuple(filter(None, steps))
    if pixel_size is not None:
        sizes = tuple(map(float, _per_axis("pixel_size", pixel_size, layout, Real)))
    return Source.of([image, *maps], layout, sizes)


def psf_dimensions(psf: Any) -> int | None:
    """The number of axes of a PSF that fixes it."""
    if _is_list_of_psfs(psf):
        return psf_dimensions(psf[0])
    array = getattr(psf, "array", psf)
    if isinstance(array, list | tuple):
        return 1 + (psf_dimensions(array[0]) or 0) if array else None
    if hasattr(array, "shape"):
        return len(array.shape)
    widths = vars(psf).get("fwhm") if hasattr(psf, "__dict__") else None
    return len(widths) if type(widths) is tuple else None


def resolve_psfs(psf: Any, source: Source) -> list[PSF | Request]:
    """A PSF, or a request to estimate one, for each channel."""
    layout = source.layout
    if not _is_list_of_psfs(psf):
        return [_resolve_one(psf, source)] * layout.channels
    if len(psf) != layout.channels:
        raise InputError(
            f"psf lists {len(psf)} PSFs but the image has {layout.channels} channels; "
            "pass one PSF, or one for each channel"
        )
    return [_resolve_one(each, source) for each in psf]


def resolve_noises(noise: Any, source: Source) -> list[Noise | None]:
    """The noise of each channel, or None where it is to be estimated."""
    count = source.layout.channels
    noises = list(noise) if isinstance(noise, list | tuple) else [noise] * count
    known = [each for each in noises if not (isinstance(each, str) and each == "auto")]
    if len(noises) != count or not all(isinstance(each, Noise) for each in known):
        raise InputError(
            f'noise is {noise!r:.60}; pass "auto", Noise(sigma, gain, offset) or a list with one '
            "for each channel. A map of variances goes in variance="
        )
    if known and source.arrays[2] is not None:
        raise InputError("both noise and variance are given; pass one of them")
    return [each if isinstance(each, Noise) else None for each in noises]


@dataclass(frozen=True)
class Delivery:
    """How a recipe is to be applied. None of it changes what the recipe does."""

    tile_shape: Shape | None
    memory: int | None
    lazy: bool
    progress: Progress


def resolve_delivery(
    layout: Layout, tile_shape: Any, memory: Any, lazy: Any, progress: Any
) -> Delivery:
    """The arguments of those names, checked."""
    tiles, budget = _tile_shape(tile_shape, layout), None if memory is None else byte_count(memory)
    return Delivery(tiles, budget, switch("lazy", lazy), resolve_progress(progress))


def _tile_shape(tile_shape: Any, layout: Layout) -> Shape | None:
    """A side for each spatial axis, or None for the default."""
    if tile_shape is None:
        return None
    sides = _per_axis("tile_shape", tile_shape, layout, Integral)
    pairs = list(zip(sides, layout.extent, strict=True))
    if any(side < min(size, LEAST_TILE_SIDE) for side, size in pairs):
        raise InputError(f"tile_shape is {tile_shape}; pass sides of {LEAST_TILE_SIDE} or more")
    return tuple(int(min(side, size)) for side, size in pairs)


def resolve_region(region: Any, source: Source) -> Source:
    """The part of `source` to estimate from: the box around `region`, masked outside it."""
    if region is None:
        return source
    layout = source.layout
    if isinstance(region, tuple) and all(isinstance(part, slice) for part in region):
        order = [letter for letter in layout.axes if letter in SPACE]
        if len(region) not in (len(order), len(layout.axes)):
            raise InputError(f"region has {len(region)} slices; pass one for each spatial axis")
        parts = dict(zip(order if len(region) == len(order) else layout.axes, region, strict=True))
        box = [parts.get(letter, slice(None)) for letter in layout.axes]
        return source.cropped(resolve_box("region", tuple(box), layout.shape), None)
    inside = np.asarray(_spread("region", region, layout)) != 0
    if not inside.any():
        raise InputError("region holds no pixel; make it True where the estimate is to be made")
    box = []
    for axis, size in enumerate(inside.shape):
        used = np.flatnonzero(np.moveaxis(inside, axis, 0).reshape(size, -1).any(axis=1))
        box.append(slice(None) if size == 1 else slice(int(used[0]), int(used[-1]) + 1))
    return source.cropped(resolve_box("region", tuple(box), layout.shape), ~inside[tuple(box)])


def resolve_box(name: str, index: Any, shape: Shape) -> Region:
    """A slice with a start and a stop for each axis. A number stands for a slice of length 1."""
    parts = list(index) if isinstance(index, tuple) else [index]
    parts += [slice(None)] * (len(shape) - len(parts))
    try:
        ranges = [range(size)[part] for size, part in zip(shape, parts, strict=True)]
    except (IndexError, TypeError, ValueError) as error:
        raise InputError(f"{name} is {index!r:.80}, which does not index shape {shape}") from error
    ranges = [range(each, each + 1) if isinstance(each, int) else each for each in ranges]
    if not all(each and each.step == 1 for each in ranges):
        raise InputError(f"{name} is {index!r:.80}; pass slices that hold pixels and have no step")
    return tuple(slice(each.start, each.stop) for each in ranges)


def resolve_saturation(saturation: Any) -> float | str | None:
    """A level, "auto" or None."""
    if saturation is None or (isinstance(saturation, str) and saturation == "auto"):
        return saturation
    if not isinstance(saturation, Real) or isinstance(saturation, bool) or math.isnan(saturation):
        raise InputError(
            f'saturation is {saturation!r:.60}; pass "auto", a level, or None for none'
        )
    return float(saturation) if math.isfinite(saturation) else None


def resolve_progress(progress: Any) -> Progress:
    """A function to report progress to."""
    if progress is None:
        return lambda stage, done, total: None
    if not callable(progress):
        raise InputError(f"progress is {progress!r:.60}; pass a function of (stage, done, total)")
    return cast(Progress, progress)


def choice(name: str, value: Any, choices: Collection[str]) -> str:
    """`value`, provided that it is one of `choices`."""
    if isinstance(value, str) and value.lower() in choices:
        return value.lower()
    close = difflib.get_close_matches(str(value)[:60], choices, 1)
    guess = f'did you mean "{close[0]}"? ' if close else ""
    raise InputError(f"{name} is {value!r:.60}; {guess}pass one of {', '.join(choices)}")


def switch(name: str, value: Any) -> bool:
    """`value`, provided that it is True or False."""
    if not isinstance(value, bool | np.bool_):
        raise InputError(f"{name} is {value!r:.60}; pass True or False")
    return bool(value)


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


def _spread(name: str, array: Any, layout: Layout) -> Any:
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


def _per_axis(name: str, value: Any, layout: Layout, kind: Any) -> tuple[Any, ...]:
    """One positive number for each axis of `layout.space`, from dataclasses import dataclass
    from numbers in the image's order."""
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


def _is_list_of_psfs(psf: Any) -> bool:
    """Whether this is a PSF for each channel, and not one PSF written as nested lists."""
    return (
        isinstance(psf, list | tuple)
        and len(psf) > 0
        and not any(isinstance(each, Real | list | tuple) for each in psf)
    )


def _resolve_one(psf: Any, source: Source) -> PSF | Request:
    layout = source.layout
    optical = (
        psf.lower() == "widefield"
        if isinstance(psf, str)
        else isinstance(psf, Widefield | Confocal)
    )
    if optical and len(layout.space) == 2 and "Z" in layout.space:
        raise InputError(
            f'a microscope\'s PSF is for YX or ZYX, not for a "{layout.space}" section; '
            'pass psf="anisotropic", or a section of its kernel()'
        )
    if hasattr(psf, "shape"):
        psf = _oriented(psf, layout)
    return resolve_psf(psf, len(layout.space), source.pixel_size)


def _oriented(kernel: Any, layout: Layout) -> Any:
    """A PSF array, whose axes follow the image's, with them in ZYX order."""
    order: Sequence[str] = [letter for letter in layout.axes if letter in layout.space]
    if len(kernel.shape) == 2 and layout.space == SPACE:
        raise InputError(
            f'psf has 2 dimensions but axes "{layout.axes}" has 3 spatial ones; '
            "pass a 3-D PSF, or by_plane=True to restore each plane by itself"
        )
    if len(kernel.shape) != len(order) or "".join(order) == layout.space:
        return kernel
    return np.transpose(kernel, [order.index(letter) for letter in layout.space])
