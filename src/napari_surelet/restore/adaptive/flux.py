"""Gives each neighbourhood of a scene the flux that it lacks."""

import numpy as np

from napari_surelet.arrays import Floats, Pixels
from napari_surelet.restore.adaptive.constants import FLUX_WIDTH
from napari_surelet.restore.adaptive.guides import Guides
from napari_surelet.restore.gaussian import smoothed


class FluxSpreader:
    """Moves flux to where the light is, so that it draws no halo or moat on the sky."""

    def __init__(self, scene: Pixels, guides: Guides, scale: Floats) -> None:
        self._widths = FLUX_WIDTH * scale
        self._light: Pixels = scene - guides.background
        np.maximum(self._light, 0, out=self._light)
        self._light += guides.noise
        self._nearby = smoothed(self._light, self._widths)

    def __call__(self, flux: Pixels) -> Pixels:
        """An image with the same sum, overall and nearly so in each neighbourhood."""
        shares = smoothed(flux, self._widths)
        shares /= self._nearby
        shares = smoothed(shares, self._widths)
        shares *= self._light
        return shares
