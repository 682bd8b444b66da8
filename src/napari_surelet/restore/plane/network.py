"""Restoration by stages of local weights, on a complete periodic plane."""

from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np

from napari_surelet.imaging.blur import Blur
from napari_surelet.networks.catalog import ARCHITECTURES, stored
from napari_surelet.networks.run import NetworkRun
from napari_surelet.networks.weights import StageWeights, conditioned
from napari_surelet.noise.colour import Table
from napari_surelet.numerics import fourier
from napari_surelet.numerics.arrays import Floats, Pixels, Response, Shape
from napari_surelet.numerics.gaussian import smoothed
from napari_surelet.psf.model import PSF
from napari_surelet.restore.filters import WHITE_SHARE, Filters, reference_shape
from napari_surelet.restore.plane.guides import Guides, scale_of
from napari_surelet.restore.plane.stage import ELEMENTS, FILTERS, LATTICE, advance

# The networks were trained with these constants, and hold only for them.
# The regularisation of the three Wiener filters.
STRENGTHS = (1e-1, 6e-3, 3e-4)
# In the unit of length: the FWHM of the two smoothings.
SMOOTHINGS = (0.6, 1.6)
# An element is measured against the noise times its gain: twice a filter's own, or else this.
PLAIN_GAIN = 0.5
# In the context, the PSF's widths are kept within this range, and all is relative to usual values.
WIDTHS, USUAL_WIDTH, USUAL_LOG_GAINS = (1.0, 12.0), 3.5, (-0.5, 0.5, 1.5)


@dataclass(frozen=True)
class Network:
    """A stored network, for one PSF of one or two dimensions and one spectrum of the noise."""

    name: str
    psf: PSF
    spectrum: Table = ()

    @cached_property
    def scale(self) -> Floats:
        """The unit of length along each axis."""
        return scale_of(self.psf)

    @cached_property
    def gains(self) -> Floats:
        """The standard deviation of unit noise after each Wiener filter."""
        filters = self.filters(reference_shape(self.psf))
        return np.array([filters.amplification(strength) for strength in STRENGTHS])

    def filters(self, shape: Shape) -> Filters:
        """The responses on a line or a plane of this shape."""
        return _filters(self, shape)

    def restored(self, spectrum: Response, pilot: Pixels, guides: Guides, origin: Shape) -> Pixels:
        """The scene for data with this `spectrum`, and with multi-Wiener's result as the `pilot`.

        `origin` ties the lattice to the image.
        """
        if pilot.ndim == 2:
            return self._stages(spectrum, pilot, guides, origin)
        # A line is repeated on as many rows as the lattice has.
        repeated = np.pad(LATTICE * spectrum[None], ((0, LATTICE - 1), (0, 0)))
        pilot, *maps = (np.tile(line, (LATTICE, 1)) for line in (pilot, *guides))
        return np.asarray(self._stages(repeated, pilot, Guides(*maps), (0, *origin)).mean(axis=0))

    def _stages(self, spectrum: Response, pilot: Pixels, guides: Guides, origin: Shape) -> Pixels:
        filters, scale = self.filters(pilot.shape), np.broadcast_to(self.scale, 2)
        gains = np.full(ELEMENTS, PLAIN_GAIN, np.float32)
        gains[:FILTERS] = 2 * self.gains
        scene = filters.wiener(spectrum, STRENGTHS[0])
        run = NetworkRun(ARCHITECTURES[self.name], pilot.shape, origin)
        for weights in _weights(self):
            residual = _residual(spectrum, filters, scene)
            sources = (
                *(filters.wiener(residual, strength) for strength in STRENGTHS),
                *(smoothed(scene, share * scale) for share in SMOOTHINGS),
                guides.background,
                pilot,
            )
            advance(run, weights, scene, sources, gains, guides)
            del residual, sources
        return scene

    def residual(self, scene: Pixels, spectrum: Response) -> Pixels:
        """The data less the blurred scene."""
        return fourier.inverse(_residual(spectrum, self.filters(scene.shape), scene), scene.shape)


def _residual(spectrum: Response, filters: Filters, scene: Pixels) -> Response:
    blurred = fourier.forward(scene)
    blurred *= filters.otf
    return np.subtract(spectrum, blurred, out=blurred)


@lru_cache(maxsize=4)
def _filters(network: Network, shape: Shape) -> Filters:
    scale = np.broadcast_to(network.scale, len(shape)) * 2 / np.pi
    axes = zip(scale.astype(np.float32), fourier.frequencies(shape), strict=True)
    first, *rest = ((unit * np.sin(omega / 2)) ** 2 for unit, omega in axes)
    roughness = (1 + WHITE_SHARE) * sum(rest, first)
    return Filters(Blur(network.psf).otf(shape), roughness, shape, network.spectrum)


# Each cell of a varying PSF has its own.
@lru_cache(maxsize=64)
def _weights(network: Network) -> list[StageWeights]:
    """The context: the PSF's widths, the filters' gains, the noise's colour, a flag for 1-D."""
    fwhm = network.psf.fwhm
    context = [
        *2 * np.log(np.clip(np.broadcast_to(fwhm, 2), *WIDTHS) / USUAL_WIDTH),
        *np.log(network.gains) - USUAL_LOG_GAINS,
        np.log(network.filters(reference_shape(network.psf)).passband_noise),
        len(fwhm) == 1,
    ]
    return conditioned(ARCHITECTURES[network.name], stored(network.name), context)
