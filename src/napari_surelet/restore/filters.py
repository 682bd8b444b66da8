"""The blur and its regularised inverses."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache

import numpy as np
from scipy import fft

from napari_surelet.noise import colour
from napari_surelet.noise.colour import Table
from napari_surelet.numerics import fourier, separable
from napari_surelet.numerics.arrays import Pixels, Response, Shape
from napari_surelet.numerics.compiled import compiled
from napari_surelet.psf.model import PSF
from napari_surelet.psf.varying import local_kernels, width_range

# The noise-to-signal ratio is taken to grow as this power of frequency. Powers from 2 to 4 restore
# within 0.03 dB of each other, and beat the scene's own exponent on stars.
EXPONENT = 3.0
# Filters allow for white noise of this share besides correlated noise, where a table has next to
# none. The stored networks were trained with this value.
WHITE_SHARE = 0.02
# Side, by number of dimensions, of the grid on which the filters' constants are computed.
GRID = {1: 2048, 2: 192, 3: 64}
# Share of a Wiener filter's energy that may lie outside the halo of a tile.
TAIL = 1e-4
# The area under a Gaussian of height 1 and FWHM 1.
GAUSSIAN_AREA = 1.0645
# Seeing and confocal PSFs have more than half their light in the core, widefield ones a tenth.
HAZY = 0.25
# The noise amplification at which saturated peaks are inferred from their flanks.
PEAK_GAIN = 10.0
# Three spectra of this size fit in a processor's cache.
SMALL = 2**14


class Filters:
    """Responses on the half spectrum of one shape."""

    def __init__(self, otf: Response, roughness: Pixels, shape: Shape, spectrum: Table) -> None:
        """`roughness` is the noise-to-signal ratio that white noise would give."""
        self.otf, self.shape, self.colour = otf, shape, colour.on_grid(spectrum, shape)
        self._allowed = _allowed(self.colour)
        self.roughness = roughness * self._allowed if spectrum else roughness

    def wiener(self, spectrum: Response, strength: float = 1.0) -> Pixels:
        """Regularised inverse of the blur (Xue, Luisier and Blu 2013, eq. 10), applied."""
        image: Pixels = self.wieners(spectrum, [strength])[0]
        return image

    def wieners(self, spectrum: Response, strengths: Sequence[float]) -> list[Pixels]:
        """The same for several strengths. Small arrays share their calls, which threads wait on."""
        if len(strengths) > 1 and spectrum.size > SMALL:
            return [self.wiener(spectrum, strength) for strength in strengths]
        out = np.empty((len(strengths), *spectrum.shape), np.complex64)
        flat = spectrum.ravel(), self.otf.ravel(), self.roughness.ravel()
        _wiener(np.array(strengths, np.float32), *flat, out.reshape(len(out), -1))
        return list(fourier.inverse(out, self.shape))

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
        """The deviation of that noise."""
        return float(np.sqrt(np.sum(self.noise_power(strength) * fourier.multiplicity(self.shape))))

    @cached_property
    def tint(self) -> float:
        """The power of unit noise at the frequencies that the PSF passes."""
        passed = self.power * fourier.multiplicity(self.shape)
        return float(np.sum(passed * self.colour) / passed.sum())

    @cached_property
    def adjoint(self) -> Response:
        """The OTF of the mirrored PSF."""
        return self.otf.conj()

    @cached_property
    def power(self) -> Pixels:
        """The squared modulus of the OTF."""
        power: Pixels = self.otf.real**2 + self.otf.imag**2
        return power

    @cached_property
    def innovation(self) -> Pixels:
        """The inverse of the data's expected power: 1 for white noise, 0 for pure signal."""
        share = self.roughness / (self.power + self.roughness)
        return np.asarray(share / self._allowed, np.float32)

    @cached_property
    def envelope(self) -> Response:
        """Averages a variance map as the Wiener filter's fine detail averages the noise."""
        detail = self.response() * np.sqrt(fourier.laplacian(self.shape))
        energy = fourier.inverse(detail, self.shape) ** 2 + np.float32(1e-30)
        return fourier.forward(energy / energy.sum())


def _allowed(power: Pixels) -> Pixels:
    return (power + np.float32(WHITE_SHARE)) / (1 + np.float32(WHITE_SHARE))


@compiled
def _wiener(
    strengths: Pixels, spectrum: Response, otf: Response, roughness: Pixels, out: Response
) -> None:
    for n, strength in enumerate(strengths):
        row = out[n]
        for i in range(row.size):
            y, h = spectrum[i], otf[i]
            gain = np.float32(1) / (h.real * h.real + h.imag * h.imag + strength * roughness[i])
            real, imag = y.real * h.real + y.imag * h.imag, y.imag * h.real - y.real * h.imag
            row[i] = complex(real * gain, imag * gain)


