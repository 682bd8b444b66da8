"""Simulated scenes with a known truth, for the demo, napari's File menu and the tests."""

from dataclasses import dataclass

import numpy as np
import scipy
from scipy import ndimage

from napari_surelet.numerics.arrays import Floats, Pixels, Shape
from napari_surelet.numerics.fourier import FWHM_PER_SIGMA
from napari_surelet.psf.widefield import Widefield

SIDE = 512
# Scenes extend this far past the field of view, so that light enters from outside.
MARGIN = 32
CANVAS = SIDE + 2 * MARGIN
# The canvas of a stack, which has four planes more than its field of view at each end.
VOLUME = (40, 192 + 2 * MARGIN, 192 + 2 * MARGIN)
# In electrons; typical of a CCD read out slowly.
READ_NOISE = 5.0


@dataclass(frozen=True)
class Scene:
    """A simulated exposure, in electrons, and what a perfect instrument would have recorded."""

    name: str
    observed: Pixels
    truth: Pixels
    fwhm: float
    """Width of the blur along Y and X, in pixels."""
    pixel_size: float
    unit: str
    z_step: float | None = None
    """For a stack, whose axes are ZYX."""


def filaments(seed: int = 0) -> Scene:
    """Fluorescent filaments and vesicles, under a 100x objective with 6.5 µm camera pixels."""
    rng = np.random.default_rng(seed)
    count, steps, step_length = 70, 1600, 0.25
    bends = ndimage.gaussian_filter1d(rng.normal(0, 0.02, (count, steps)), 40)
    headings = rng.uniform(0, 2 * np.pi, (count, 1)) + bends.cumsum(axis=1)
    paths = step_length * np.array([np.sin(headings), np.cos(headings)]).cumsum(axis=2)
    paths += rng.uniform(0, CANVAS, (2, count, 1)) - paths.mean(axis=2, keepdims=True)
    strands = _points(paths.reshape(2, -1), np.repeat(rng.uniform(200, 600, count), steps))
    vesicles = _points(rng.uniform(0, CANVAS, (2, 150)), rng.uniform(6e3, 14e3, 150))
    return _expose("filaments", 200 + strands + vesicles, rng, 5.0, 0.065, "µm")


def star_field(seed: int = 0) -> Scene:
    """A spiral galaxy among stars, in 1.1 arcsecond seeing."""
    rng = np.random.default_rng(seed)
    y, x = np.indices((CANVAS, CANVAS)) - CANVAS / 2
    inclination = 0.7
    radius = np.hypot(y / inclination, x) + 1
    arms = (0.5 + 0.5 * np.cos(2 * np.arctan2(y / inclination, x) - 6 * np.log(radius))) ** 3
    disc = np.exp(-radius / 70) * (0.25 + arms * np.tanh(radius / 30))
    galaxy = 1500 * disc + 2500 * np.exp(-radius / 10)
    sites = rng.choice(disc.size, 500, p=disc.ravel() / disc.sum())
    clusters = np.array(np.unravel_index(sites, disc.shape)) + rng.uniform(-0.5, 0.5, (2, 500))
    positions = np.hstack([clusters, rng.uniform(0, CANVAS, (2, 700))])
    # Faint stars outnumber bright ones.
    fluxes = np.minimum(2500 * (1 + rng.pareto(1.2, positions.shape[1])), 8e4)
    light = 400 + galaxy + _points(positions, fluxes)
    return _expose("star field", light, rng, 4.4, 0.25, "arcsec")


