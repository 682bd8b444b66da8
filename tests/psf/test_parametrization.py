import numpy as np
import pytest

from fields import kernel_transfer
from napari_surelet.psf.parametrization import aliases, log_width_range


@pytest.mark.parametrize("shape", [(7,), (5, 7), (3, 5, 7)])
def test_a_kernels_transfer_is_its_squared_fourier_transform(shape):
    kernel = np.random.default_rng(0).random(shape)
    grid = np.meshgrid(*(2 * np.pi * np.fft.fftfreq(size) for size in shape), indexing="ij")
    found = kernel_transfer(kernel, np.reshape(grid, (len(shape), -1)))
    np.testing.assert_allclose(found, abs(np.fft.fftn(kernel)).ravel() ** 2)


def test_aliases_are_the_nearest_frequencies_with_the_same_samples():
    frequencies = np.random.default_rng(0).uniform(-np.pi, np.pi, (2, 20))
    folded = aliases(frequencies)
    assert folded.shape == (2, 4, 20)
    assert np.allclose(np.exp(1j * folded), np.exp(1j * frequencies[:, None]))
    assert abs(folded).max() <= 2 * np.pi


def test_no_width_beyond_a_quarter_of_the_field_is_searched():
    assert np.exp(log_width_range(100)[1]) == pytest.approx(25)
