"""The light from out of focus that a restored widefield plane still holds.

Each of a few elements is a guess at it: a smoothing of the plane, a lower envelope, or the darkest
level far around. An envelope suits a filament and hollows a nucleus, and only sharp edges tell the
two apart. So a trained network weighs the elements at each pixel.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
from scipy import ndimage, special

from napari_surelet.networks.catalog import ARCHITECTURES, stored
from napari_surelet.networks.run import NetworkRun
from napari_surelet.networks.weights import StageWeights, conditioned
from napari_surelet.noise import colour
from napari_surelet.numerics import gaussian
from napari_surelet.numerics.arrays import Pixels, Shape
from napari_surelet.numerics.pixel_bins import PixelBins
from napari_surelet.restore.model import ImageModel

NETWORK = "haze-1"
# The network works on the largest bins that leave the PSF this wide, which sample all it passes.
LEAST_WIDTH = 1.8
# All other lengths are in those bins. The least FWHM of the plane that the network sees.
RESOLUTION = 1.5
# The FWHM of the smoothings, and of the envelopes with their number of rounds.
SMOOTHINGS, ENVELOPES, ROUNDS = (2.5, 7.0), (7.0, 20.0), 4
# In σ of the noise, how far two further elements lie below a smoothing and an envelope. With them,
# even weights keep a faint plateau on any haze.
PLATEAUS = np.array([8, 50], np.float32)
# The darkest level is sought this far to each side, which is beyond the edge of a nucleus.
GROUND, GROUND_SMOOTHING = 100, 20.0
# The FWHM by which the weighted sum is smoothed. Light from out of focus has no finer detail.
FINEST = 2.0
# Beyond this distance the plane changes the haze by too little to show as a seam.
REACH = 144
# This share of the light above the darkest level counts as noise, where there is next to none.
LEAST_NOISE = np.float32(1e-3)
# For each bin of a plane: the elements, the features, the network's maps and its weights.
BYTES = 200


@dataclass(frozen=True)
class HazeFinder:
    """For the planes of one channel."""

    model: ImageModel
    steps: Shape
    """The sides of the bins."""

    @classmethod
    def of(cls, model: ImageModel) -> Self:
        return cls(model, tuple(max(int(it / LEAST_WIDTH), 1) for it in model.blur.psf.fwhm[-2:]))

    @property
    def reach(self) -> Shape:
        """How far around a pixel the plane is needed, along each axis of the image."""
        return (0, *(REACH * step for step in self.steps))[-self.model.blur.ndim :]

    @property
    def resolution(self) -> tuple[float, ...]:
        """The FWHM at which the scene is to be given, along each axis of the image."""
        least = np.multiply(RESOLUTION, (1, *self.steps)[-self.model.blur.ndim :])
        return tuple(np.maximum(np.divide(self.model.blur.psf.fwhm, 2), least).tolist())

    @property
    def bytes_per_pixel(self) -> int:
        """For a tile. A stack has one plane in work at a time."""
        return BYTES // math.prod(self.steps) * (self.model.blur.ndim == 2)

    def haze(self, scene: Pixels, variance: Pixels, corner: Shape) -> Pixels:
        """Of a plane, or of each plane of a stack, whose first pixel is at `corner` of the image.

        `variance` is that of the data's noise.
        """
        if scene.ndim == 3:
            pairs = zip(scene, variance, strict=True)
            return np.array([self.haze(*pair, corner[1:]) for pair in pairs])
        bins = PixelBins(self.steps, corner, scene.shape)
        plane, deviation = bins.means(scene), self.deviation(bins.means(variance))
        elements, features = inputs_of(plane, deviation)
        run = NetworkRun(ARCHITECTURES[NETWORK], plane.shape, bins.first)
        run.feed(self._weights, features)
        run.hidden_layers(self._weights)
        weights = special.softmax(run.outputs(self._weights), axis=0)
        return bins.spread(_smoothed(np.einsum("kyx,kyx->yx", weights, elements), FINEST))

    def deviation(self, variance: Pixels) -> Pixels:
        """The σ of the data's mean over the PSF's core."""
        widths = self.model.blur.widths
        louder = colour.binned(self.model.noise.spectrum, widths.round().tolist())[1]
        return np.asarray(np.sqrt(variance * np.float32(louder / widths.prod())))

    @property
    def context(self) -> list[float]:
        """What the network is told: how wide the PSF is in bins."""
        return [math.log(np.divide(self.model.blur.psf.fwhm[-2:], self.steps).mean() / 2.5)]

    @cached_property
    def _weights(self) -> StageWeights:
        return conditioned(ARCHITECTURES[NETWORK], stored(NETWORK), self.context)[0]


def inputs_of(plane: Pixels, deviation: Pixels) -> tuple[Pixels, Pixels]:
    """The elements, with the darkest level first, and the network's features.

    Those are what each element would leave, against the noise and against the light, and then 1.
    """
    fine, broad = (_smoothed(plane, width) for width in SMOOTHINGS)
    ground = _smoothed(ndimage.minimum_filter(broad, 2 * GROUND + 1), GROUND_SMOOTHING)
    near, far = (_envelope(plane, width) for width in ENVELOPES)
    elements, light = np.array([ground, fine, broad, near, far]), abs(broad - ground)
    left, deviation = plane - elements, deviation + LEAST_NOISE * light
    features = np.arcsinh(left / deviation) / 3, 3 * left / (abs(left) + light + deviation)
    lowered = np.array([broad, near]) - PLATEAUS[:, None, None] * deviation
    return np.concatenate([elements, lowered]), np.concatenate([*features, [np.ones_like(plane)]])


def _envelope(plane: Pixels, width: float) -> Pixels:
    envelope = _smoothed(plane, width)
    for _ in range(ROUNDS):
        envelope = _smoothed(np.minimum(plane, envelope), width)
    return envelope


def _smoothed(plane: Pixels, width: float) -> Pixels:
    return gaussian.smoothed_mirrored(plane, (width, width))
