"""Compare every method with scikit-image's, on four kinds of scene at low and high light.

Usage: python benchmarks/methods.py [--picture FILE.png]
"""

import argparse
from functools import partial

import numpy as np
from matplotlib.figure import Figure
from scipy import ndimage

import common
import napari_surelet as sl
from napari_surelet.restore import METHODS

SIDE, FWHM = 384, 4.0
# Mean photons in a pixel.
LIGHTS = (10, 1000)
# Flux is summed in Gaussian apertures of this sigma, around the brightest tenth of the scene.
APERTURE = 4.0


def contenders(kernel):
    def ours(image, **options):
        return sl.deconvolve(image, kernel, resolution=0, **options).image

    return {
        "input": lambda image: image,
        "Richardson-Lucy": partial(common.skimage_lucy, kernel=kernel),
        "unsupervised Wiener": partial(common.skimage_wiener, kernel=kernel),
        **{name: partial(ours, method=name) for name in METHODS},
        "best": partial(ours, quality="best"),
    }


def scenes(rng):
    shape = (SIDE, SIDE)
    kinds = {
        "photograph": common.photograph(512)[40 : 40 + SIDE, 80 : 80 + SIDE],
        "filaments": common.filaments(shape, rng, 3e-4),
        "cells": common.cells(shape, rng),
        "stars": common.stars(shape, rng),
    }
    return {(k, light): light * s / s.mean() for k, s in kinds.items() for light in LIGHTS}


def flux_error(image, truth):
    """The median relative error of the light in apertures, in percent."""
    inner = np.s_[SIDE // 8 : -SIDE // 8, SIDE // 8 : -SIDE // 8]
    found, true = (ndimage.gaussian_filter(each, APERTURE)[inner] for each in (image, truth))
    return 100 * np.median(abs(found / true - 1)[true > np.percentile(true, 90)])


def draw(truths, restored, path):
    rows = [key for key in truths if key[1] == LIGHTS[-1]]
    names, view = ["truth", *restored[rows[0]]], np.s_[100:196, 140:236]
    figure = Figure(figsize=(1.5 * len(names), 1.55 * len(rows)), layout="compressed")
    for panels, key in zip(figure.subplots(len(rows), len(names)), rows, strict=True):
        high = np.percentile(truths[key][view], 99.7)
        for axes, name in zip(panels, names, strict=True):
            axes.imshow(restored[key].get(name, truths[key])[view], "gray", vmin=0, vmax=high)
            axes.set_title(name if key == rows[0] else "", fontsize=9)
            axes.set_axis_off()
    figure.savefig(path, dpi=80)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--picture", help="also draw the scenes at high light into this file")
    picture, rng = parser.parse_args().picture, np.random.default_rng(0)
    kernel, truths = common.gaussian(FWHM), scenes(rng)
    jobs = contenders(kernel)
    images = {key: common.counted(common.blurred(t, kernel), rng) for key, t in truths.items()}
    restored = {
        key: {name: job(image) for name, job in jobs.items()} for key, image in images.items()
    }
    common.print_machine()
    measures = {
        "PSNR (dB)": lambda key, name: f"{common.psnr(restored[key][name], truths[key]):.2f}",
        "Flux error (%)": lambda key, name: f"{flux_error(restored[key][name], truths[key]):.1f}",
        "Time (ms)": lambda key, name: (
            f"{1e3 * common.seconds(jobs[name], images[key] + 0.01):.0f}"
        ),
    }
    for title, measure in measures.items():
        names = list(jobs)[title.startswith("Time") :]
        rows = [[f"{key[0]}, {key[1]}", *(measure(key, name) for name in names)] for key in truths]
        print()
        common.print_table([title, *names], rows)
    if picture:
        draw(truths, restored, picture)


if __name__ == "__main__":
    main()
