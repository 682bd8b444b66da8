"""The PSFs of a stack in a medium unlike the immersion, whose aberration grows with depth."""

import itertools
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace

import numpy as np

from napari_surelet.errors import InputError, Message
from napari_surelet.estimate.aberration import is_lower
from napari_surelet.estimate.blind import PSFFinding
from napari_surelet.estimate.noises import SampleNoise
from napari_surelet.estimate.patches import Patches
from napari_surelet.numerics.arrays import Floats, Shape
from napari_surelet.psf.microscope import Microscope
from napari_surelet.psf.model import PSF, stacked
from napari_surelet.psf.parametric import changed
from napari_surelet.psf.parametrization import UnknownPSF
from napari_surelet.psf.varying import VaryingPSF, difference, on_grid

# The numbers of depths. The fewest are taken between which the kernels differ by less than the
# first share, and one PSF serves if the ends differ by less than the second.
COUNTS, MOST_STEP, LEAST_CHANGE = (3, 5, 9), 0.2, 0.1
# The stated optics give way to refined ones that lower the risk by this share.
CLEAR_GAIN = 0.15


def with_depth(psf: PSF | None, extent: Shape, towards: bool = False) -> VaryingPSF | None:
    """None unless `psf` is a microscope's, and its stack is deep enough for the change to matter.

    The model's depth is that of the middle plane. If it is 0, the stack begins at the coverslip, or
    ends there if it runs `towards` it. Depths are then negative, so they rise with Z either way.
    """
    if not isinstance(psf, Microscope) or len(extent) < 3 or not (psf.na and psf.pixel_size):
        return None
    if psf._optics.sample == psf._optics.immersion or extent[0] < COUNTS[0]:
        return None
    # Where no focus is left at one end, the optics are not those of this stack.
    with suppress(InputError):
        travel = psf._voxel[0] * (extent[0] - 1) / 2
        half = travel**2 / changed(psf, depth=travel, spherical=0)._optics.focus
        middle = psf.depth or (-half if towards else half)
        places = np.linspace(0, 1, COUNTS[-1])
        if psf.na > psf._optics.sample and not psf.depth:
            # The light beyond the critical angle fades within the first planes.
            places = 1 - places[::-1] ** 2 if towards else places**2
        depths = middle + half * (2 * places - 1)
        depths = np.maximum(depths, 0) if middle > 0 else np.minimum(depths, 0)
        return _gridded([changed(psf, depth=it) for it in depths.tolist()], places, extent)
    return None


def refined_with_depth(
    found: PSFFinding,
    request: UnknownPSF,
    noise: SampleNoise,
    extent: Shape,
    ends: Callable[[], Patches],
) -> PSFFinding | None:
    """The stated optics with their depths, unless the refined ones clearly fit the stack better.

    Files do not say which way a stack runs, and may be wrong about its medium, so both ways are
    tried on a part at each of its `ends`.
    """
    if not isinstance(single := found.psf, Microscope):
        return None
    if single.depth:
        deep = with_depth(single, extent)
        return replace(found, psf=deep) if deep else None
    stated = next((it for it in request.optics if type(it) is type(single)), None)
    if not (ways := [it for way in (False, True) if (it := with_depth(stated, extent, way))]):
        return None
    survey = ends()
    middles = survey.corners[:, 0] + (survey.shape[0] - 1) / 2
    pairs = zip(survey.pixels, middles, strict=True)
    trials = [(noise.trial(single.fwhm, part), z) for part, z in pairs if np.isfinite(part).any()]

    def risk(way: VaryingPSF) -> float:
        depths = [it.depth for it in way.psfs if isinstance(it, Microscope)]
        models = (changed(way.psfs[0], depth=np.interp(z, way.nodes[0], depths)) for _, z in trials)
        return sum(trial.risk(it) for (trial, _), it in zip(trials, models, strict=True))

    best, without = min(ways, key=risk), sum(trial.risk(single) for trial, _ in trials)
    if len(trials) < 2 or is_lower(without, risk(best), CLEAR_GAIN):
        return None
    return replace(found, psf=best, remarks=getattr(stated, "notes", ()))


def _gridded(models: list[Microscope], places: Floats, extent: Shape) -> VaryingPSF | None:
    """`places` are the models' shares of the way through the stack."""
    for count in COUNTS:
        own = models[:: (step := (len(models) - 1) // (count - 1))]
        kernels = stacked([it.kernel() for it in own])
        if difference(kernels[0], kernels[-1]) < LEAST_CHANGE:
            return None
        if max(itertools.starmap(difference, itertools.pairwise(kernels))) < MOST_STEP:
            break
    planes = tuple(((extent[0] - 1) * places[::step]).tolist())
    text = "The sample's index is unlike the immersion's, so the spherical aberration is that of a "
    text += f"depth of {abs(own[0].depth):.3g} µm in the first plane"
    note = Message(f"{text} and of {abs(own[-1].depth):.3g} µm in the last.", "depth-aberration")
    return on_grid((planes, (0.0,), (0.0,)), own, extent, [note])
