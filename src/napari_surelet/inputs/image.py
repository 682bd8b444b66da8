"""An image with its axes, its mask, its variance map and its pixel size."""

import math
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np

from napari_surelet.errors import Fault
from napari_surelet.metadata.axes import (
    SPACE,
    ambiguous,
    checked_axes,
    in_zyx_order,
    named_axes,
    restored_axes,
)
from napari_surelet.metadata.units import MICROMETRE, physical
from napari_surelet.numerics.arrays import as_array
from napari_surelet.options import Options
from napari_surelet.tiling import ImageSource, Layout


def resolve_image(image: Any, options: Options, space: str = "") -> ImageSource:
    """The image with its axes and maps. `space` is what an earlier fit restored together."""
    contents, axes = unpacked(image), options["axes"]
    image, axes = checked_array("image", contents.pixels), axes or contents.axes
    psf_ndim = len(space) or psf_dimensions(options["psf"])
    by_plane = "Z" not in space if space else options["by_plane"]
    shape = tuple(image.shape)
    if 0 in shape or not shape:
        raise Fault.NO_PIXELS(
            f"image has shape {shape} and so no pixels; pass an array that has some"
        )
    if axes is None and len(shape) > 2 and not len(shape) == psf_ndim == 3:
        raise ambiguous(shape)
    axes = checked_axes(axes or SPACE[-len(shape) :], shape)
    # A fit in 3-D serves a stack of any depth, even one plane.
    if space != in_zyx_order(axes):
        space = in_zyx_order(restored_axes(dict(zip(axes, shape, strict=True)), by_plane))
    layout = Layout(axes, shape, space)
    mask, own = (like_image("mask", each, layout) for each in (options["mask"], contents.mask))
    if own is not None:
        mask = own if mask is None else (own != 0) | (mask != 0)
    variance = options["variance"]
    if variance is None and isinstance(options.get("noise", "auto"), str):
        variance = contents.variance
    maps, sizes = [mask, like_image("variance", variance, layout)], None
    steps = [contents.steps[axes.index(letter)] for letter in space if contents.steps]
    if steps and all(steps):
        sizes = tuple(filter(None, steps))
    if options["pixel_size"] is not None:
        sizes = tuple(map(float, per_axis("pixel_size", options["pixel_size"], layout)))
    return ImageSource.of([image, *maps], layout, sizes)


def resolve_alike(
    image: Any, options: Options, axes: str, space: str, channels: int
) -> ImageSource:
    """An image laid out as that of an earlier fit, provided that the two are alike."""
    if options["axes"] is None and axes and len(getattr(image, "shape", ())) == len(axes):
        options = {**options, "axes": axes}
    source = resolve_image(image, options, space)
    if (own := (source.layout.channels, source.layout.space)) != (channels, space):
        fit, has = (
            f'{count} channel(s) of "{letters}"' for count, letters in ((channels, space), own)
        )
        text = "the fit was to {fit} but the image has {has}; check {axes}, or fit anew"
        raise Fault.MISMATCH.naming(text, fit=fit, has=has)
    return source


def check_suited(options: Options, layout: Layout) -> None:
    """Refuse an option that the image gives nothing to work on."""
    text = (
        '{{{}}} needs {}, and the image has the axes "{{letters}}"; check {{axes}}, or leave it out'
    )
    for name, need, met in (
        ("remove_haze", "planes", layout.space.endswith("YX")),
        ("across_time", "a time axis", "T" in layout.axes),
    ):
        if options[name] and not met:
            raise Fault.MISMATCH.naming(text.format(name, need), letters=layout.axes)
    if options["align_channels"] is not False and options["color_filter"] == "bayer":
        text = "{align_channels} cannot move the pixels of a raw Bayer frame; debayer it first"
        raise Fault.CONFLICT.naming(text)


def checked_array(name: str, array: Any) -> Any:
    """`array` as it is if it can be sliced lazily, else as a numpy array."""
    if not all(hasattr(array, need) for need in ("shape", "dtype", "chunks")):
        array = array if np.ma.isMaskedArray(array) else as_array(name, array)
    if array.dtype.kind not in "biuf":
        advice = "abs() or .real of it" if array.dtype.kind == "c" else "an array of real numbers"
        raise Fault.INVALID(f"{name} has the type {array.dtype}; pass {advice}")
    if any(math.isnan(size) for size in array.shape):
        raise Fault.INVALID(
            f"{name} has chunks of unknown size; call its compute_chunk_sizes() first"
        )
    return array


