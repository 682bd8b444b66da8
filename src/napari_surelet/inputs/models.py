"""The PSF and the noise of each channel of an image, and the pixels of an image of a PSF."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, cast

import numpy as np

from napari_surelet.errors import Fault, invalid
from napari_surelet.inputs.image import is_list_of_psfs, psf_dimensions
from napari_surelet.metadata.axes import SPACE
from napari_surelet.noise import Noise
from napari_surelet.psf.families import FAMILIES, AutoWithOptics, family_name, resolve_psf
from napari_surelet.psf.measured import Measured
from napari_surelet.psf.model import PSF, normalised
from napari_surelet.psf.parametric import changed
from napari_surelet.psf.parametrization import UnknownPSF
from napari_surelet.tiling import ImageSource, Layout

# Beads are found in memory: 2 GiB as float32.
MOST_BEAD_PIXELS = 2**29


def resolve_psfs(psf: Any, source: ImageSource) -> list[PSF | UnknownPSF]:
    """A PSF, known or not, for each channel."""
    layout = source.layout
    if not is_list_of_psfs(psf):
        return [_resolve_one(psf, source)] * layout.channels
    if len(psf) != layout.channels:
        raise Fault.MISMATCH(
            f"psf lists {len(psf)} PSFs but the image has {layout.channels} channels; "
            "pass one PSF, or one for each channel"
        )
    return [_resolve_one(each, source) for each in psf]


def _resolve_one(psf: Any, source: ImageSource) -> PSF | UnknownPSF:
    layout = source.layout
    family = FAMILIES.get(psf.lower() if isinstance(psf, str) else family_name(psf))
    if family and family.is_microscope and len(layout.space) == 2 and "Z" in layout.space:
        raise Fault.MISMATCH.naming(
            f'a microscope\'s PSF is for YX or ZYX, not for a "{layout.space}" section; pass '
            '{psf="anisotropic"}, or a section of its kernel()'
        )
    if isinstance(psf, AutoWithOptics) and layout.space not in (SPACE, SPACE[1:]):
        psf = "auto"
    if hasattr(psf, "shape"):
        psf = _oriented(psf, layout)
    one_plane = dict(zip(layout.axes, layout.shape, strict=True)).get("Z") == 1
    if one_plane and psf_dimensions(psf) == len(layout.space) + 1:
        psf = _in_focus(cast(PSF, resolve_psf(psf, len(layout.space) + 1)))
    return resolve_psf(psf, len(layout.space), source.pixel_size)


def _in_focus(psf: PSF) -> PSF:
    """The PSF's own plane, for a stack that has no other."""
    if not isinstance(psf, Measured):
        return changed(psf, fwhm=psf.fwhm[1:])
    plane, sizes = psf.array[len(psf.array) // 2], psf.pixel_size and psf.pixel_size[1:]
    return Measured.from_kernel(normalised(plane), sizes, psf.notes)


def _oriented(kernel: Any, layout: Layout) -> Any:
    """A PSF array, whose axes follow the image's, with them in ZYX order."""
    space = SPACE if len(kernel.shape) == len(SPACE) else layout.space
    order: Sequence[str] = [letter for letter in layout.axes if letter in space]
    if len(kernel.shape) == 2 and layout.space == SPACE:
        raise Fault.MISMATCH.naming(
            f'psf has 2 dimensions but axes "{layout.axes}" has 3 spatial ones; pass a 3-D PSF, or'
            " {by_plane=True} to restore each plane by itself"
        )
    if len(kernel.shape) != len(order) or "".join(order) == space:
        return kernel
    return np.transpose(kernel, [order.index(letter) for letter in space])


def resolve_noises(noise: Any, source: ImageSource) -> list[Noise | None]:
    """The noise of each channel, or None where it is to be estimated."""
    count, space = source.layout.channels, source.layout.space
    noises = list(noise) if isinstance(noise, list | tuple) else [noise] * count
    known = [each for each in noises if not (isinstance(each, str) and each == "auto")]
    if len(noises) != count or not all(isinstance(each, Noise) for each in known):
        models = '"auto", Noise(sigma, gain, offset) or a list with one for each channel'
        raise invalid("noise", noise, f"{models}. A map of variances goes in variance=")
    if known and source.arrays[2] is not None:
        raise Fault.CONFLICT("both noise and variance are given; pass one of them")
    if (axes := max((np.ndim(each.spectrum) for each in known), default=0)) > len(space):
        text = f'the spectrum of the noise has {axes} axes but "{space}" has {len(space)}'
        raise Fault.MISMATCH(f"{text}; pass one along those axes")
    return [each if isinstance(each, Noise) else None for each in noises]


def plane_or_stack(pixels: Any, axes: str, space: str, place: Mapping[str, int]) -> Any:
    """The pixels along `space`, in that order, at `place` on the other axes or else at 0."""
    own = [axis for axis in axes if axis in space]
    index = tuple(slice(None) if axis in space else place.get(axis, 0) for axis in axes)
    shape = [size for axis, size in zip(axes, pixels.shape, strict=True) if axis in space]
    if math.prod(shape) > MOST_BEAD_PIXELS:
        raise Fault.OVER_LIMIT(
            f"a PSF is sought in at most {MOST_BEAD_PIXELS:,} pixels; crop the image"
        )
    return np.asarray(pixels[index]).transpose([own.index(axis) for axis in space])


def check_suits(channels: tuple[int, int], units: tuple[str | None, str | None]) -> None:
    """Refuse an image of the PSF that cannot serve. Each pair is for it and for the blurred one."""
    if channels[0] not in (1, channels[1]):
        raise Fault.MISMATCH(
            f"the PSF's image has {channels[0]} channels and the blurred one has {channels[1]}; "
            "choose one with a single channel, or with as many"
        )
    if all(units) and units[0] != units[1]:
        raise Fault.MISMATCH(
            f"the PSF's pixels are in {units[0]} and the image's in {units[1]}; "
            "choose a PSF from the same instrument"
        )
