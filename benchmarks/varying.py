"""What a varying PSF and an uncertainty gain and cost, each beside the same call without it.

Usage: python benchmarks/varying.py
"""

import warnings

import numpy as np
from scipy import ndimage

import common
import napari_surelet as sl

FWHM_PER_SIGMA, RESOLUTION, REPEATS, DRAWS = np.sqrt(8 * np.log(2)), 2, 3, 24


def at_width(scene, fwhm):
    return ndimage.gaussian_filter(scene, np.divide(fwhm, FWHM_PER_SIGMA))


def blurred(scene, share, narrow, wide, steps=9):
    """Each point gets a Gaussian that lies its `share` of the way from `narrow` to `wide`."""
    total = 0
    for at in np.linspace(0, 1, steps):
        own = scene * np.maximum(1 - (steps - 1) * abs(share - at), 0)
        total = total + at_width(own, np.add(narrow, at * np.subtract(wide, narrow)))
    return total


def ratio(first, second):
    """Of the best times of two jobs that take turns."""
    times = [[common.seconds(job) for job in (first, second)] for _ in range(REPEATS)]
    return f"{np.divide(*np.min(times, axis=0)):.2f}"


def fields(rng):
    for side in (640, 2048):
        line = np.linspace(-1, 1, side)
        outwards = (line**2 + line[:, None] ** 2) / 2
        stars = 100 + (rng.random((side, side)) < 4e-4) * 10 ** rng.uniform(3.5, 5.5, (side, side))
        yield f"stars, {side}², even", stars, 0 * outwards, 3.5, 3.5
        yield f"stars, {side}², 3 to 5 px outwards", stars, outwards, 3, 5
        lines = 3 * common.filaments((side, side), rng, 0.15 / side)
        yield f"filaments, {side}², even", lines, 0 * outwards, 3.5, 3.5
        yield f"filaments, {side}², 3 to 5 px across", lines, (line + 1) / 2, 3, 5
    stack, depth = common.filaments((96, 128, 128), rng, 5e-3), np.linspace(0, 1, 96)[:, None, None]
    yield "filaments, 96 × 128², even", stack, 0 * depth, (4, 2.5, 2.5), (4, 2.5, 2.5)
    yield "filaments, 96 × 128², 3 to 6 px in Z with depth", stack, depth, (3, 2.4, 2.4), (6, 3, 3)


def varying(rng):
    for name, scene, *blur in fields(rng):
        image, truth = common.counted(blurred(scene, *blur), rng), at_width(scene, RESOLUTION)

        def restored(varying, image=image):
            axes = "ZYX"[-image.ndim :]
            return sl.deconvolve(image, axes=axes, resolution=RESOLUTION, varying=varying)

        local, single = restored("auto"), restored(False)
        gain = common.psnr(local.image, truth) - common.psnr(single.image, truth)
        whole = ratio(lambda: restored("auto"), lambda: restored(False))
        recipes = ratio(
            *(lambda it=it, image=image: it.recipe.apply(image) for it in (local, single))
        )
        yield name, f"{gain:+.1f}", whole, recipes


def uncertainty(rng):
    scenes = {
        "stars, 512²": 50 * common.stars((512, 512), rng),
        "filaments, 512²": common.filaments((512, 512), rng, 3e-4),
        "cells, 512²": 200 * common.cells((512, 512), rng),
        "filaments, 32 × 96²": common.filaments((32, 96, 96), rng, 2e-3),
    }
    for name, scene in scenes.items():
        light, psf = at_width(scene, 3.5), sl.Gaussian((3.5,) * scene.ndim)
        image = common.counted(light, rng)
        result = sl.deconvolve(image, psf, uncertainty=True)
        draws = [result.recipe.apply(common.counted(light, rng)).image for _ in range(DRAWS)]
        true, stated = np.std(draws, axis=0, ddof=1), result.uncertainty
        parts = light <= np.median(light), light > np.quantile(light, 0.95)
        shares = [f"{np.linalg.norm(stated[it]) / np.linalg.norm(true[it]):.2f}" for it in parts]

        def call(function, wanted, *arguments):
            return lambda: function(*arguments, uncertainty=wanted)

        whole = ratio(*(call(sl.deconvolve, it, image, psf) for it in (True, False)))
        recipes = ratio(*(call(result.recipe.apply, it, image) for it in (True, False)))
        yield name, *shares, f"{np.exp(np.log(stated / true).std()):.1f}", whole, recipes


if __name__ == "__main__":
    # One PSF for a field that changes is rightly doubted.
    warnings.simplefilter("ignore", sl.ReliabilityWarning)
    common.print_machine()
    times = ["Time, whole call", "Time, recipe"]
    common.print_table(["Field", "dB over one PSF", *times], varying(np.random.default_rng(0)))
    heads = ["Scene", "Dark half", "Brightest 5 %", "Scatter of one pixel", *times]
    common.print_table(heads, uncertainty(np.random.default_rng(0)))
