"""Images whose blur changes from place to place, made without the package."""

import numpy as np
from scipy import ndimage

from fields import FWHM_PER_SIGMA, counted

SKY, REACH = 100.0, 15
DOWN, ACROSS = np.mgrid[-REACH : REACH + 1, -REACH : REACH + 1]


def star(offset, fwhm, flare=(0, 0)):
    """A Gaussian of sum 1. With a `flare`, a sixth of its light lies that far to one side."""
    widths = np.broadcast_to(fwhm, 2)
    core, lobe = (
        2 ** (-4 * (((DOWN - y) / widths[0]) ** 2 + ((ACROSS - x) / widths[1]) ** 2))
        for y, x in (offset, np.add(offset, flare))
    )
    return (5 * core + lobe) / (5 * core + lobe).sum()


def star_field(shape, fwhm, flare=lambda place: (0, 0), keep=lambda place: True, seed=0):
    """Counted stars about 32 pixels apart, their places and their fluxes."""
    rng = np.random.default_rng(seed)
    places = np.mgrid[20 : shape[0] - 19 : 32, 20 : shape[1] - 19 : 32].reshape(2, -1).T
    places = np.array([it for it in places + rng.uniform(-3, 3, places.shape) if keep(it)])
    fluxes, light = 10 ** rng.uniform(4.2, 5.4, len(places)), np.full(shape, SKY)
    for place, flux in zip(places, fluxes, strict=True):
        stamp(light, place)[...] += flux * star(place - np.rint(place), fwhm(place), flare(place))
    return counted(light, seed=seed), places, fluxes


def stamp(image, place):
    y, x = np.rint(place).astype(int)
    return image[y - REACH : y + REACH + 1, x - REACH : x + REACH + 1]


def moments(image, place, radius=7):
    """The flux, the centre and the FWHM of a Gaussian with the same variance, above the sky."""
    light = (stamp(image, place) - SKY) * (np.hypot(DOWN, ACROSS) <= radius)
    flux = light.sum()
    y, x = (np.vdot(light, it) / flux for it in (DOWN, ACROSS))
    variance = np.vdot(light, (DOWN - y) ** 2 + (ACROSS - x) ** 2) / flux / 2
    return flux, np.add(np.rint(place), (y, x)), FWHM_PER_SIGMA * np.sqrt(variance)


def tilt(place):
    """From 3 pixels at the left to 4.5 at the right of a field that is 448 wide."""
    return 3 + 1.5 * place[1] / 447


def at_width(scene, fwhm):
    return ndimage.gaussian_filter(scene, np.divide(fwhm, FWHM_PER_SIGMA))


def blurred(scene, share, narrow, wide, steps=7):
    """Each point gets a Gaussian that lies its `share` of the way from `narrow` to `wide`."""
    total = 0
    for at in np.linspace(0, 1, steps):
        own = scene * np.maximum(1 - (steps - 1) * abs(share - at), 0)
        total = total + at_width(own, np.add(narrow, at * np.subtract(wide, narrow)))
    return total


def decibels(image, other, truth):
    """By how much `image` is nearer to the truth than `other` is."""
    return 10 * np.log10(np.mean((other - truth) ** 2) / np.mean((image - truth) ** 2))
