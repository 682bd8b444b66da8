"""The brightest stars are taken out before a plane is restored, and put back as points.

The network's errors are a small share of what is bright nearby, which beside such a star is far
above the noise. A saturated star also lacks its core, and may have bled. Radio astronomers call
this peeling (Noordam 2004).
"""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy import ndimage

from napari_surelet.numerics.arrays import Floats, Pixels, grown
from napari_surelet.numerics.fourier import FWHM_PER_SIGMA
from napari_surelet.restore.method import Description, Restoration, TileMethod
from napari_surelet.restore.model import ImageModel, least_variance, variance_at
from napari_surelet.restore.output import coarse
from napari_surelet.restore.plane.guides import FAR
from napari_surelet.restore.plane.peeling.stars import MOST_MISFIT
from napari_surelet.restore.plane.peeling.subtraction import Peeled, peeled
from napari_surelet.restore.tile import NormalizedTile

# This share of the glare's error remains as spikes and ripples, and is added to the noise.
RIPPLE = 1 / 3
# Light counts as a star's own uneven halo up to this multiple of the model's excess error.
UNEVEN = 4.0
# A dip under the glare shows an error of the PSF, which is taken to be this many times its depth.
DIP = 3.0
# In standard deviations of the noise, the glare below which no error of it shows.
LEAST_GLARE = 0.1
# In widths of the PSF, the scales on which the sky is extrapolated under the glare. Each gives way
# to the one before where pixels that show the sky have less weight than this.
NEARBY, FAINT = (3.0, 1.0), 0.02
# For each pixel: the glare and its error, what the stars leave, and the stars as points.
BYTES = 20


class Peeling:
    """A `TileMethod` for planes, from one that restores what the stars leave."""

    def __init__(self, method: TileMethod, model: ImageModel) -> None:
        self.method, self.model = method, model
        self.halo, self.gap, self.finest = method.halo, method.gap, method.finest
        self.bytes_per_pixel = method.bytes_per_pixel + BYTES

    def describe(self) -> Description:
        own = self.method.describe()
        step = (
            "Any saturated or very bright stars were fitted with the PSF, and restored as points."
        )
        return own._replace(steps=[*own.steps, step])

    def restore(self, tile: NormalizedTile) -> Restoration:
        rest = tile.pixels.copy()
        if not (stars := peeled(rest, tile, self.model)):
            return self.method.restore(tile)
        glare, error, spoilt = np.zeros_like(rest), np.zeros_like(rest), np.zeros(rest.shape, bool)
        for it in stars:
            error[it.region] += it.error * it.image
            glare[it.region] += it.image
            spoilt[it.candidate.box] |= it.candidate.spoilt
        missing = np.isnan(rest) & ~spoilt
        variance = self._clear(rest, glare, error, tile)
        rest[missing] = np.nan
        bound = (
            None if tile.lower_bound is None else np.where(spoilt, np.nan, tile.lower_bound - glare)
        )
        bound = None if bound is None or np.isnan(bound).all() else bound
        behind = self.method.restore(NormalizedTile(rest, variance, tile.padding, bound))
        taken, core = tile.pixels - rest, tile.padding.core_in_window
        points = self._points(stars, np.where(spoilt | missing, 0, taken - glare), glare)
        taken = np.where(np.isnan(taken), glare, taken)
        return Restoration(tile, behind.scene + points[core], behind.predicted + taken[core])

    def _clear(self, rest: Pixels, glare: Pixels, error: Pixels, tile: NormalizedTile) -> Pixels:
        """Clear `rest` of what the `error` of the glare could have left, and give its variance."""
        noise, blur = self.model.noise, self.model.blur
        widths, least = blur.widths, least_variance(noise)
        seen = (glare > LEAST_GLARE * least**0.5) | (np.isnan(rest) & (glare > 0))
        # The far wings of a measured PSF break up into specks, which belong to their star's zone.
        zones = ndimage.label(ndimage.maximum_filter(seen, 2 * widths.astype(int) + 1))[0] * seen
        louder = np.zeros_like(rest)
        for number, zone in enumerate(ndimage.find_objects(zones), 1):
            box = grown(zone, coarse.reach(blur), rest.shape)
            values, own = rest[box].astype(float), zones[box] == number
            near, wrong = (ndimage.maximum_filter(x[box].astype(float), 3) for x in (glare, error))
            sky = _sky(values, 1 / (1 + (near**2 / least) ** 2), widths)
            variance = noise.variance(sky) if tile.variance is None else tile.variance[box].min()
            light = np.nan_to_num(values - sky)
            excess = _smoothed(light, widths / 2)
            doubt = (wrong + np.clip(-DIP * excess, 0, near)) ** 2 + noise.gain * near
            sure = np.maximum(variance, least) + excess.clip(0) ** 2
            trust = np.isfinite(values) / (1 + (doubt / sure) ** 2)
            # A halo goes on under the glare, but a neighbour does not. Around a star that is unlike
            # its model, uneven light is a halo too.
            uneven = UNEVEN * np.maximum(wrong - MOST_MISFIT * near, 0)
            rim = trust / (1 + (excess.clip(0) ** 2 / (uneven**2 + variance + least)) ** 2)
            light = trust * light + (1 - trust) * _extrapolated(light, rim, 0, widths)
            rest[box][own] = (sky + light)[own]
            louder[box][own] = (trust**2 * (noise.gain * near + (RIPPLE * wrong) ** 2))[own]
        if tile.variance is not None:
            return tile.variance
        return variance_at(_smoothed(np.nan_to_num(rest), FAR * widths), noise) + louder

    def _points(self, stars: list[Peeled], removed: Pixels, glare: Pixels) -> Pixels:
        """The stars in the scene, each with its share of the light that `_clear` has `removed`."""
        points = np.zeros_like(glare)
        for star, region, image, *_ in stars:
            more = np.sum(removed[region] * image / np.maximum(glare[region], 1e-30))
            points[region] += replace(star, flux=star.flux + more).source(region)
        return np.asarray(_smoothed(points, self.finest))


def _smoothed(values: Any, widths: Any) -> Any:
    return ndimage.gaussian_filter(values, np.divide(widths, FWHM_PER_SIGMA), axes=(-2, -1))


def _sky(values: Floats, weights: Floats, widths: Floats) -> Floats:
    """The background without the objects on it, extrapolated to where the weights vanish."""
    weights = weights * np.isfinite(values)
    clear = weights >= weights.max() / 2
    level = np.median(np.nan_to_num(values[clear]))
    smooth = _smoothed(np.where(np.isnan(values), level, values), widths)
    opened = ndimage.grey_opening(smooth, [2 * round(coarse.OBJECT * it) + 1 for it in widths])
    # The opening of noise lies below its mean.
    opened += np.median((smooth - opened)[clear])
    return _extrapolated(opened, weights, level, widths)


def _extrapolated(values: Floats, weights: Floats, level: Any, widths: Floats) -> Floats:
    """A weighted mean nearby. It reaches farther where the weights vanish, and ends at `level`."""
    for scale in NEARBY:
        total, weight = _smoothed([weights * values, weights], scale * widths)
        level = (total + FAINT * level) / (weight + FAINT)
    return np.asarray(level)
