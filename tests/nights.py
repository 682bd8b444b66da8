"""Frames of one field, drawn from formulas at known places, seeing, brightness and sky."""

from dataclasses import dataclass

import numpy as np
from astropy.io import fits
from astropy.wcs import WCS

SIDE, SKY = 128, 200.0
MIDDLE = (SIDE - 1) / 2


@dataclass(frozen=True)
class Shot:
    shift: tuple = (0, 0)
    degrees: float = 0
    zoom: float = 1
    fwhm: float = 3.0
    scale: float = 1
    sky: float = SKY

    @property
    def linear(self):
        cos, sin = np.cos(np.radians(self.degrees)), np.sin(np.radians(self.degrees))
        return self.zoom * np.array([[cos, sin], [-sin, cos]])

    def moved(self, places):
        return (np.asarray(places) - MIDDLE) @ self.linear.T + MIDDLE + self.shift

    @property
    def seen(self):
        """For each pixel, the place of the first frame that it shows."""
        pixels = np.moveaxis(np.indices((SIDE, SIDE)), 0, -1) - MIDDLE - self.shift
        return pixels @ np.linalg.inv(self.linear).T + MIDDLE


DITHERED = [Shot(it) for it in ((0, 0), (3.4, -5.2), (-6.7, 2.5), (5.5, 7.1), (-2.2, -7.6))]


def catalogue(seed=0, count=220):
    rng = np.random.default_rng(seed)
    return rng.uniform(-50, SIDE + 50, (count, 2)), 10 ** rng.uniform(3, 4.7, count)


def stars(shot, field=None):
    places, fluxes = field or catalogue()
    sigma = shot.fwhm / np.sqrt(8 * np.log(2))
    y, x = (
        np.exp(-0.5 * ((np.arange(SIDE) - it[:, None]) / sigma) ** 2) for it in shot.moved(places).T
    )
    return shot.scale * (y.T * fluxes) @ x / (2 * np.pi * sigma**2)


def surface(shot):
    """Waves in all directions, each damped as the seeing damps it."""
    rng = np.random.default_rng(1)
    waves, phases = rng.normal(0, 0.25, (150, 2)), rng.uniform(0, 7, 150)
    heights = np.exp(-np.sum(waves**2, axis=1) * shot.fwhm**2 / (16 * np.log(2)))
    return shot.scale * (1500 + 30 * np.cos(shot.seen @ waves.T + phases) @ heights)


def planet(shot):
    radius = np.linalg.norm(shot.seen - MIDDLE, axis=-1)
    return surface(shot) / (1 + np.exp((radius - 30) / (0.25 * shot.fwhm)))


def frames(shots, draw=stars, seed=0):
    rng = np.random.default_rng(seed)
    return np.array([rng.poisson(draw(it) + it.sky) for it in shots], np.float32)


def misplacement(combined, shots, reach=25):
    """The greatest error in pixels of any frame's transform, within a reach of the middle."""
    places = MIDDLE + reach * np.mgrid[-1:2, -1:2].reshape(2, -1).T
    errors = []
    for frame, shot in zip(combined.frames, shots, strict=True):
        moved = np.c_[places, np.ones(len(places))] @ np.transpose(frame.transform)
        errors.append(abs(moved[:, :2] / moved[:, 2:] - shot.moved(places)).max())
    return max(errors)


def header(shot, **cards):
    wcs = WCS(naxis=2)
    wcs.wcs.ctype, wcs.wcs.crval = ["RA---TAN", "DEC--TAN"], [150, 2]
    wcs.wcs.crpix = shot.moved([MIDDLE, MIDDLE])[::-1] + 1
    wcs.wcs.cd = np.diag([-1, 1]) / 3600 @ np.linalg.inv(shot.linear)[::-1, ::-1]
    made = wcs.to_header()
    made.update({"EXPTIME": 60, "BUNIT": "adu", "FILTER": "R", **cards})
    return made


def save(folder, shots=DITHERED, pixels=None, **cards):
    """As frame1.fits and so on."""
    folder.mkdir(exist_ok=True)
    paths = [folder / f"frame{number + 1}.fits" for number in range(len(shots))]
    for path, shot, own in zip(
        paths, shots, frames(shots) if pixels is None else pixels, strict=True
    ):
        fits.writeto(path, own, header(shot, **cards))
    return paths
