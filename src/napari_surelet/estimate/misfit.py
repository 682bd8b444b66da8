"""How much of the detail in a small plane the network misses under one PSF. See `veto`."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import fft, ndimage

from napari_surelet.imaging.blur import Blur
from napari_surelet.imaging.borders import cross_faded
from napari_surelet.noise import Noise
from napari_surelet.numerics import boxes, fourier
from napari_surelet.numerics.arrays import Pixels, Shape
from napari_surelet.numerics.gaussian import smoothed
from napari_surelet.numerics.progress import checkpoint
from napari_surelet.restore.model import ImageModel
from napari_surelet.restore.output import coarse
from napari_surelet.restore.plane.guides import guides_of
from napari_surelet.restore.plane.network import Network
from napari_surelet.restore.sure import Probe, RiskTerms, unit_noise

# The overlap of a plane's ends.
OVERLAP = 6
# Frequencies count where the PSF passes this much. Beyond, aliasing and noise would decide.
PASSED = 0.03
# The strength of the network's guiding filter.
GUIDE = 1e-3
# In widths of the PSF, the neighbourhoods that are judged. Each counts from about this much detail
# over the noise, and for no more than this share, so that a cosmic ray does not decide.
NEIGHBOURHOOD, FAINT, MOST_SHARE = 3.0, 0.5, 0.35
# Under the true PSF the network misses up to this share of detail that is so far above the noise.
OWN_MISFIT, BRIGHT = 0.08, 25.0


@dataclass(frozen=True)
class Plane:
    """Pixels in which the mean noise variance is 1, NaN where missing, and any map of it."""

    pixels: Pixels
    variance: Pixels | None


class Misfit:
    """The risk of the prediction around each pixel, as a share of the detail there."""

    def __init__(self, part: Plane, model: ImageModel) -> None:
        holes, widths = np.isnan(part.pixels), model.blur.psf.fwhm
        reach = tuple(min(math.ceil(it), n // 4) for it, n in zip(widths, holes.shape, strict=True))
        shape = tuple(fft.next_fast_len(size + 2 * OVERLAP, real=True) for size in holes.shape)
        counted = np.zeros(shape, np.float32)
        inner = tuple(slice(it, size - it) for it, size in zip(reach, holes.shape, strict=True))
        counted[inner] = 1 - boxes.running(np.maximum, holes.astype(np.float32), reach)[inner]
        self.counted, self.weight = np.roll(counted, OVERLAP, range(holes.ndim)), 0.0
        if not counted.any():
            return
        nearest: Any = ...
        if holes.any():
            nearest = tuple(ndimage.distance_transform_edt(holes, None, False, True))
        self.pixels = pixels = _periodic(part.pixels[nearest], shape)
        variance = None if part.variance is None else _periodic(part.variance[nearest], shape)
        self.network = _network(model)
        self.guides = guides_of(pixels, variance, 0 * pixels, model.noise, self.network.scale)
        filters = self.network.filters(shape)
        self.probe = Probe.of(
            unit_noise(shape, model.noise.spectrum) * self.guides.deviation, pixels
        )
        self.band = filters.power / (filters.power + np.float32(PASSED**2))
        self.echo = fourier.filtered(self.probe.noise, self.band)
        fine = self.band * (1 - filters.otf)
        powers = [fourier.filtered(it, fine) ** 2 for it in (pixels, self.probe.noise)]
        self.detail = np.maximum(self._nearby(powers[0] - powers[1]), 0)
        self.weights = self.counted * self.detail / (self.detail + FAINT)
        self.weight = float(self.weights.sum())

    def bounds(self) -> Iterator[float]:
        """Upper bounds on `missed`, each from one more run of the network."""
        if self.weight:
            # At worst the prediction follows all of the noise.
            yield self._share(self._nearby(self._plain**2 + self.echo**2))
            yield self._share(self._own_risk)

    def missed(self, rival: ImageModel) -> float:
        """The `weight` times the share that a rival does not miss too."""
        if not self.weight:
            return 0.0
        other, most = _network(rival), 2 * self._nearby(self.echo**2) + MOST_SHARE / 2 * self.detail
        attainable = np.minimum(self._risk(other, self._left(other, self.pixels)), most)
        return self._share(self._own_risk - attainable)

    def _share(self, risk: Pixels) -> float:
        shares = np.clip(risk / (self.detail + FAINT), -MOST_SHARE, MOST_SHARE)
        shares -= OWN_MISFIT * self.detail / (self.detail + BRIGHT)
        return float(np.vdot(shares, self.weights))

    @cached_property
    def _plain(self) -> Pixels:
        return self._left(self.network, self.pixels)

    @cached_property
    def _own_risk(self) -> Pixels:
        return self._risk(self.network, self._plain)

    def _risk(self, network: Network, plain: Pixels) -> Pixels:
        moved = self._left(network, self.probe.added_to(self.pixels))
        response = self.echo - self.probe.response(plain, moved)
        return self._nearby(RiskTerms(plain, self.echo, response).risk)

    def _left(self, network: Network, data: Pixels) -> Pixels:
        """Of the data in the band, once the network's prediction is taken away."""
        checkpoint()
        filters, guides, spectrum = network.filters(data.shape), self.guides, fourier.forward(data)
        scene = network.restored(
            spectrum, filters.wiener(spectrum, GUIDE), guides, (0,) * data.ndim
        )
        residual = network.residual(scene, spectrum)
        model = ImageModel(Blur(network.psf), Noise(1))
        scene += coarse.attributed(residual, scene, guides.deviation**2, model)
        spectrum -= filters.otf * fourier.forward(scene)
        return fourier.inverse(self.band * spectrum, data.shape)

    def _nearby(self, values: Pixels) -> Pixels:
        widths = NEIGHBOURHOOD * self.network.scale
        return smoothed(values * self.counted / self.guides.noise**2, widths)


def _network(model: ImageModel) -> Network:
    return Network("small-1", model.blur.psf, model.noise.spectrum)


def _periodic(pixels: Pixels, shape: Shape) -> Pixels:
    """The pixels from `OVERLAP` on in a periodic array, mirrored and faded around them."""
    sides = zip(pixels.shape, shape, strict=True)
    pixels = np.pad(pixels, [(2 * OVERLAP, size - own) for own, size in sides], "symmetric")
    for axis in range(pixels.ndim):
        pixels = cross_faded(pixels, axis, OVERLAP)
    return np.ascontiguousarray(pixels, np.float32)
