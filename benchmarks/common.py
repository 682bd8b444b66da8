"""Scenes, peers and timing that the benchmarks share."""

import itertools
import os
import platform
import time
from importlib.metadata import version

import numpy as np
import skimage
from scipy import fft, ndimage

import napari_surelet as sl


def print_machine():
    packages = ("napari-surelet", "scikit-image", "numpy", "scipy", "numba")
    print(f"{platform.machine()}, {os.cpu_count()} cores, Python {platform.python_version()}")
    print(", ".join(f"{name} {version(name)}" for name in packages))


def print_table(heads, rows):
    for row in (heads, ["---"] + ["--:"] * (len(heads) - 1), *rows):
        print("|", " | ".join(map(str, row)), "|")


def seconds(job, *arguments):
    start = time.perf_counter()
    job(*arguments)
    return time.perf_counter() - start


def photograph(side):
    """scikit-image's camera, cut or mirrored to `side`."""
    camera = skimage.data.camera().astype(float)
    return np.pad(camera, (0, max(0, side - 512)), "symmetric")[:side, :side]


def filaments(shape, rng, per_pixel=6e-4):
    """Straight lines on a dim background."""
    scene = np.zeros(shape)
    for _ in range(round(per_pixel * shape[-1] * shape[-2])):
        start = rng.uniform(size=len(shape)) * shape
        stop = np.clip(start + rng.normal(size=len(shape)) * shape / 3, 0, np.subtract(shape, 1))
        scene[skimage.draw.line_nd(start.astype(int), stop.astype(int))] += 10 * 6 ** len(shape)
    return 30 + ndimage.gaussian_filter(scene, 0.6)


def cells(shape, rng):
    """Nuclei with a bright rim and a grainy inside."""
    field = ndimage.gaussian_filter(rng.normal(size=shape), 9)
    depth = field / field.std() - 0.5
    grain = ndimage.gaussian_filter(rng.normal(size=shape), 1.5)
    inside = (depth > 0) * (1 + 0.3 * grain / grain.std() + 1.5 * np.exp(-8 * abs(depth)))
    return 0.1 + ndimage.gaussian_filter(np.maximum(inside, 0), 0.6)


def stars(shape, rng):
    """Points spanning a factor of 100 in flux, on a sky."""
    points = (rng.random(shape) < 0.002) * 10 ** rng.uniform(1, 3, shape)
    return 1 + ndimage.gaussian_filter(points, 0.6)


def transfer(kernel, shape):
    wrapped = np.zeros(shape, np.float32)
    index = [(np.arange(n) - n // 2) % size for n, size in zip(kernel.shape, shape, strict=True)]
    np.add.at(wrapped, np.ix_(*index), kernel / kernel.sum())
    return fft.rfftn(wrapped, workers=-1)


def blurred(scene, kernel):
    """With the scene mirrored at its borders."""
    margins = [(size // 2,) * 2 for size in kernel.shape]
    padded = np.pad(scene, margins, "symmetric")
    whole = fft.irfftn(fft.rfftn(padded) * transfer(kernel, padded.shape), padded.shape)
    return whole[tuple(slice(before, -after) for before, after in margins)]


def counted(light, rng):
    """Photon noise and a read noise of 1, clipped at zero as Richardson-Lucy needs."""
    counts = rng.poisson(np.maximum(light, 0)) + rng.normal(size=light.shape)
    return np.maximum(counts, 0).astype(np.float32)


def psnr(image, truth):
    """Without an eighth at each border, which the peers take to be dark or periodic."""
    inner = tuple(slice(size // 8, -(size // 8)) for size in truth.shape)
    return 10 * np.log10(truth.max() ** 2 / np.mean((image[inner] - truth[inner]) ** 2))


def skimage_lucy(image, kernel, iterations=30):
    kernel = kernel.astype(np.float32)
    return skimage.restoration.richardson_lucy(image, kernel, iterations, clip=False)


def lean_lucy(image, kernel):
    """Each iterate of a periodic Richardson-Lucy on real FFTs in float32, with every core."""
    otf, estimate = transfer(kernel, image.shape), np.full_like(image, image.mean())
    adjoint = otf.conj()

    def filtered(pixels, response):
        return fft.irfftn(fft.rfftn(pixels, workers=-1) * response, image.shape, workers=-1)

    while True:
        estimate *= filtered(image / np.maximum(filtered(estimate, otf), 1e-6), adjoint)
        yield estimate


def accelerated_lucy(image, kernel):
    """Each iterate with Nesterov's momentum on the logarithm, and the outside unknown."""
    sides = zip(image.shape, kernel.shape, strict=True)
    shape = [fft.next_fast_len(size + width // 2, True) for size, width in sides]
    otf, view = transfer(kernel, shape), tuple(map(slice, image.shape))

    def gathered(pixels):
        return fft.irfftn(fft.rfftn(pixels, shape) * otf.conj(), shape)

    seen = np.maximum(gathered(np.ones_like(image)), 0.02)
    estimate = ahead = np.full(shape, image.mean(), np.float32)
    for step in itertools.count(1):
        predicted = fft.irfftn(fft.rfftn(ahead) * otf, shape)[view].clip(0)
        factor = 1 + gathered((image - predicted) / (predicted + 3)) / seen
        last, estimate = estimate, np.maximum(ahead * factor.clip(0.05), 1e-9)
        ahead = estimate * (estimate / last).clip(0.3, 3) ** np.float32(step / (step + 3))
        yield estimate[view]


def skimage_wiener(image, kernel):
    # Its priors suit images that range from 0 to 1.
    peak = image.max()
    return (
        peak * skimage.restoration.unsupervised_wiener(image / peak, kernel, clip=False, rng=0)[0]
    )


def gaussian(fwhm):
    return sl.Gaussian(fwhm).kernel()
