"""Time napari-surelet beside scikit-image's deconvolutions, in one run on one image.

Usage: python benchmarks/speed.py [--sides 512 2048] [--repeats 5]
"""

import argparse
import os
import platform
import time
import tracemalloc
from importlib.metadata import version

import numpy as np
import skimage
from scipy import ndimage

import napari_surelet as sl

BLUR_SIGMA = 2
NOISE_SIGMA = 2
PEAK = 255
BASELINE = "Richardson-Lucy, 30 iterations"
# scikit-image treats the outside as zero or periodic; the score leaves its border errors out.
BORDER = 32


def problem(side):
    """scikit-image's photograph tiled to `side`, its blurred and noisy copy, and the kernel."""
    truth = np.pad(skimage.data.camera(), (0, max(0, side - 512)), "symmetric")[:side, :side]
    profile = np.exp(-0.5 * (np.arange(-4 * BLUR_SIGMA, 4 * BLUR_SIGMA + 1) / BLUR_SIGMA) ** 2)
    kernel = np.outer(profile, profile) / profile.sum() ** 2
    observed = ndimage.gaussian_filter(truth.astype(float), BLUR_SIGMA)
    observed += np.random.default_rng(0).normal(0, NOISE_SIGMA, truth.shape)
    # Richardson-Lucy needs data that is not negative.
    return truth, np.maximum(observed, 0).astype(np.float32), kernel.astype(np.float32)


def methods(kernel):
    def richardson_lucy(image):
        return skimage.restoration.richardson_lucy(image, kernel, num_iter=30, clip=False)

    def unsupervised_wiener(image):
        # Its priors suit images that range from 0 to 1.
        restored, _ = skimage.restoration.unsupervised_wiener(
            image / PEAK, kernel, clip=False, rng=0
        )
        return restored * PEAK

    return {
        BASELINE: richardson_lucy,
        "unsupervised Wiener": unsupervised_wiener,
        "napari-surelet, known PSF": lambda image: sl.deconvolve(image, kernel).image,
        "napari-surelet, blind": lambda image: sl.deconvolve(image).image,
    }


def seconds(method, image):
    start = time.perf_counter()
    method(image)
    return time.perf_counter() - start


def peak_mebibytes(method, image):
    """The most memory held at once by Python and numpy, beyond the input."""
    tracemalloc.start()
    method(image)
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    return peak / 2**20


def psnr(image, truth):
    inner = np.s_[BORDER:-BORDER, BORDER:-BORDER]
    return 10 * np.log10(PEAK**2 / np.mean((image[inner] - truth[inner]) ** 2))


def report(side, repeats):
    truth, observed, kernel = problem(side)
    contenders = methods(kernel)
    # Scoring first also compiles the kernels and plans the FFTs.
    scores = {name: psnr(method(observed), truth) for name, method in contenders.items()}
    # Taking turns spreads a change in the machine's load over all methods.
    rounds = [[seconds(method, observed) for method in contenders.values()] for _ in range(repeats)]
    times = dict(zip(contenders, np.median(rounds, axis=0), strict=True))

    print(f"\n{side} x {side}; the input's PSNR is {psnr(observed, truth):.2f} dB\n")
    print("| Method | Time (ms) | Speed-up | Peak memory (MiB) | PSNR (dB) |")
    print("| --- | --: | --: | --: | --: |")
    for name, method in contenders.items():
        print(
            f"| {name} | {1000 * times[name]:.0f} | {times[BASELINE] / times[name]:.1f} "
            f"| {peak_mebibytes(method, observed):.0f} | {scores[name]:.2f} |"
        )


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--sides", type=int, nargs="+", default=[512, 2048], help="in pixels")
    parser.add_argument("--repeats", type=int, default=5, help="timed runs; the median is shown")
    arguments = parser.parse_args()
    if min(arguments.sides) <= 2 * BORDER or arguments.repeats < 1:
        parser.error(f"sides must exceed {2 * BORDER}, and repeats must be at least 1")

    packages = ("napari-surelet", "scikit-image", "numpy", "scipy", "numba")
    print(f"{platform.machine()}, {os.cpu_count()} cores, Python {platform.python_version()}")
    print(", ".join(f"{name} {version(name)}" for name in packages))
    for side in arguments.sides:
        report(side, arguments.repeats)


if __name__ == "__main__":
    main()
