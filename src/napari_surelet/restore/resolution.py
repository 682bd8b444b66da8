"""The last step of a restoration: the scene as a Gaussian PSF of a stated width shows it."""

from collections.abc import Sequence

import numpy as np

from napari_surelet import fourier
from napari_surelet.arrays import Pixels, Region, Response, Shape, shifted_region, within
from napari_surelet.psf.gaussian import FWHM_PER_SIGMA
from napari_surelet.psf.model import PSF
from napari_surelet.psf.varying import local_psfs
from napari_surelet.restore import gaussian
from napari_surelet.restore.tile import Padding

# Pixels undersample a Gaussian of a smaller FWHM.
SAMPLED = 1.5
# The share of the field that is sharper than the PSF which sets the resolution.
SOFTER = 0.8
# In deviations of a Gaussian's response: the limit of the frequencies that bins sample.
MOST_UNDONE = 1.8


def automatic(psf: PSF, share: float, reliable: bool) -> tuple[float, ...]:
    """A `share` of the PSF's widths, as far as pixels sample it. A share of 0 stays 0.

    A doubtful PSF is sharpened half as far. One that varies counts with its softer parts.
    """
    if not share:
        return (0.0,) * len(psf.fwhm)
    share = share if reliable else (1 + share) / 2
    widths = np.quantile([each.fwhm for each in local_psfs(psf)], SOFTER, axis=0)
    return tuple(float(min(width, max(share * width, SAMPLED))) for width in widths)


def undone(spectrum: Response, shape: Shape, widths: Sequence[float]) -> Response:
    """Take a Gaussian blur out of a spectrum, which is overwritten, as far as bins sample it."""
    for width, omega in zip(widths, fourier.frequencies(shape), strict=True):
        spectrum *= np.exp(np.minimum(width * abs(omega) / FWHM_PER_SIGMA, MOST_UNDONE) ** 2 / 2)
    return spectrum


def reach(widths: Sequence[float]) -> Shape:
    """How many pixels `at_resolution` needs around a core."""
    return tuple(map(gaussian.reach, widths))


def needed(padding: Padding, widths: Sequence[float], beyond: bool) -> Region:
    """The part of a tile's array that its core is smoothed from, perhaps `beyond` the image."""
    margins = reach(widths)
    if beyond:
        sides = zip(padding.core, margins, strict=True)
        return tuple(slice(core.start - more, core.stop + more) for core, more in sides)
    wide = padding.widened(margins)[0].core
    axes = zip(wide, padding.core, margins, padding.wraps, padding.shape, strict=True)
    return tuple(
        slice(0, size) if wraps and not margin <= core.start <= core.stop <= size - margin else part
        for part, core, margin, wraps, size in axes
    )


def at_resolution(
    pixels: Pixels, part: Region, padding: Padding, widths: Sequence[float]
) -> Pixels:
    """A tile's core, from the `needed` part. Light that would leave that is mirrored."""
    core = within(padding.core, part)
    if not any(widths):
        return pixels[core]
    for axis, (margin, wraps) in enumerate(zip(reach(widths), padding.wraps, strict=True)):
        own, sides = core[axis], [(0, 0)] * pixels.ndim
        sides[axis] = max(margin - own.start, 0), max(own.stop + margin - pixels.shape[axis], 0)
        if any(sides[axis]):
            pixels = np.pad(pixels, sides, "wrap" if wraps else "symmetric")
            core = shifted_region(core, [before for before, _ in sides])
    return gaussian.smoothed(np.ascontiguousarray(pixels), widths)[core]
