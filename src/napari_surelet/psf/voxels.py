"""A microscope's PSF as voxels of a given size see it: the kernel, and the power that it passes."""

import math
from collections.abc import Callable
from functools import lru_cache

import numpy as np
from scipy import fft

from napari_surelet.numerics.arrays import Floats
from napari_surelet.numerics.fourier import taper
from napari_surelet.psf.diffraction import Optics
from napari_surelet.psf.model import kernel_shape, normalised
from napari_surelet.psf.parametrization import aliases
from napari_surelet.psf.radial import SAMPLES_PER_PERIOD, cubic_taps, hankel, pixel_means

# In FWHMs, how far a kernel extends along the axis and across it. A widefield PSF has no end, as
# every plane holds the same light; a confocal one ends sooner the smaller its pinhole is.
# At twice this depth, the missing cone leaves dark rims that darken the edges of real nuclei.
WIDEFIELD_REACH = (8.0, 32.0)
CONFOCAL_REACH, REACH_PER_AIRY_UNIT = (3.0, 5.0), (1.0, 3.0)
# In FWHMs, for the focal plane alone. The rings beyond hold 1 % of the light.
PLANE_REACH = 16.0
# In voxels. Finely sampled kernels stop here, so that their tiles stay small, ...
USUAL_LIMIT = (32, 64)
# ... unless that would cut into this many FWHMs.
LEAST_REACH = 3.0
# The table of OTFs: its extent in depths of field, planes in each, and lateral frequencies.
TABLE_DEPTHS, TABLE_PLANES, TABLE_FREQUENCIES = 10, 8, 256


def widths(optics: Optics, voxel: tuple[float, ...]) -> tuple[float, ...]:
    """The optical FWHM in voxels along each of two or three axes."""
    physical = (optics.axial_fwhm, optics.lateral_fwhm, optics.lateral_fwhm)[-len(voxel) :]
    return tuple(width / size for width, size in zip(physical, voxel, strict=True))


def reach(optics: Optics, voxel: tuple[float, ...]) -> tuple[int, ...]:
    """Voxels from the centre of the kernel to its edge, along each axis."""
    sectioned = CONFOCAL_REACH + optics.sections * np.array(REACH_PER_AIRY_UNIT)
    wanted = np.minimum(WIDEFIELD_REACH, sectioned)
    if len(voxel) == 2:
        wanted = np.minimum(wanted, PLANE_REACH)
    direction, fwhm = [0, 1, 1][-len(voxel) :], np.array(widths(optics, voxel))
    limit = np.maximum(np.take(USUAL_LIMIT, direction), LEAST_REACH * fwhm)
    shape = kernel_shape(tuple(np.minimum(wanted[direction] * fwhm, limit)))
    return tuple(size // 2 for size in shape)


@lru_cache(maxsize=4)
def kernel(optics: Optics, voxel: tuple[float, ...], depth: int | None = None) -> Floats:
    """The light that each pixel collects in the focal plane, or in `depth` more to each side."""
    extent, pixel = reach(optics, voxel), voxel[-2:]
    depth = depth or extent[0]
    defocus = voxel[0] * np.arange(-depth, depth + 1.0) if len(voxel) == 3 else np.zeros(1)
    corner = math.hypot(*(np.add(extent[-2:], 0.5) * pixel))
    in_steps = tuple(size / optics.step for size in pixel)
    planes = pixel_means(optics.profiles(defocus, corner), in_steps, extent[-2:])
    return normalised(planes if len(voxel) == 3 else planes[0])


def transfer(frequencies: Floats) -> Callable[[Optics, tuple[float, ...]], Floats]:
    """A function from optics and a voxel size to the squared OTF at `frequencies` in rad/px.

    A widefield OTF ends so abruptly at its missing cone that a stack shows more power there by
    leakage than by transfer. The result includes that leakage, for the depth of stack that the
    lowest axial frequency implies.
    """
    lateral, ring = np.unique(frequencies[-2:].round(9), axis=1, return_inverse=True)
    folded = aliases(lateral)
    pixel = np.sinc(folded / (2 * np.pi)).prod(axis=0)
    axial = abs(frequencies[0]) if len(frequencies) == 3 else np.zeros(len(ring))
    depth = round(2 * np.pi / axial[axial > 0].min()) if axial.any() else 0
    lags = np.arange(max(depth, 1))
    window = _window_autocorrelation(depth)
    waves = np.where(lags, 2, 1) * window * np.cos(np.outer(axial, lags))

    def squared_otf(optics: Optics, voxel: tuple[float, ...]) -> Floats:
        table = _table(optics, bool(depth))
        spacing = _plane_step(optics) / voxel[0]
        half = math.ceil(len(table) // 2 * spacing) if depth else 0
        planes = np.arange(-half, half + 1) / spacing + len(table) // 2
        cycles = np.hypot(folded[0] / voxel[-2], folded[1] / voxel[-1]) / (2 * np.pi)
        columns = _interpolated(table.T, cycles / optics.cutoff * (TABLE_FREQUENCIES - 1))
        otfs = _interpolated(np.einsum("ar,arz->zr", pixel, columns), planes)
        otfs /= _interpolated(table[:, :1], planes).sum()
        size = fft.next_fast_len(len(planes) + len(lags), real=True)
        correlation = fft.irfft(abs(fft.rfft(otfs.T, size)) ** 2, size)[:, : len(lags)]
        return np.asarray(np.maximum(np.einsum("nz,nz->n", correlation[ring], waves), 0))

    return squared_otf


def _window_autocorrelation(depth: int) -> Floats:
    """The autocorrelation of the spectrum's window along an axis of `depth` planes."""
    if not depth:
        return np.ones(1)
    along = taper(depth)
    return np.asarray(np.correlate(along, along, "full")[depth - 1 :] / (along @ along))


def _interpolated(table: Floats, positions: Floats) -> Floats:
    """Rows of `table` interpolated, and held at its first and last."""
    positions = np.clip(positions, 0, len(table) - 1)
    below = positions.astype(np.intp)
    rows = table.take(below[..., None] + np.arange(-1, 3), axis=0, mode="clip")
    return np.asarray(np.einsum("...t,...tz->...z", cubic_taps(positions - below), rows))


def _plane_step(optics: Optics) -> float:
    """A sectioning PSF has twice the axial bandwidth, and needs no more than half the depth."""
    return optics.depth_of_field / TABLE_PLANES / (2 if optics.sections < math.inf else 1)


@lru_cache(maxsize=16)
def _table(optics: Optics, stack: bool) -> Floats:
    """The 2-D OTF of each plane from 0 to the cutoff, fading to nothing in the outermost planes."""
    half = TABLE_DEPTHS * TABLE_PLANES if stack else 0
    planes = np.arange(-half, half + 1.0)
    defocus = planes * _plane_step(optics)
    cone = min(optics.slope, 2) * defocus[-1]
    profiles = optics.profiles(defocus, cone + PLANE_REACH * optics.lateral_fwhm)
    table = hankel(profiles, np.linspace(0, 2 * np.pi / SAMPLES_PER_PERIOD, TABLE_FREQUENCIES))
    table[:, -1] = 0
    fade = np.sin(np.pi / 2 * np.minimum(2 * (1 - abs(planes) / max(half, 1)), 1)) ** 2
    return np.asarray(table * fade[:, None])
