"""A part of a result at any resolution and with any noise, from one restoration of it."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy import ndimage

from napari_surelet.numerics import gaussian
from napari_surelet.numerics.arrays import Pixels, Region, grown, within
from napari_surelet.numerics.fourier import FWHM_PER_SIGMA
from napari_surelet.plugin.request import LayerFit
from napari_surelet.recipe.channel import recipe_of
from napari_surelet.recipe.recipe import components_of
from napari_surelet.restore.output.components import Components


@dataclass(frozen=True, eq=False)
class SharpestPart:
    """A box of the image, before the steps that give it its resolution and its noise."""

    box: Region
    finest: list[tuple[float, ...]]
    """The resolution that each channel has then."""
    components: Components

    @classmethod
    def around(cls, fitted: LayerFit, box: Region, known: Self | None) -> Self:
        """The box and the margin that smoothing it needs. It is `known` if that has them."""
        source, channels = fitted.source, fitted.result.channels
        widest = np.max([np.maximum(it.resolution, it.psf.fwhm) for it in channels], axis=0)
        margins = dict(zip(fitted.space, map(gaussian.reach, widest), strict=True))
        wide = grown(box, [margins.get(axis, 0) for axis in source.axes], source.data.shape)
        finest = [recipe_of(it).finest for it in channels]
        if known and (known.box, known.finest) == (wide, finest):
            return known
        return cls(wide, finest, components_of(fitted.result, wide))

    def shown(self, fitted: LayerFit, box: Region) -> Pixels:
        """A box inside this one, as `fitted` shows it."""
        axes, pixels = fitted.source.axes, np.empty_like(self.components.scene)
        for place, channel in zip(
            fitted.source.channel_places, fitted.result.channels, strict=True
        ):
            own = [
                np.arange(part.start, part.stop) == place[axis] if axis in place else None
                for axis, part in zip(axes, self.box, strict=True)
            ]
            if all(each is None or each.any() for each in own):
                index = tuple(
                    slice(None) if it is None else slice(it.argmax(), it.argmax() + 1) for it in own
                )
                recipe = recipe_of(channel)
                parts = Components._make(it if it is None else it[index] for it in self.components)
                parts = parts if recipe.haze_finder else parts._replace(haze=None)
                widths = dict(zip(fitted.space, recipe.smoothing, strict=True))
                smoothing = [widths.get(axis, 0) * bool(recipe.restorer) for axis in axes]
                pixels[index] = parts.shown(smoothing, recipe.denoise, _smoothed)
        return pixels[within(box, self.box)]


def _smoothed(pixels: Pixels, widths: Sequence[float]) -> Pixels:
    """Blank pixels stay blank, and give nothing to their neighbours."""

    def smooth(values: Pixels) -> Pixels:
        sigmas = np.divide(widths, FWHM_PER_SIGMA)
        radii = list(map(gaussian.reach, widths))
        return np.asarray(ndimage.gaussian_filter(values, sigmas, radius=radii))

    if not any(widths):
        return pixels
    if not (blank := np.isnan(pixels)).any():
        return smooth(pixels)
    weights = np.where(blank, np.nan, smooth((~blank).astype(np.float32)))
    return np.asarray(smooth(np.where(blank, 0, pixels)) / weights, np.float32)
