"""Scenes and blurs that owe nothing to the package. Run it for the table in psf-estimation.md."""

import numpy as np
import skimage.data
from scipy import ndimage, signal, special

from napari_surelet.estimate.blind import find_psf
from napari_surelet.estimate.spectrum import measure_spectrum
from napari_surelet.psf.families import resolve_psf

FWHM_PER_SIGMA = 2.35482


def stars(rng, shape=(256, 256), density=0.001):
    return 20 + (rng.random(shape) < density) * 10 ** rng.uniform(2.5, 4, shape)


def galaxy(rng, shape=(256, 256)):
    y, x = np.indices(shape) - np.array(shape)[:, None, None] / 2
    return stars(rng, shape, 0.0004) + 500 * np.exp(-np.hypot(y, x / 1.6) / 15)


def filaments(rng, shape=(256, 256)):
    scene = np.full(shape, 10.0)
    for _ in range(25):
        heading = rng.uniform(0, 2 * np.pi) + np.cumsum(0.02 * rng.normal(size=2 * shape[0]))
        path = rng.uniform(size=(2, 1)) * shape[0]
        path = path + 0.5 * np.cumsum([np.sin(heading), np.cos(heading)], axis=1)
        np.add.at(scene, tuple(path.astype(int) % shape[0]), 50)
    return scene


def photograph(rng, shape=(256, 256)):
    top, left = rng.integers(0, 512 - np.array(shape))
    return skimage.data.camera()[top : top + shape[0], left : left + shape[1]].astype(float)


def plane(reach):
    return np.mgrid[-reach : reach + 1, -reach : reach + 1]


def gaussian(major, minor=None, degrees=0):
    y, x = plane(round(2.5 * major))
    turned = (x + 1j * y) * np.exp(-1j * np.radians(degrees))
    return 0.5 ** (4 * (turned.real / major) ** 2 + 4 * (turned.imag / (minor or major)) ** 2)


def jinc(fwhm):
    radius = np.hypot(*plane(100)).clip(1e-9) * 3.23268 / fwhm
    return (special.j1(radius) / radius) ** 2


def moffat(fwhm, beta=3):
    return (1 + (2 ** (1 / beta) - 1) * (2 * np.hypot(*plane(40)) / fwhm) ** 2) ** -beta


def blurred(scene, kernel):
    """Blurred with the scene's mirror image around it, so that no border wraps."""
    padded = np.pad(scene, len(kernel) // 2, mode="symmetric")
    return signal.fftconvolve(padded, kernel / kernel.sum(), mode="valid")


def noisy(rng, image, bsnr=30):
    return image + rng.normal(size=image.shape) * image.std() / 10 ** (bsnr / 20)


def observed(scene, kernel, bsnr=30, seed=0):
    rng = np.random.default_rng(seed)
    return noisy(rng, blurred(scene(rng), kernel), bsnr)


def stack(shape, fwhm, seed=0):
    """Photon counts from points in a volume that goes on beyond the stack."""
    rng = np.random.default_rng(seed)
    scene = 10 * stars(rng, np.add(shape, 16), 0.004)
    light = ndimage.gaussian_filter(scene, np.divide(fwhm, FWHM_PER_SIGMA))
    return rng.poisson(light[8:-8, 8:-8, 8:-8])


def cells(kernel, photons, seed):
    """Photon counts from hollow spheres and points, some of them outside the stack."""
    rng, shape = np.random.default_rng(seed), (64, 144, 144)
    z, y, x = np.indices(shape, sparse=True)
    scene = 1 + 300.0 * (rng.random(shape) < 0.002)
    for cz, cy, cx in rng.uniform(size=(8, 3)) * shape:
        depth = np.sqrt(4 * (z - cz) ** 2 + (y - cy) ** 2 + (x - cx) ** 2) - rng.uniform(8, 14)
        scene += 130 * np.exp(-(depth**2) / 3) + 40 * (depth < 0)
    light = signal.fftconvolve(scene, kernel, "same")[16:-16, 24:-24, 24:-24]
    return rng.poisson(photons * light / light.mean())


def estimate(image, name="auto", variance=None):
    patches = [np.asarray(image, np.float32)]
    return find_psf(patches, measure_spectrum(patches), resolve_psf(name, image.ndim), variance)


def errors(scene, blur, name):
    """The relative error of the width, and the verdict, over widths, noise levels and seeds."""
    for fwhm in (3, 5, 8):
        for bsnr in (20, 35):
            for seed in range(5):
                image = observed(lambda rng: scene(rng, (384, 384)), blur(fwhm), bsnr, seed)
                found = estimate(image, name)
                yield np.mean(found.psf.fwhm) / fwhm - 1, found.reliable


if __name__ == "__main__":
    for scene in (stars, galaxy, filaments, photograph):
        for blur in (gaussian, jinc, moffat):
            cells = [scene.__name__, blur.__name__]
            for name in (blur.__name__, "auto"):
                error, reliable = np.array(list(errors(scene, blur, name))).T
                kept = 100 * abs(error[reliable > 0])
                cells += [f"{np.median(kept):.1f} ({kept.max():.0f})", len(kept)]
            print("|", " | ".join(map(str, cells)), "|")
