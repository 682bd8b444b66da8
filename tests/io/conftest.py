import numpy as np
import pytest
from scipy import ndimage

import napari_surelet as sl
from napari_surelet.io import lazy


@pytest.fixture(params=["in memory", "lazy"])
def either_path(request, monkeypatch):
    """Runs a test twice: as it is, and with limits so low that its files count as large."""
    if request.param == "lazy":
        monkeypatch.setattr(lazy, "IN_MEMORY_PIXELS", 64)
        monkeypatch.setattr(lazy, "CHUNK_PIXELS", 1024)
    return request.param


@pytest.fixture
def pixels():
    """Makes arrays in which no two axes can be confused."""
    return lambda *shape, dtype="uint16": (
        np.random.default_rng(0).integers(1, 120, shape).astype(dtype)
    )


@pytest.fixture(scope="session")
def blurred():
    rng = np.random.default_rng(1)
    points = 5000.0 * (rng.random((2, 60, 72)) > 0.98)
    return rng.poisson(20 + ndimage.gaussian_filter(points, (0, 1.3, 1.3))).astype(np.uint16)


@pytest.fixture(scope="session")
def restored(blurred):
    return sl.deconvolve(blurred, sl.Gaussian(3), axes="CYX")
