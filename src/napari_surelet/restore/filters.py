"""Wiener filters of a blur, on the half spectrum of one shape."""

from functools import cached_property

import numpy as np
from scipy import fft

from napari_surelet.noise import colour
from napari_surelet.noise.colour import Table
from napari_surelet.numerics import fourier
from napari_surelet.numerics.arrays import Pixels, Response, Shape
from napari_surelet.numerics.compiled import compiled
from napari_surelet.psf.model import PSF

# Filters allow for this share of white noise besides correlated noise, whose spectrum may vanish.
# The stored networks were trained with this value.
WHITE_SHARE = 0.02
# By number of dimensions, the side of the grid on which the filters' constants are computed.
GRID = {1: 2048, 2: 192, 3: 64}
# The share of a filter's energy that may lie outside the halo of a tile.
TAIL = 1e-4


class Filters:
    """Regularised inverses of an OTF (Xue, Luisier and Blu 2013, eq. 10), of any strength."""

    def __init__(self, otf: Response, roughness: Pixels, shape: Shape, spectrum: Table) -> None:
        """`roughness` is the noise-to-signal ratio under white noise, `spectrum` the noise's."""
        self.otf, self.shape, self.colour = otf, shape, colour.on_grid(spectrum, shape)
        self.assumed_noise = (self.colour + np.float32(WHITE_SHARE)) / np.float32(1 + WHITE_SHARE)
        self.roughness = roughness * self.assumed_noise if spectrum else roughness

    def wiener(self, spectrum: Response, strength: float = 1.0) -> Pixels:
        """The image that the filter makes of a spectrum."""
        out = np.empty(spectrum.shape, np.complex64)
        flat = spectrum.ravel(), self.otf.ravel(), self.roughness.ravel()
        _wiener(np.float32(strength), *flat, out.reshape(-1))
        return fourier.inverse(out, self.shape)

    def response(self, strength: float = 1.0) -> Response:
        """The response that `wiener` applies."""
        gain = 1 / (self.power + np.float32(strength) * self.roughness)
        return np.multiply(self.otf.conj(), gain, dtype=np.complex64)

    def noise_power(self, strength: float = 1.0) -> Pixels:
        """The spectrum of noise of variance 1 after `wiener`."""
        power: Pixels = self.power * self.colour
        power /= np.square(self.power + np.float32(strength) * self.roughness)
        return power

    def amplification(self, strength: float = 1.0) -> float:
        """The standard deviation of that noise."""
        return float(np.sqrt(np.sum(self.noise_power(strength) * fourier.multiplicity(self.shape))))

    @cached_property
    def passband_noise(self) -> float:
        """The mean power of unit noise at the frequencies that the PSF passes."""
        passed = self.power * fourier.multiplicity(self.shape)
        return float(np.sum(passed * self.colour) / passed.sum())

    @cached_property
    def power(self) -> Pixels:
        """The squared modulus of the OTF."""
        power: Pixels = self.otf.real**2 + self.otf.imag**2
        return power

    @cached_property
    def precision(self) -> Pixels:
        """The inverse of the data's expected power: 1 for white noise, 0 for pure signal."""
        noise_share = self.roughness / (self.power + self.roughness)
        return np.asarray(noise_share / self.assumed_noise, np.float32)

    @cached_property
    def precision_kernel(self) -> Pixels:
        return fourier.inverse(self.precision.astype(np.complex64), self.shape)

    @cached_property
    def envelope(self) -> Response:
        """Averages a variance map as the Wiener filter's fine detail averages the noise."""
        detail = self.response() * np.sqrt(fourier.laplacian(self.shape))
        energy = fourier.inverse(detail, self.shape) ** 2 + np.float32(1e-30)
        return fourier.forward(energy / energy.sum())


@compiled
def _wiener(
    strength: np.float32, spectrum: Response, otf: Response, roughness: Pixels, out: Response
) -> None:
    for i in range(out.size):
        y, h = spectrum[i], otf[i]
        gain = np.float32(1) / (h.real * h.real + h.imag * h.imag + strength * roughness[i])
        real, imag = y.real * h.real + y.imag * h.imag, y.imag * h.real - y.real * h.imag
        out[i] = complex(real * gain, imag * gain)


def tail_reach(response: Response, shape: Shape) -> Shape:
    """The distance along each axis that holds all but `TAIL` of a filter's energy."""
    energy, reaches = fourier.inverse(response, shape).astype(np.float64) ** 2, []
    for axis, length in enumerate(shape):
        profile = np.moveaxis(energy, axis, 0).reshape(length, -1).sum(axis=1)
        distance = np.minimum(np.arange(length), length - np.arange(length))
        inside = np.cumsum(np.bincount(distance, profile))
        reaches.append(int(np.searchsorted(inside, (1 - TAIL) * inside[-1])))
    return tuple(reaches)


def reference_shape(psf: PSF) -> Shape:
    """A grid with room for the PSF's inverse, which reaches a few widths to each side."""
    side = GRID[len(psf.fwhm)]
    return tuple(fft.next_fast_len(int(np.clip(8 * w, side, 4 * side)), True) for w in psf.fwhm)