def like_image(name: str, array: Any, layout: Layout) -> Any:
    """`array` with as many axes as the image: it has the image's, its spatial ones, or its YX."""
    if array is None:
        return None
    array = checked_array(name, array)
    for letters in (layout.axes, SPACE, "YX"):
        shape = tuple(n for n, a in zip(layout.shape, layout.axes, strict=True) if a in letters)
        if len(array.shape) == len(shape) and all(
            own in (1, size) for own, size in zip(array.shape, shape, strict=True)
        ):
            index = tuple(slice(None) if letter in letters else None for letter in layout.axes)
            if None not in index:
                return array
            return (array if hasattr(array, "reshape") else np.asarray(array))[index]
    raise Fault.MISMATCH(
        f"{name} has shape {tuple(array.shape)} but the image has {layout.shape}; pass one of the "
        "image's shape, or of one plane or stack"
    )


def per_axis(name: str, value: Any, layout: Layout) -> tuple[Any, ...]:
    """A number for each axis of `layout.space`, from one number or several in the image's order."""
    values = value if isinstance(value, tuple) else (value,) * len(layout.space)
    for letters in (layout.space, SPACE):
        order = [letter for letter in layout.axes if letter in letters]
        if len(order) == len(values):
            return tuple(values[order.index(letter)] for letter in layout.space)
    text = f'{{{name}}} has {len(values)} values but the spatial axes are "{layout.space}"'
    raise Fault.MISMATCH.naming(f"{text}; pass one value, or one for each")


def psf_dimensions(psf: Any) -> int | None:
    """The number of axes of a PSF that fixes it."""
    if is_list_of_psfs(psf):
        return psf_dimensions(psf[0])
    array = getattr(psf, "array", psf)
    if isinstance(array, list | tuple):
        return 1 + (psf_dimensions(array[0]) or 0) if array else None
    if hasattr(array, "shape"):
        return len(array.shape)
    widths = vars(psf).get("fwhm") if hasattr(psf, "__dict__") else None
    return len(widths) if type(widths) is tuple else None


def is_list_of_psfs(psf: Any) -> bool:
    """Whether this is a PSF for each channel, and not one PSF written as nested lists."""
    listed = isinstance(psf, list | tuple) and len(psf) > 0
    return listed and not any(isinstance(each, Real | list | tuple) for each in psf)


@dataclass(frozen=True)
class ContainerContents:
    """The pixels of an image, and what came with them. Steps are by the index of their axis."""

    pixels: Any
    axes: str | None = None
    steps: tuple[float | None, ...] = ()
    mask: Any = None
    variance: Any = None


def unpacked(image: Any) -> ContainerContents:
    """The contents of a `DataArray`, an `NDData` such as `CCDData`, a `Masked` or an array.

    Of an `io.Image` only the pixels are taken, since `stated_options` reads the rest.
    """
    if hasattr(image, "named_axes"):
        return ContainerContents(image.data)
    if hasattr(image, "dims") and hasattr(image, "coords"):
        steps = tuple(_step(image.coords[n]) if n in image.coords else None for n in image.dims)
        return ContainerContents(image.data, named_axes(image.dims), steps)
    if hasattr(image, "uncertainty") and hasattr(image, "mask"):
        return ContainerContents(image.data, mask=image.mask, variance=_variance(image.uncertainty))
    if hasattr(image, "unmasked"):
        return ContainerContents(np.asarray(image.unmasked), mask=image.mask)
    return ContainerContents(image)


def _step(coordinate: Any) -> float | None:
    """The even spacing of a coordinate. Plain indices have none."""
    values, unit = coordinate.values, str(coordinate.attrs.get("units", "")).strip()
    one = physical(1, unit or MICROMETRE)
    if values.dtype.kind not in "iuf" or len(values) < 2 or not one:
        return None
    steps = np.diff(values.astype(np.float64))
    step = abs(float(steps.mean()))
    if not step or not np.allclose(steps, steps.mean(), rtol=0.02, atol=0):
        return None
    return None if step == 1 and not unit else step * one[0]


def _variance(uncertainty: Any) -> Any:
    if uncertainty is None:
        return None
    powers = {"std": 2, "var": 1, "ivar": -1}
    if uncertainty.uncertainty_type not in powers:
        raise Fault.INVALID(
            f"the image's uncertainty is of the type {uncertainty.uncertainty_type!r:.40}; make it "
            "a StdDevUncertainty, VarianceUncertainty or InverseVariance, or pass image.data"
        )
    power, unit = powers[uncertainty.uncertainty_type], uncertainty.parent_nddata.unit
    with np.errstate(divide="ignore"):
        variance = np.asarray(uncertainty.array, np.float64) ** power
    if unit is not None and uncertainty.unit is not None:
        variance *= (uncertainty.unit**power).to(unit**2)
    return variance
