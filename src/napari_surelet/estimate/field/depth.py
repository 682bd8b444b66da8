"""The PSFs of a stack in a medium unlike the immersion, whose aberration grows with depth."""

import itertools
from contextlib import suppress

import numpy as np

from napari_surelet.arrays import Shape
from napari_surelet.errors import InputError, Message
from napari_surelet.psf.microscope import Microscope
from napari_surelet.psf.model import PSF, stacked
from napari_surelet.psf.parametric import changed
from napari_surelet.psf.varying import VaryingPSF, difference

# The numbers of depths. The fewest are taken between which the kernels differ by less than the
# first share, and one PSF serves if the ends differ by less than the second.
COUNTS, MOST_STEP, LEAST_CHANGE = (3, 5, 9), 0.2, 0.1


def with_depth(psf: PSF, extent: Shape, refined: bool) -> VaryingPSF | None:
    """None unless `psf` is a microscope's, and its stack is deep enough for the change to matter.

    A stack that runs towards the coverslip has negative depths, so they rise with Z either way.
    The aberration of a `refined` PSF holds for the middle, wherever the coverslip may be.
    """
    if not isinstance(psf, Microscope) or len(extent) < 3 or not (psf.na and psf.pixel_size):
        return None
    if psf._optics.sample == psf._optics.immersion or extent[0] < COUNTS[0]:
        return None
    # Where no focus is left at one end, the optics are not those of this stack.
    with suppress(InputError):
        travel = psf.pixel_size[0] * (extent[0] - 1) / 2
        half = travel**2 / changed(psf, depth=travel, spherical=0)._optics.focus
        middle = psf.depth if psf.depth or refined else half
        depths = middle + np.linspace(-half, half, COUNTS[-1])
        if not refined:
            depths = np.maximum(depths, 0) if middle > 0 else np.minimum(depths, 0)
        return _gridded([changed(psf, depth=it) for it in depths.tolist()], extent)
    return None


def _gridded(models: list[Microscope], extent: Shape) -> VaryingPSF | None:
    for count in COUNTS:
        own = models[:: (len(models) - 1) // (count - 1)]
        kernels = stacked([it.kernel() for it in own])
        if difference(kernels[0], kernels[-1]) < LEAST_CHANGE:
            return None
        if max(itertools.starmap(difference, itertools.pairwise(kernels))) < MOST_STEP:
            break
    planes = tuple(np.linspace(0, extent[0] - 1, len(own)).tolist())
    text = "The sample's index is unlike the immersion's, so the spherical aberration was taken to "
    text += f"be that of a depth of {own[0].depth:.3g} µm in the first plane"
    note = Message(f"{text} and of {own[-1].depth:.3g} µm in the last.", "depth-aberration")
    return VaryingPSF._on((planes, (0.0,), (0.0,)), own, extent, [note])
