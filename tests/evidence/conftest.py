import numpy as np
import pytest
from scipy import ndimage

import napari_surelet as sl


@pytest.fixture(scope="session")
def expose():
    """Points under a Gaussian blur, which go on past the borders, with a noise of 3."""

    def exposed(shape, fwhm=4.0, seed=0):
        rng, large = np.random.default_rng(seed), np.add(shape, 16)
        scene = (rng.random(large) < 0.03) * rng.uniform(500, 2000, large)
        light = ndimage.gaussian_filter(scene, np.divide(fwhm, 2.35482))
        return rng.normal(light[(slice(8, -8),) * len(shape)], 3)

    return exposed


@pytest.fixture(scope="session")
def image(expose):
    return expose((128, 144))


@pytest.fixture(scope="session")
def result(image):
    return sl.deconvolve(image, sl.Gaussian(4))
