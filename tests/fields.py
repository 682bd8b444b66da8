"""Scenes, blurs and noise for the tests of the core, made without the package."""

import numpy as np
import skimage
from scipy import ndimage

FWHM_PER_SIGMA = np.sqrt(8 * np.log(2))


def gaussian(*sigmas):
    kernel = np.ones(())
    for sigma in sigmas:
        x = np.arange(-np.ceil(5 * sigma), np.ceil(5 * sigma) + 1)
        kernel = np.multiply.outer(kernel, np.exp(-0.5 * (x / sigma) ** 2))
    return kernel / kernel.sum()


def otf(kernel, shape):
    """On the full FFT grid."""
    wrapped = np.zeros(shape)
    index = [(np.arange(n) - n // 2) % size for n, size in zip(kernel.shape, shape, strict=True)]
    np.add.at(wrapped, np.ix_(*index), kernel / kernel.sum())
    return np.fft.fftn(wrapped)


def filtered(image, response):
    return np.fft.ifftn(np.fft.fftn(image) * response).real


def blur(image, kernel):
    """Periodic convolution."""
    return filtered(image, otf(kernel, image.shape))


def noisy(image, sigma, seed=0):
    return image + np.random.default_rng(seed).normal(0, sigma, image.shape)


def counted(image, read_noise=1.0, seed=0):
    return noisy(np.random.default_rng(seed).poisson(np.maximum(image, 0)), read_noise, seed + 1)


def photograph(side=128):
    """Part of scikit-image's camera, at half its size."""
    return skimage.transform.downscale_local_mean(skimage.data.camera(), 2)[:side, -side:]


def filaments(shape, count=12, seed=0):
    """Straight lines of height about 100 on a background of 10."""
    rng, scene = np.random.default_rng(seed), np.zeros(shape)
    for _ in range(count):
        ends = rng.uniform(size=(2, len(shape))) * shape
        scene[skimage.draw.line_nd(*ends.astype(int))] += 150
    return 10 + ndimage.gaussian_filter(scene, 0.6, mode="wrap")


def stars(side=160, seed=0, sky=50.0):
    """Points of 5 to 300 thousand photons, 40 pixels apart; their places and their fluxes."""
    rng = np.random.default_rng(seed)
    places = np.mgrid[20:side:40, 20:side:40].reshape(2, -1).T
    places = places + rng.integers(-4, 5, places.shape)
    fluxes, scene = 10 ** rng.uniform(3.7, 5.5, len(places)), np.full((side, side), sky)
    scene[tuple(places.T)] += fluxes
    return scene, places, fluxes


def rms(difference):
    return float(np.sqrt(np.mean(np.square(difference, dtype=float))))


def richardson_lucy(observed, kernel, iterations):
    """The textbook iteration, with periodic borders."""
    response, counts = otf(kernel, observed.shape), np.maximum(observed, 0)
    estimate = np.full(observed.shape, counts.mean())
    for _ in range(iterations):
        estimate *= filtered(counts / filtered(estimate, response), response.conj())
    return estimate


def kernel_transfer(kernel, frequencies):
    """The squared modulus of a kernel's OTF at frequencies of shape (ndim, n), in rad/px."""
    waves = [
        np.exp(-1j * np.outer(np.arange(size), along))
        for size, along in zip(kernel.shape, frequencies, strict=True)
    ]
    otf = kernel @ waves[-1].real + 1j * (kernel @ waves[-1].imag)
    for wave in reversed(waves[:-1]):
        otf = (otf * wave).sum(axis=-2)
    return np.asarray(abs(otf) ** 2)


def holds(new, old):
    """Whether a migrated document has every value of the old one, but for its version."""
    if isinstance(old, dict):
        return all(holds(new[name], it) for name, it in old.items() if name != "version")
    if isinstance(old, list):
        return len(new) == len(old) and all(map(holds, new, old))
    return new == old


def assert_adjoint(operator, shape):
    """The dot product test, on random arrays."""
    rng = np.random.default_rng(1)
    scene = rng.normal(size=shape).astype(np.float32)
    image = operator.forward(scene)
    other = rng.normal(size=image.shape).astype(np.float32)
    products = (
        np.sum(image * other, dtype=float),
        np.sum(scene * operator.adjoint(other), dtype=float),
    )
    np.testing.assert_allclose(*products, atol=1e-5 * np.sqrt(scene.size))
