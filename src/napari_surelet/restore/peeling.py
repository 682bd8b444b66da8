"""The brightest stars are taken out before a plane is restored, and put back as points.

The network's errors are a small share of what is bright nearby, which beside such a star is far
above the noise. A saturated star also lacks its core, and may have bled. Radio astronomers call
this peeling (Noordam 2004).
"""

from dataclasses import replace

import numpy as np
from scipy import ndimage
from skimage.morphology import reconstruction

from napari_surelet.arrays import Floats, Pixels, grown
from napari_surelet.psf.gaussian import FWHM_PER_SIGMA
from napari_surelet.restore import coarse
from napari_surelet.restore.bright_stars import Peeled, peeled
from napari_surelet.restore.method import Description, Explained, TileMethod
from napari_surelet.restore.tile import ForwardModel, NormalizedTile, least_variance, variance_at

# Under a star's glare, only light of more than this share of it is surely something else.
MODEL_ERROR = 0.15
# What is kept may have this share of the glare as spikes and ripples, which count as noise.
RIPPLE = 0.05
# A dip under the glare is an error of the PSF, and counts so many times its depth as such.
DIP = 3.0
# In standard deviations of the noise, the glare below which no error of it shows.
LEAST_GLARE = 0.1
# In widths of the PSF, the scales on which the sky is carried under the glare. Each gives way to
# the one before where pixels that show the sky have less weight than this.
NEARBY, FAINT = (3.0, 1.0), 0.02
# For each pixel: the glare, what the stars leave, and the stars as points.
BYTES = 16


class Peeling:
    """A `TileMethod` for planes, from one that restores what the stars leave."""

    def __init__(self, method: TileMethod, model: ForwardModel) -> None:
        self.method, self.model = method, model
        self.halo, self.gap, self.finest = method.halo, method.gap, method.finest
        self.bytes_per_pixel = method.bytes_per_pixel + BYTES

    def describe(self) -> Description:
        own = self.method.describe()
        step = (
            "Any saturated or very bright stars were fitted with the PSF, and restored as points."
        )
        return own._replace(steps=[*own.steps, step])

    def explained(self, tile: NormalizedTile) -> Explained:
        rest = tile.pixels.copy()
        if not (stars := list(peeled(rest, tile, self.model))):
            return self.method.explained(tile)
        glare, spoilt = np.zeros_like(rest), np.zeros(rest.shape, bool)
        for it in stars:
            glare[it.region] += it.image
            spoilt[it.spoilt[0]] |= it.spoilt[1]
        missing = np.isnan(rest) & ~spoilt
        variance = self._clear(rest, glare, tile)
        rest[missing] = np.nan
        least = None if tile.least is None else np.where(spoilt, np.nan, tile.least - glare)
        least = None if least is None or np.isnan(least).all() else least
        behind = self.method.explained(NormalizedTile(rest, variance, tile.padding, least))
        taken, core = tile.pixels - rest, tile.padding.core_in_window
        points = self._points(stars, np.where(spoilt | missing, 0, taken - glare), glare)
        taken = np.where(np.isnan(taken), glare, taken)
        return Explained(tile, behind.scene + points[core], behind.blurred + taken[core])

    def _clear(self, rest: Pixels, glare: Pixels, tile: NormalizedTile) -> Pixels:
        """Remove from what the stars leave all that an error of the PSF could have caused.

        Returns the variance of what is left, which has the glare's noise where it was kept.
        """
        noise, least = self.model.noise, least_variance(self.model.noise)
        sigmas = coarse.widths(self.model.blur.psf) / FWHM_PER_SIGMA
        zones, _ = ndimage.label(
            (glare > LEAST_GLARE * least**0.5) | (np.isnan(rest) & (glare > 0))
        )
        more = np.zeros_like(rest)
        for number, zone in enumerate(ndimage.find_objects(zones), 1):
            box = grown(zone, coarse.reach(self.model.blur.psf), rest.shape)
            known, values = np.isfinite(rest[box]), np.nan_to_num(rest[box]).astype(float)
            near = ndimage.maximum_filter(glare[box].astype(float), 3)
            sky = _carried(values, known / (1 + (near**2 / least) ** 2), sigmas)
            variance = noise.variance(sky) if tile.variance is None else tile.variance[box].min()
            excess = ndimage.gaussian_filter((values - sky) * known, sigmas / 2)
            doubt = (MODEL_ERROR * near + np.clip(-DIP * excess, 0, near)) ** 2 + noise.gain * near
            trust = known / (1 + (doubt / (np.maximum(variance, least) + excess.clip(0) ** 2)) ** 2)
            light = trust * (values - sky)
            light += (1 - trust) * _hollow(ndimage.gaussian_filter(light, sigmas / 2))
            np.copyto(rest[box], sky + light, where=zones[box] == number)
            np.copyto(
                more[box],
                trust**2 * (noise.gain * near + (RIPPLE * near) ** 2),
                where=zones[box] == number,
            )
        if tile.variance is not None:
            return tile.variance
        level = ndimage.gaussian_filter(np.nan_to_num(rest), 1.4 * sigmas)
        return variance_at(level, noise) + more

    def _points(self, stars: list[Peeled], removed: Pixels, glare: Pixels) -> Pixels:
        """The stars in the scene, each with its share of the light that `_clear` has `removed`."""
        points = np.zeros_like(glare)
        for star, region, image, _ in stars:
            more = np.sum(removed[region] * image / np.maximum(glare[region], 1e-30))
            points[region] += replace(star, flux=star.flux + more).source(region)
        if not any(self.finest):
            return points
        return np.asarray(ndimage.gaussian_filter(points, np.divide(self.finest, FWHM_PER_SIGMA)))


def _carried(values: Floats, weights: Floats, sigmas: Floats) -> Floats:
    """A weighted mean nearby, which reaches farther where the weights vanish."""
    level = np.median(values[weights >= weights.max() / 2])
    for scale in NEARBY:
        total, weight = ndimage.gaussian_filter(
            [weights * values, weights], scale * sigmas, axes=(1, 2)
        )
        level = (total + FAINT * level) / (weight + FAINT)
    return np.asarray(level)


def _hollow(light: Floats) -> Floats:
    """What fills its holes to their rims, so that a halo or a galaxy does not become a ring."""
    seed = light.copy()
    seed[1:-1, 1:-1] = light.max()
    return np.asarray(reconstruction(seed, light, "erosion") - light)
