"""The PSF of each channel of an image."""

from collections.abc import Sequence
from numbers import Real
from typing import Any

import numpy as np

from napari_surelet.errors import InputError
from napari_surelet.psf.confocal import Confocal
from napari_surelet.psf.families import resolve_psf
from napari_surelet.psf.model import PSF
from napari_surelet.psf.parametrization import UnknownPSF
from napari_surelet.psf.widefield import Widefield
from napari_surelet.tiling import ImageSource, Layout
from napari_surelet.tiling.layout import SPACE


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


def resolve_psfs(psf: Any, source: ImageSource) -> list[PSF | UnknownPSF]:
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


def _is_list_of_psfs(psf: Any) -> bool:
    """Whether this is a PSF for each channel, and not one PSF written as nested lists."""
    return (
        isinstance(psf, list | tuple)
        and len(psf) > 0
        and not any(isinstance(each, Real | list | tuple) for each in psf)
    )


def _resolve_one(psf: Any, source: ImageSource) -> PSF | UnknownPSF:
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