def nebula(seed: int = 0) -> Scene:
    """Stars in front of the wisps of an emission nebula, in 1.1 arcsecond seeing."""
    rng = np.random.default_rng(seed)

    def field(sigma: float) -> Floats:
        smooth = ndimage.gaussian_filter(rng.normal(size=(CANVAS, CANVAS)), sigma)
        return np.asarray(smooth / smooth.std())

    places = np.indices((CANVAS, CANVAS)) - CANVAS / 2
    glow = np.exp(0.4 * field(25) - (np.hypot(*places) / 170) ** 2)
    # Sheets of gas, seen edge on where a turbulent field crosses zero.
    sheets = (field(sigma) + 0.06 * field(sigma / 4) for sigma in (14, 20, 28))
    wisps = sum(np.exp(0.7 * field(10) - abs(sheet) / 0.04) for sheet in sheets)
    fluxes = np.minimum(6000 * (1 + rng.pareto(1.0, 1100)), 4e5)
    stars = _points(rng.uniform(0, CANVAS, (2, len(fluxes))), fluxes)
    return _expose("nebula", 400 + 800 * glow * (1 + wisps) + stars, rng, 4.4, 0.25, "arcsec")


def widefield_stack(seed: int = 0) -> Scene:
    """A cell's nuclear envelope, microtubules and vesicles, under a widefield oil objective."""
    rng, voxel = np.random.default_rng(seed), np.array([0.2, 0.08, 0.08])
    middle, count, steps = np.array(VOLUME)[:, None] / 2, 45, 700

    def placed(micrometres: Floats, fluxes: Floats) -> Floats:
        return _points(middle + micrometres / voxel[:, None], fluxes, VOLUME)

    around = rng.normal(size=(3, 200_000))
    around *= np.array([[1.9], [2.6], [3.3]]) / np.linalg.norm(around, axis=0)
    headings = rng.normal(size=(3, count, 1)) + 0.025 * rng.normal(size=(3, count, steps)).cumsum(2)
    headings[0] *= 0.3
    paths = (0.02 * headings / np.linalg.norm(headings, axis=0)).cumsum(axis=2)
    paths = (paths + 1.05 * around[:, :count, None]).reshape(3, -1)
    outside = np.linalg.norm(paths / abs(around).max(axis=1, keepdims=True), axis=0) > 1
    vesicles = rng.uniform(-1, 1, (3, 120)) * [[2.8], [8], [8]]
    light = placed(around, np.full(around.shape[1], 1500.0)) + placed(paths, 12e3 * outside)
    light += placed(vesicles, rng.uniform(2e5, 5e5, 120))
    psf = Widefield(1.4, 0.52, pixel_size=voxel.tolist(), reach=VOLUME[0] - 1)
    view = np.s_[4:-4, MARGIN:-MARGIN, MARGIN:-MARGIN]
    blurred = scipy.signal.fftconvolve(light, psf.kernel(), "same")[view].clip(0) + 20
    observed = (rng.poisson(blurred) + rng.normal(0, 2, blurred.shape)).astype(np.float32)
    truth = (light[view] + 20).astype(np.float32)
    return Scene("cell", observed, truth, psf.fwhm[-1], 0.08, "µm", 0.2)


def _points(positions: Floats, fluxes: Floats, shape: Shape = (CANVAS, CANVAS)) -> Floats:
    """Point sources, each shared between its nearest pixels so that its centroid is kept."""
    canvas = np.zeros(shape)
    inside = ((positions >= 0) & (positions < np.subtract(shape, 1)[:, None])).all(axis=0)
    corner, fraction = np.divmod(positions[:, inside], 1)
    for offset in np.ndindex((2,) * len(shape)):
        shift = np.array(offset)[:, None]
        share = np.where(shift, fraction, 1 - fraction).prod(axis=0)
        np.add.at(canvas, tuple(corner.astype(int) + shift), share * fluxes[inside])
    return canvas


def _expose(
    name: str, light: Floats, rng: np.random.Generator, fwhm: float, pixel_size: float, unit: str
) -> Scene:
    view = np.s_[MARGIN:-MARGIN, MARGIN:-MARGIN]
    blurred = ndimage.gaussian_filter(light, fwhm / FWHM_PER_SIGMA, truncate=6)[view]
    observed = rng.poisson(blurred) + rng.normal(0, READ_NOISE, blurred.shape)
    truth = light[view].astype(np.float32)
    return Scene(name, observed.astype(np.float32), truth, fwhm, pixel_size, unit)
