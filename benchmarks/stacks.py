"""Compare the default on stacks with accelerated Richardson-Lucy that the truth stops.

Usage: python benchmarks/stacks.py
"""

import itertools
import time

import numpy as np
from scipy import ndimage

import common
import napari_surelet as sl

SHAPE, VIEW = (64, 176, 176), np.s_[16:48, 32:144, 32:144]
ITERATIONS = 50


def kernels():
    widefield = sl.Widefield(1.3, 0.55, pixel_size=(0.22, 0.09, 0.09), reach=15).kernel()
    widefield = widefield[:, 32:-32, 32:-32]
    yield "widefield", widefield / widefield.sum(), (30, 1000)
    yield "confocal", sl.Confocal(1.3, 0.55, pixel_size=(0.15, 0.06, 0.06)).kernel(), (3, 100)


def scenes(rng):
    yield "nuclei", common.cells(SHAPE, rng)
    yield "filaments", common.filaments(SHAPE, rng, 3e-3) - 29
    yield "spots", common.stars(SHAPE, rng) - 0.9


def compared(scene, kernel, rng):
    image = common.counted(common.blurred(scene, kernel)[VIEW], rng)
    start = time.perf_counter()
    iterates = list(itertools.islice(common.accelerated_lucy(image, kernel), 4, ITERATIONS, 5))
    middle = time.perf_counter()
    result = sl.deconvolve(image, kernel, axes="ZYX")
    speed_up = (middle - start) / (time.perf_counter() - middle)
    sigmas = np.divide(result.resolution, 2.3548)
    truth = ndimage.gaussian_filter(scene, sigmas)[VIEW]
    peer = min(np.mean((ndimage.gaussian_filter(it, sigmas) - truth) ** 2) for it in iterates)
    options = {"axes": "ZYX", "resolution": result.resolution}
    others = [{"quality": "best"}, {"method": "multi-wiener"}]
    images = [result.image, *(sl.deconvolve(image, kernel, **options, **it).image for it in others)]
    gains = (10 * np.log10(peer / np.mean((it - truth) ** 2)) for it in images)
    return [*(f"{gain:+.1f}" for gain in gains), f"{speed_up:.1f}"]


def main():
    rng, rows = np.random.default_rng(0), []
    common.print_machine()
    sl.deconvolve(rng.poisson(9, (8, 32, 32)), sl.Gaussian(2), axes="ZYX")
    for (kind, kernel, levels), (name, scene) in itertools.product(kernels(), scenes(rng)):
        for photons in levels:
            light = photons * scene / scene.mean()
            rows.append([f"{kind}, {name}, {photons}", *compared(light, kernel, rng)])
    common.print_table(["Stack, photons", "default", "best", "multi-wiener", "Speed-up"], rows)


if __name__ == "__main__":
    main()
