"""Time napari-surelet beside other deconvolutions, in one run.

Usage: python benchmarks/speed.py [--repeats 3]

RedLionfish joins the 3-D case if it is installed: pip install RedLionfish
"""

import argparse
import itertools
import logging
from functools import partial
from importlib.util import find_spec

import numpy as np
from scipy import fft

import common
import napari_surelet as sl

# The lean Richardson-Lucy gives up after this many iterations.
MOST_ITERATIONS = 150


def cases(rng):
    """A name, the truth, its image, the true kernel, and the PSF that we are given."""
    kernel = common.gaussian(4.71)
    for name, side, psf in (("512², known PSF", 512, kernel), ("2048², blind", 2048, "gaussian")):
        truth = common.photograph(side)
        image = common.blurred(truth, kernel) + rng.normal(0, 2, truth.shape)
        yield name, truth, np.maximum(image, 0).astype(np.float32), kernel, psf
    image = common.counted(common.blurred(truth, kernel), rng)
    yield "2048², blind, photons", truth, image, kernel, "gaussian"
    kernel = sl.Widefield(1.4, 0.52, pixel_size=(0.2, 0.08, 0.08)).kernel()
    middle = tuple(
        slice(n // 2 - r, n // 2 + r + 1) for n, r in zip(kernel.shape, (15, 31, 31), strict=True)
    )
    kernel = kernel[middle] / kernel[middle].sum()
    truth = common.filaments((64, 256, 256), rng, 3e-3)
    image = common.counted(common.blurred(truth, kernel), rng)
    yield "64 × 256², widefield, photons", truth, image, kernel, kernel


def lean_lucy(image, kernel):
    """Each iterate of a periodic Richardson-Lucy on real FFTs in float32, with every core."""
    otf, estimate = common.transfer(kernel, image.shape), np.full_like(image, image.mean())
    adjoint = otf.conj()

    def filtered(pixels, response):
        return fft.irfftn(fft.rfftn(pixels, workers=-1) * response, image.shape, workers=-1)

    while True:
        estimate *= filtered(image / np.maximum(filtered(estimate, otf), 1e-6), adjoint)
        yield estimate


def lean_run(image, kernel, iterations):
    return next(itertools.islice(lean_lucy(image, kernel), iterations - 1, None))


def lean_stop(image, kernel, truth, wanted):
    """The first iteration as good as `wanted`, or else the best; and its PSNR."""
    scores = []
    for estimate in itertools.islice(lean_lucy(image, kernel), MOST_ITERATIONS):
        scores.append(common.psnr(estimate, truth))
        if scores[-1] >= wanted or scores[-1] < max(scores) - 0.05:
            break
    return int(np.argmax(scores)) + 1, max(scores)


def red_lionfish(image, kernel):
    from RedLionfishDeconv import doRLDeconvolutionFromNpArrays

    return doRLDeconvolutionFromNpArrays(image, kernel.astype(np.float32), niter=30, method="cpu")


def report(name, truth, image, kernel, psf, repeats, rng):
    axes = "ZYX"[-image.ndim :]

    def ours(pixels):
        return sl.deconvolve(pixels, psf, axes=axes, resolution=0).image

    stop, best = lean_stop(image, kernel, truth, wanted := common.psnr(ours(image), truth))
    reached = "as good as ours" if best >= wanted else "its best"
    jobs = {
        "scikit-image Richardson-Lucy, 30 iterations": partial(common.skimage_lucy, kernel=kernel),
        f"lean Richardson-Lucy, {stop} iterations: {reached}": partial(
            lean_run, kernel=kernel, iterations=stop
        ),
        "napari-surelet": ours,
    }
    if image.ndim == 2:
        jobs["scikit-image unsupervised Wiener"] = partial(common.skimage_wiener, kernel=kernel)
    elif find_spec("RedLionfishDeconv"):
        jobs["RedLionfish on the CPU, 30 iterations"] = partial(red_lionfish, kernel=kernel)
    scores, times = {}, {label: [] for label in jobs}

    def timed(label, pixels):
        scores[label] = jobs[label](pixels)

    # Taking turns spreads a change in load over all, and new noise keeps our caches cold.
    for _, label in itertools.product(range(repeats), jobs):
        fresh = abs(image + rng.normal(0, 0.01, image.shape).astype(np.float32))
        times[label].append(common.seconds(timed, label, fresh))
    pair = np.median([common.seconds(lambda: fft.irfftn(fft.rfftn(image))) for _ in range(9)])
    times = {label: np.median(each) for label, each in times.items()}
    baseline = next(iter(times.values()))
    rows = [
        [
            label,
            f"{1e3 * t:.0f}",
            f"{baseline / t:.1f}",
            f"{t / pair:.0f}",
            f"{common.psnr(scores[label], truth):.2f}",
        ]
        for label, t in times.items()
    ]
    print()
    common.print_table([name, "ms", "Speed-up", "FFT pairs", "PSNR (dB)"], rows)


def report_series(rng, repeats):
    kernel, rows = common.gaussian(4.71), []
    light = common.blurred(common.filaments((512, 512), rng), kernel)
    series = common.counted(np.broadcast_to(light, (64, 512, 512)), rng)
    for method in ("adaptive", "multi-wiener", "wiener"):
        apply = partial(sl.deconvolve(series[0], kernel, method=method).recipe.apply, axes="TYX")
        elapsed = np.median([common.seconds(apply, series) for _ in range(repeats)])
        rows.append([method, f"{len(series) / elapsed:.0f}"])
    print()
    common.print_table(["A recipe on 64 frames of 512², photons", "Frames a second"], rows)


def report_cores(rng, repeats):
    import dask

    kernel = common.gaussian(4.71)
    image = common.counted(common.blurred(common.photograph(3072), kernel), rng)
    apply = sl.deconvolve(image, kernel, lazy=True).recipe.apply
    spectrum = partial(fft.rfftn, image)

    def with_threads(count):
        with dask.config.set(num_workers=count):
            return common.seconds(apply, image), common.seconds(lambda: spectrum(workers=count))

    one, two = np.median([[with_threads(count) for count in (1, 2)] for _ in range(repeats)], 0)
    ours, theirs = one / two
    print(f"\nTwo cores against one on 3072²: {ours:.2f} times; for SciPy's FFT, {theirs:.2f}.")


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--repeats", type=int, default=3, help="timed runs; the median is shown")
    repeats, rng = max(parser.parse_args().repeats, 1), np.random.default_rng(0)
    logging.disable(logging.WARNING)
    common.print_machine()
    for case in cases(rng):
        report(*case, repeats, rng)
    report_series(rng, repeats)
    report_cores(rng, repeats)


if __name__ == "__main__":
    main()