@dataclass(frozen=True)
class Blur:
    """A PSF, and the noise-to-signal ratio at 1 radian per pixel that limits its inversion."""

    psf: PSF
    """If it varies, the filters are those of its centre."""
    strength: float
    restrained: bool = False
    """Whether what is filled in must keep to the contrast of the scene around it."""
    spectrum: Table = ()
    """That of the noise, by which the ratio varies besides."""

    @property
    def ndim(self) -> int:
        """The number of spatial axes."""
        return len(self.psf.fwhm)

    @cached_property
    def core_share(self) -> float:
        """The share of the light in a Gaussian of the PSF's height and widths."""
        return float(self.psf.kernel().max() * np.prod(np.multiply(self.psf.fwhm, GAUSSIAN_AREA)))

    @cached_property
    def reach(self) -> Shape:
        """The pixels from the largest kernel's middle to its edge, along each axis."""
        return tuple(size // 2 for size in local_kernels(self.psf).shape[1:])

    @cached_property
    def widest(self) -> tuple[float, ...]:
        """The greatest FWHM along each axis."""
        return width_range(self.psf)[1]

    @cached_property
    def energy(self) -> float:
        """The variance of white noise of variance 1 after the blur."""
        return float(np.sum(self.psf.kernel() ** 2))

    @property
    def hazy(self) -> bool:
        """Whether most of the light lies outside the core, as in a widefield stack."""
        return self.core_share < HAZY

    @cached_property
    def _factors(self) -> list[Pixels] | None:
        return separable.factors(self.psf.kernel())

    def blurred(self, pixels: Pixels, adjoint: bool = False) -> Pixels:
        """A periodic array convolved with the PSF, or with its mirror image."""
        if self._factors is None:
            filters = self.on(pixels.shape)
            return fourier.filtered(pixels, filters.adjoint if adjoint else filters.otf)
        lines = [taps if adjoint else taps[::-1].copy() for taps in self._factors]
        return separable.correlated(pixels, lines)

    def on(self, shape: Shape) -> Filters:
        """The responses for arrays of this shape, built once."""
        return _filters(self, shape)

    @cached_property
    def reference(self) -> Filters:
        """The responses on a grid that depends on neither the image nor its tiles."""
        return self.on(reference_shape(self.psf))

    @cached_property
    def amplification(self) -> float:
        """The deviation of unit noise after the Wiener filter."""
        return self.reference.amplification()

    @cached_property
    def for_peaks(self) -> "Blur":
        """With the weaker regularisation that saturated peaks need; the spectrum omits them."""
        weak = self.at(1e-7).limited(PEAK_GAIN)
        return self.at(min(self.strength, weak.strength))

    def at(self, strength: float) -> "Blur":
        """The same PSF and noise with another strength, and no restraint."""
        return Blur(self.psf, strength, spectrum=self.spectrum)

    def limited(self, amplification: float) -> "Blur":
        """The same blur, with its strength raised until it amplifies noise about this much."""
        blur = self
        while (excess := blur.amplification / amplification) > 1.05:
            blur = replace(blur, strength=blur.strength * excess**2.5)
        return blur

    @cached_property
    def halo(self) -> Shape:
        """How far the Wiener filter reaches along each axis, in pixels."""
        return tail_reach(self.reference.response(), self.reference.shape)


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


@lru_cache(maxsize=12)
def _filters(blur: Blur, shape: Shape) -> Filters:
    roughness = fourier.laplacian(shape)
    # The power `EXPONENT` of frequency, without the slow general routine.
    roughness *= np.float32(blur.strength) * np.sqrt(roughness)
    return Filters(otf_of(blur.psf, shape), roughness, shape, blur.spectrum)


def otf_of(psf: PSF, shape: Shape) -> Response:
    """On a half spectrum, for the filters of every strength to share. A line's serves a plane."""
    return _otf(Blur(psf, 1), shape)


@lru_cache(maxsize=8)
def _otf(blur: Blur, shape: Shape) -> Response:
    return fourier.transfer(np.array(blur.psf.kernel(), ndmin=len(shape)), shape)


def fading(psf: PSF, snr: float, exponent: float, spectrum: Table) -> tuple[float, float]:
    """Where a scene of power ``snr / frequency**exponent`` sinks into noise of variance 1.

    Returns that frequency, in radians per pixel, and the `Blur.strength` that agrees with the
    scene's noise-to-signal ratio there.
    """
    shape = reference_shape(psf)
    logs = np.log(fourier.laplacian(shape).ravel()[1:], dtype=np.float64) / 2
    passed = abs(otf_of(psf, shape)) ** 2
    power = (passed / _allowed(colour.on_grid(spectrum, shape))).ravel()[1:]
    ratio = np.clip(snr, 1e-12, 1e12) * power * np.exp(-exponent * logs)
    weight = ratio / (1 + ratio) ** 2 + 1e-300
    frequency = float(np.exp(weight @ logs / weight.sum()))
    return frequency, frequency ** (exponent - EXPONENT) / float(np.clip(snr, 1e-12, 1e12))
