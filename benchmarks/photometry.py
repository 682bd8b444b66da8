"""Measure stars on restored images: flux, position, width and the dark ring, by brightness.

Usage: python benchmarks/photometry.py
"""

import numpy as np
from scipy import ndimage

import common
import napari_surelet as sl

FWHM, SKY, RADIUS, SPACING, SIDE = 4.0, 50.0, 8, 40, 800
FLUXES = (100, 500, 2_000, 10_000, 300_000)
APERTURE = np.hypot(*np.mgrid[-RADIUS : RADIUS + 1, -RADIUS : RADIUS + 1]) <= RADIUS
CORE = ndimage.binary_erosion(APERTURE, iterations=RADIUS // 2)


def field(rng):
    """The image of a grid of stars that lie between pixels; their pixels, offsets and fluxes."""
    places = np.mgrid[SPACING // 2 : SIDE : SPACING, SPACING // 2 : SIDE : SPACING].reshape(2, -1).T
    offsets, fluxes = rng.uniform(-0.5, 0.5, places.shape), rng.choice(FLUXES, len(places))
    light, steps = np.full((SIDE, SIDE), SKY), np.arange(-15, 16)
    for (y, x), offset, flux in zip(places, offsets, fluxes, strict=True):
        star = np.outer(*(2 ** (-4 * ((steps - each) / FWHM) ** 2) for each in offset))
        light[y - 15 : y + 16, x - 15 : x + 16] += flux * star / star.sum()
    return common.counted(light, rng), places, offsets, fluxes


def measured(image, places, offsets, flux):
    stamps = [
        image[y - RADIUS : y + RADIUS + 1, x - RADIUS : x + RADIUS + 1] - SKY for y, x in places
    ]
    errors = 100 * (np.array([stamp[APERTURE].sum() for stamp in stamps]) / flux - 1)
    centres = np.array([ndimage.center_of_mass(stamp * CORE) for stamp in stamps]) - RADIUS
    return [
        f"{errors.mean():+.1f} ± {errors.std():.1f}",
        f"{np.median(np.hypot(*(centres - offsets).T)):.2f}",
        f"{100 * np.median([stamp.max() for stamp in stamps]) / flux:.0f}",
        f"{100 * np.median([-stamp[APERTURE].min() / stamp.max() for stamp in stamps]):.0f}",
    ]


def main():
    image, places, offsets, fluxes = field(np.random.default_rng(0))
    images = {
        "input": image,
        "blind": sl.deconvolve(image).image,
        "blind, nonnegative": sl.deconvolve(image, nonnegative=True).image,
        'method="wiener"': sl.deconvolve(image, method="wiener").image,
    }
    rows = [
        [
            f"{flux:,}, {name}",
            *measured(each, places[fluxes == flux], offsets[fluxes == flux], flux),
        ]
        for flux in FLUXES
        for name, each in images.items()
    ]
    heads = ["Photons, image", "Flux error (%)", "Position error (px)", "Peak (% of flux)"]
    common.print_table([*heads, "Deepest dip (% of peak)"], rows)


if __name__ == "__main__":
    main()
