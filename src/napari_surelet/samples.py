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
# The field of view, and the middle quarter of it with a margin.
VIEW, QUARTER = (slice(MARGIN, -MARGIN),) * 2, (slice(SIDE // 4, -SIDE // 4),) * 2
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
    """For a stack."""
    axes: str = "YX"


def filaments(seed: int = 0) -> Scene:
    """Fluorescent filaments and vesicles, under a 100x objective with 6.5 µm camera pixels."""
    rng = np.random.default_rng(seed)
    strands = _points(*_strands(rng, 70))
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
    return _expose("nebula", 400 + _nebula(rng), rng, 4.4, 0.25, "arcsec")


def night(seed: int = 0) -> Scene:
    """Twelve short exposures of a nebula, in seeing of 0.7 to 1.4 arcseconds.

    The field drifts and turns, and the last four follow a meridian flip. All have cosmic rays,
    a satellite crosses the first, and the seventh is cloudy. The truth is that of the first.
    """
    rng, side, frames = np.random.default_rng(seed), 384, []
    light, grid = _nebula(rng) / 12, np.indices((side, side)) - (side - 1) / 2
    widths = rng.permutation(np.geomspace(2.8, 5.6, 12))
    for number, fwhm in enumerate(widths):
        angle, clarity = np.radians(0.3 * number + 180 * (number > 7)), rng.uniform(0.8, 1)
        turn = [[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]]
        middle = (CANVAS - 1) / 2 + (number > 0) * rng.uniform(-12, 12, (2, 1, 1))
        blurred = ndimage.gaussian_filter(light, fwhm / FWHM_PER_SIGMA, truncate=6)
        frame = ndimage.map_coordinates(blurred, middle + np.tensordot(turn, grid, 1)).clip(0)
        frame *= {0: 1, 6: 0.1}.get(number, clarity)
        frame += 150 * np.exp(-((grid[0] - 0.6 * grid[1] + 40) ** 2) / 4) * (number == 0)
        frame[tuple(rng.integers(0, side, (2, 40)))] += rng.uniform(300, 3000, 40)
        frames.append(_counted(rng, frame + 150 + 10 * number))
    view = (slice((CANVAS - side) // 2, (CANVAS + side) // 2),) * 2
    truth = (light[view] + 150).astype(np.float32)
    return Scene("night", np.array(frames), truth, widths[0], 0.25, "arcsec", axes="TYX")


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
    observed = _counted(rng, blurred, 2)
    truth = (light[view] + 20).astype(np.float32)
    return Scene("cell", observed, truth, psf.fwhm[-1], 0.08, "µm", 0.2, "ZYX")


def hazy_plane(seed: int = 0) -> Scene:
    """One widefield plane of a thick tissue. Its truth is the one layer that is in focus."""
    rng, places = np.random.default_rng(seed), np.indices((CANVAS, CANVAS))
    psf = Widefield(1.2, 0.52, pixel_size=(0.6, 0.08, 0.08), reach=8)
    kernel, layers = psf.kernel(), []
    for _ in range(9):
        layer = _points(*_strands(rng, 9)) / 2
        for y, x in rng.uniform(0, CANVAS, (4, 2)):
            radius = np.hypot((places[0] - y) * rng.uniform(1, 1.4), places[1] - x)
            layer += rng.uniform(150, 300) * np.clip(rng.uniform(30, 42) - radius, 0, 1)
        layers.append(layer)
    planes = kernel[[8, 0, 2, 4, 5, 11, 12, 14, 16]]
    planes /= planes.sum(axis=(1, 2), keepdims=True)
    blurred = scipy.signal.fftconvolve(layers, planes, "same", axes=(1, 2)).sum(axis=0)
    observed, truth = _counted(rng, blurred[VIEW] + 50), layers[0][VIEW].astype(np.float32)
    return Scene("hazy plane", observed, truth, psf.fwhm[-1], 0.08, "µm")


def time_lapse(seed: int = 0) -> Scene:
    """Dim filaments that drift and sway, among fast vesicles. One spot flashes in frame 10."""
    rng, fwhm, frames = np.random.default_rng(seed), 3.5, []
    strands, fluxes = _strands(rng, 80)
    vesicles, speeds = rng.uniform(0, CANVAS, (2, 120)), rng.normal(0, 4, (2, 120))
    for time in range(20):
        sway = 3 * np.sin(strands[::-1] / 45 + time / 4) + 0.3 * time
        light = 10 + _points(strands + sway, fluxes / 20)
        light += _points(vesicles + time * speeds, np.full(120, 900.0))
        light[CANVAS // 2, CANVAS // 2] += 2500 * (time == 10)
        frames.append(light[QUARTER])
    truth, middle = np.array(frames, np.float32), np.s_[:, MARGIN:-MARGIN, MARGIN:-MARGIN]
    blurred = ndimage.gaussian_filter(truth, fwhm / FWHM_PER_SIGMA, truncate=6, axes=(1, 2))
    observed = _counted(rng, blurred[middle], 1.5)
    return Scene("time lapse", observed, truth[middle], fwhm, 0.08, "µm", axes="TYX")


def two_colour_beads(seed: int = 0) -> Scene:
    """Beads in two channels. The second is shifted by (1.8, -1.1) px and magnified by 1.005."""
    rng, fwhm, middle = np.random.default_rng(seed), 3.5, (CANVAS - 1) / 2
    beads, fluxes = rng.uniform(0, CANVAS, (2, 300)), rng.uniform(2e4, 5e4, 300)
    moved = middle + 1.005 * (beads - middle) + [[1.8], [-1.1]]
    light = 100 + np.array([_points(beads, fluxes), _points(moved, 0.7 * fluxes)])
    blurred = ndimage.gaussian_filter(light, fwhm / FWHM_PER_SIGMA, truncate=6, axes=(1, 2))
    truth = 100 + np.array([_points(beads, share * fluxes)[VIEW] for share in (1, 0.7)], np.float32)
    return Scene("beads", _counted(rng, blurred[:, *VIEW]), truth, fwhm, 0.08, "µm", axes="CYX")


def _nebula(rng: np.random.Generator) -> Floats:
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
    return np.asarray(800 * glow * (1 + wisps) + stars)


def _strands(rng: np.random.Generator, count: int) -> tuple[Floats, Floats]:
    """The positions and the fluxes of the points that make up some filaments."""
    steps, step_length = 1600, 0.25
    bends = ndimage.gaussian_filter1d(rng.normal(0, 0.02, (count, steps)), 40)
    headings = rng.uniform(0, 2 * np.pi, (count, 1)) + bends.cumsum(axis=1)
    paths = step_length * np.array([np.sin(headings), np.cos(headings)]).cumsum(axis=2)
    paths += rng.uniform(0, CANVAS, (2, count, 1)) - paths.mean(axis=2, keepdims=True)
    return paths.reshape(2, -1), np.repeat(rng.uniform(200, 600, count), steps)


def _counted(rng: np.random.Generator, light: Floats, read_noise: float = READ_NOISE) -> Pixels:
    return (rng.poisson(light) + rng.normal(0, read_noise, light.shape)).astype(np.float32)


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
    blurred = ndimage.gaussian_filter(light, fwhm / FWHM_PER_SIGMA, truncate=6)[VIEW]
    truth = light[VIEW].astype(np.float32)
    return Scene(name, _counted(rng, blurred), truth, fwhm, pixel_size, unit)
