"""Scenes and blurs that owe nothing to the package. Run it for the table in benchmarks.md."""

import itertools

import numpy as np
import skimage.data
from scipy import ndimage, signal, special

import napari_surelet as sl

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


def nuclei(rng, shape=(256, 256), radius=7):
    """Ovals of one size with hard edges, whose spectrum bends as that of a PSF does."""
    scene, places = np.full(shape, 15.0), np.dot(np.moveaxis(np.indices(shape), 0, -1), [1j, 1])
    for _ in range(round(0.11 * scene.size / radius**2)):
        apart = (places - rng.uniform(size=2) * shape @ [1j, 1]) * np.exp(1j * rng.uniform(0, 4))
        inside = np.hypot(apart.real, rng.uniform(1, 1.4) * apart.imag)
        scene[inside < radius * rng.uniform(0.8, 1.3)] = rng.uniform(150, 300)
    return scene


def blobs(rng, shape=(256, 256), size=4):
    field = ndimage.gaussian_filter(rng.normal(size=shape), size)
    return 15 + 250.0 * (field > 0.3 * field.std())


def cloud(rng, shape=(256, 256)):
    """Gas with structure on every scale, and no edge."""
    sizes = 2.0 ** np.arange(-1, 6)
    field = sum(ndimage.gaussian_filter(rng.normal(size=shape), it) * it**1.5 for it in sizes)
    return 100 * np.exp(0.5 * (field - field.mean()) / field.std())


def nebula(rng, shape=(256, 256)):
    return cloud(rng, shape) + 5 * stars(rng, shape, 0.0006)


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


def disc(diameter):
    y, x = plane(8 * round(diameter / 2 + 1) + 4)[:, 1:, 1:] - 0.5
    side = len(y) // 8
    return (np.hypot(y, x) < 4 * diameter).reshape(side, 8, side, 8).mean(axis=(1, 3))


def trail(length, degrees=30):
    """A point that moves along a line, as the pixels share it out."""
    path = np.linspace(-length / 2, length / 2, 400) * np.exp(1j * np.radians(degrees))
    y, x = plane(round(length / 2) + 2)[..., None]
    return ((1 - abs(y - path.imag)).clip(0) * (1 - abs(x - path.real)).clip(0)).mean(axis=-1)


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


def estimate(image, name="auto", **options):
    return sl.estimate_psf(image, name, axes="ZYX"[-image.ndim :], **options)


def codes(result):
    return [note.code for channel in result.channels for note in channel.notes]


def errors(scene, blur, name):
    """The relative error of the width, and the verdict, over widths, noise levels and seeds."""
    for size, bsnr, seed in itertools.product((3, 5, 8), (20, 35), range(5)):
        size *= 2 if blur in (disc, trail) else 1
        image = observed(lambda rng: scene(rng, (384, 384)), blur(size), bsnr, seed)
        found = estimate(image, name)
        true = np.mean(sl.Measured(blur(size), background=0).fwhm) if blur is trail else size
        yield np.mean(found.psf.fwhm) / true - 1, found.reliable


def summary(scene, blur, name):
    """The median, least and greatest error of the reliable estimates, and their number."""
    kept = [100 * error for error, reliable in errors(scene, blur, name) if reliable]
    figures = "{:+.0f} ({:+.0f} to {:+.0f})".format(*np.percentile(kept or [np.nan], [50, 0, 100]))
    return figures.replace("-0", "0").replace("+0", "0") + f", {len(kept)}" * (len(kept) < 30)


if __name__ == "__main__":
    blurs = (gaussian, jinc, moffat, disc, trail)
    columns = [(blur, "auto") for blur in blurs] + [(moffat, "moffat")]
    for scene in (stars, galaxy, nebula, filaments, nuclei, blobs, cloud, photograph):
        print("|", scene.__name__, "|", " | ".join(summary(scene, *it) for it in columns), "|")
