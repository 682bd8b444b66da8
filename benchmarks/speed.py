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
from scipy import fft, ndimage

import common
import napari_surelet as sl

# The peers whose iterations the truth stops, and where they give up.
PEERS, MOST_ITERATIONS = (common.lean_lucy, common.accelerated_lucy), 150
DEFAULT, SERIES_METHODS = "**napari-surelet**", ("adaptive", "multi-wiener", "wiener")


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


def stop_of(iterates, score, wanted):
    """The first iteration that is as good as `wanted`, or else the best."""
    scores = []
    for estimate in itertools.islice(iterates, MOST_ITERATIONS):
        scores.append(score(estimate))
        if scores[-1] >= wanted or scores[-1] < max(scores) - 0.05:
            break
    return int(np.argmax(scores)) + 1


def iterated(peer, count, kernel, image):
    with fft.set_workers(-1):
        return next(itertools.islice(peer(image, kernel), count - 1, None))


def red_lionfish(image, kernel):
    from RedLionfishDeconv import doRLDeconvolutionFromNpArrays

    return doRLDeconvolutionFromNpArrays(image, kernel.astype(np.float32), niter=30, method="cpu")


def report(name, truth, image, kernel, psf, repeats, rng):
    def ours(pixels, **options):
        return sl.deconvolve(pixels, psf, axes="ZYX"[-image.ndim :], **options)

    sigmas = np.divide((result := ours(image)).resolution, 2.3548)
    truth = ndimage.gaussian_filter(truth, sigmas)

    def score(sharpest):
        return common.psnr(ndimage.gaussian_filter(sharpest, sigmas), truth)

    wanted = common.psnr(result.image, truth)
    lean, fast = (stop_of(it(image, kernel), score, wanted) for it in PEERS)
    jobs = {
        "scikit-image Richardson-Lucy, 30": partial(common.skimage_lucy, kernel=kernel),
        DEFAULT: lambda pixels: ours(pixels).image,
        '`"multi-wiener"`': lambda pixels: ours(pixels, method="multi-wiener").image,
        f"lean Richardson-Lucy, {lean}": partial(iterated, PEERS[0], lean, kernel),
        f"with momentum and open borders, {fast}": partial(iterated, PEERS[1], fast, kernel),
    }
    if image.ndim == 2:
        jobs["scikit-image unsupervised Wiener"] = partial(common.skimage_wiener, kernel=kernel)
    elif find_spec("RedLionfishDeconv"):
        jobs["RedLionfish on the CPU, 30"] = partial(red_lionfish, kernel=kernel)
    images, times = {}, {label: [] for label in jobs}

    def timed(label, pixels):
        images[label] = jobs[label](pixels)

    # Taking turns spreads a change in load over all, and new noise keeps our caches cold.
    for _, label in itertools.product(range(repeats), jobs):
        fresh = abs(image + rng.normal(0, 0.01, image.shape).astype(np.float32))
        times[label].append(common.seconds(timed, label, fresh))
    times, rows = {label: np.median(each) for label, each in times.items()}, []
    for label, seconds in times.items():
        gain = 0 if label == DEFAULT else score(images[label]) - wanted
        reaches = f"{seconds / times[DEFAULT]:.1f} times ours" if gain >= 0 else "never"
        speed_up = next(iter(times.values())) / seconds
        judged = "" if label == DEFAULT or label.endswith(" 30") else reaches
        rows.append([label, f"{1e3 * seconds:.0f}", f"{speed_up:.1f}", f"{gain:+.2f}", judged])
    print()
    common.print_table([name, "ms", "Speed-up", "dB", "Time to our quality"], rows)


def report_series(rng, repeats):
    kernel, rows, shape = common.gaussian(4.71), [], (512, 512)
    scenes = {
        "photograph": common.photograph(512),
        "nuclei": 100 * common.cells(shape, rng),
        "filaments": common.filaments(shape, rng),
    }
    for name, scene in scenes.items():
        series = common.counted(np.broadcast_to(common.blurred(scene, kernel), (48, *shape)), rng)
        recipes = (sl.deconvolve(series[0], kernel, method=it).recipe for it in SERIES_METHODS)
        jobs = [partial(it.apply, series, axes="TYX") for it in recipes]
        jobs.append(lambda frames=series[:6]: [common.skimage_lucy(it, kernel) for it in frames])
        *ours, peer = np.median([list(map(common.seconds, jobs)) for _ in range(repeats)], 0)
        rates, usual = len(series) / np.array(ours), 6 / peer
        rows.append([name, f"{usual:.1f}", *(f"{it:.0f} ({it / usual:.1f} ×)" for it in rates)])
    print()
    common.print_table(["Frames a second", "scikit-image", *SERIES_METHODS], rows)


def report_bins(rng, repeats):
    """The default against the same on its finest bins, which a resolution of 0 asks for."""
    shape, rows = (1024, 1024), []
    scenes = {"photograph": common.photograph(1024), "nuclei": common.cells(shape, rng)}
    for (name, scene), fwhm, photons in itertools.product(scenes.items(), (4.7, 7), (20, 1000)):
        kernel, truth = common.gaussian(fwhm), photons * scene / scene.mean()
        image = common.counted(common.blurred(truth, kernel), rng)
        jobs = [partial(sl.deconvolve, image, kernel, resolution=it) for it in ("auto", 0)]
        coarse, finest = (job() for job in jobs)
        smooth = partial(ndimage.gaussian_filter, sigma=np.divide(coarse.resolution, 2.3548))
        gain = np.subtract(
            *(common.psnr(it, smooth(truth)) for it in (coarse.image, smooth(finest.image)))
        )
        ours, other = np.median([list(map(common.seconds, jobs)) for _ in range(repeats)], 0)
        rows.append([f"{name}, {fwhm} px, {photons}", f"{other / ours:.1f}", f"{gain:+.2f}"])
    print()
    common.print_table(["1024², FWHM, photons", "Speed-up", "dB"], rows)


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
    report_bins(rng, repeats)
    report_cores(rng, repeats)


if __name__ == "__main__":
    main()
