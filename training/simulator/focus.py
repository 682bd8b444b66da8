"""Single widefield planes, as the light that is in focus and the rest."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.random import Generator
from scipy import fft

from napari_surelet.numerics.arrays import Floats
from simulator import objects
from simulator.canvas import Canvas, between, one_of

# The odds of each kind of object in a thick sample, and in a thin one that lies in focus.
THICK = {
    objects.cells: 6,
    objects.bodies: 6,
    objects.filaments: 7,
    objects.spots: 3,
    objects.sponge: 1,
}
THIN = {**THICK, objects.cells: 8, objects.filaments: 9, objects.tissue: 1.5}
# Half of an object's light counts as in focus at this distance, in axial widths of the PSF.
SECTION = 0.65
# The FWHM of an Airy pattern in wavelengths over the aperture, and the phase that the rim of the
# pupil gains over one axial FWHM.
AIRY, RIM_PHASE = 0.514, 5.57


@dataclass(frozen=True)
class Objective:
    """Its OTF on a periodic plane, for each whole number of planes from the focus."""

    otfs: np.ndarray
    in_focus: Floats
    """The share of each plane's light that counts as in focus."""

    @classmethod
    def drawn(cls, rng: Generator, canvas: Canvas, width: float) -> Self:
        depth, side, _ = canvas.shape
        axial = width * (between(rng, 2.2, 3.5) if rng.random() < 0.65 else between(rng, 3.5, 14))
        away = np.arange(1 - depth, depth) * canvas.voxel[0] / axial
        cycles = fft.fftfreq(side)
        radius = np.hypot(cycles[:, None], cycles) * width / AIRY
        pupil = np.clip((1 - radius) * AIRY / width * side + 0.5, 0, 1)
        sine, radius = rng.uniform(0.3, 0.93), np.minimum(radius, 1)
        defocus = (1 - np.sqrt(1 - (sine * radius) ** 2)) / (1 - np.sqrt(1 - sine**2))
        spherical = rng.choice([0, rng.normal(0, 1.5)]) * (radius**4 - radius**2)
        phase = (RIM_PHASE * away[:, None, None] * defocus + spherical).astype(np.float32)
        psfs = abs(fft.ifft2(pupil.astype(np.float32) * (np.cos(phase) + 1j * np.sin(phase)))) ** 2
        otfs = fft.rfft2(psfs).real
        # A pixel averages over its area.
        otfs *= np.sinc(cycles[:, None]) * np.sinc(fft.rfftfreq(side)) / otfs[:, :1, :1]
        return cls(otfs, 0.5 ** ((away / SECTION) ** 4))

    def observe(self, spectra: np.ndarray, focus: int) -> tuple[Floats, Floats]:
        """What is in focus and the rest, from the spectra of a volume's planes."""
        planes = np.arange(len(spectra)) - focus + len(self.otfs) // 2
        blurred = self.otfs[planes] * spectra
        sharp = np.einsum("z,zyx->yx", self.in_focus[planes].astype(np.float32), blurred)
        return fft.irfft2(sharp), fft.irfft2(blurred.sum(axis=0) - sharp)


def layers(canvas: Canvas, odds: dict) -> Floats:
    """One to three kinds of object, of mean 1 together."""
    rng, total = canvas.rng, np.full(canvas.shape, 1e-9)
    for _ in range(rng.choice([1, 1, 2, 2, 3])):
        layer = one_of(rng, odds)(canvas)
        total += layer / max(np.sqrt(np.mean(layer**2)), 1e-30) * between(rng, 0.1, 1)
    return total / total.mean()


def plane(
    rng: Generator, objective: Objective, spectra: np.ndarray, width: float
) -> tuple[Floats, Floats]:
    """What is in focus and the haze: of a thick sample, of a thin one, or of one over the other."""
    depth, side = spectra.shape[:2]
    canvas = Canvas(rng, (side, side), width, crowd=between(rng, 1, 14), soft=rng.random() < 0.5)
    thickness, focus = min(round(between(rng, 6, 3 * depth)), depth), rng.integers(depth)
    slab = np.roll(spectra, rng.integers(depth), 0)[:thickness]
    sharp, haze = objective.observe(slab, focus % thickness)
    if rng.random() < 0.55:
        thin = fft.rfft2(layers(canvas, THIN))[None]
        own, _ = objective.observe(thin, 0)
        share = own.std() / max((sharp + haze).std(), 1e-9) * between(rng, 0.1, 8)
        share *= rng.random() < 0.75
        sharp, haze = own + share * sharp * (rng.random() < 0.4), share * haze
        if rng.random() < 0.5:
            # The same structure goes on above and below, and the cell around it glows.
            for _ in range(3):
                blur = canvas.softened(np.maximum(own, 0), width * between(rng, 3, 25))
                uneven = np.exp(0.4 * canvas.field(0, 12))
                haze = haze + between(rng, 0.05, 2) * blur * uneven
    cloud = np.exp(rng.uniform(0, 0.8) * canvas.field(grain=width * between(rng, 2, 15)))
    return sharp, haze + (sharp + haze).std() * between(rng, 0.01, 2) * cloud
