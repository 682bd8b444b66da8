import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import fft, signal, special

from fields import kernel_transfer
from napari_surelet import estimate_psf
from napari_surelet.errors import InputError
from napari_surelet.psf import airy
from napari_surelet.psf.airy import Airy
from napari_surelet.psf.families import resolve_psf

ARCSECONDS = 206_264.806


def test_a_clear_aperture_is_1_029_wavelengths_over_its_diameter_wide():
    psf = resolve_psf(Airy(aperture=2.4, wavelength=0.8), 2, (0.02, 0.01))
    width = 1.029 * 0.8e-6 / 2.4 * ARCSECONDS
    assert psf.fwhm == pytest.approx((width / 0.02, width / 0.01), rel=1e-4)


@pytest.mark.parametrize("obstruction", [0, 0.33, 0.6])
def test_the_kernel_is_the_binned_transform_of_the_pupil(obstruction):
    # A pupil 80 samples wide in 1200 gives 15 samples for each resolution element.
    radius = np.hypot(*(np.indices((800, 800)) - 399.5)) / 400
    pupil = ((radius <= 1) & (radius >= obstruction)).reshape(80, 10, 80, 10).mean(axis=(1, 3))
    fine = fft.fftshift(abs(fft.fft2(pupil, (1200, 1200))) ** 2)[551:650, 551:650]
    expected = fine.reshape(11, 9, 11, 9).sum(axis=(1, 3))
    size = 9 / 15 * 1e-6 * ARCSECONDS
    kernel = Airy(obstruction=obstruction, aperture=1, wavelength=1, pixel_size=size).kernel()
    middle = slice(len(kernel) // 2 - 5, len(kernel) // 2 + 6)
    np.testing.assert_allclose(
        kernel[middle, middle] / kernel.max(), expected / expected.max(), atol=3e-3
    )


def test_the_first_dark_ring_encloses_84_percent():
    kernel = Airy(8).kernel()
    radius = np.hypot(*(np.indices(kernel.shape) - len(kernel) // 2))
    expected = 1 - special.j0(3.8317) ** 2
    assert kernel[radius < 8 * 1.22 / 1.029].sum() == pytest.approx(expected, abs=0.012)


@given(st.floats(0.05, 12), st.floats(0, 0.9))
def test_every_kernel_is_centred_and_sums_to_one(fwhm, obstruction):
    kernel = Airy(fwhm, obstruction).kernel()
    assert kernel.sum() == pytest.approx(1)
    assert kernel.argmax() == kernel.size // 2
    assert kernel.min() >= 0


@pytest.mark.parametrize("numbers", [(0.3, 0.0), (1.0, 0.16)])
def test_the_search_transfers_as_its_kernels_do(numbers):
    parametrization, numbers = airy.parametrization(2), np.array(numbers)
    frequencies = np.random.default_rng(0).uniform(-np.pi, np.pi, (2, 200))
    expected = kernel_transfer(parametrization.build(numbers).kernel(), frequencies)
    np.testing.assert_allclose(parametrization.transfer(frequencies)(numbers), expected, 0.04, 1e-4)


@pytest.mark.parametrize("psf", ["airy", Airy(obstruction=0.35)])
def test_width_and_obstruction_are_found_blind(psf):
    rng = np.random.default_rng(1)
    stars = (rng.random((256, 256)) < 0.01) * rng.uniform(1e3, 1e4, (256, 256))
    image = signal.fftconvolve(stars, Airy(3.2, 0.35).kernel(), "same")
    found = estimate_psf(rng.normal(image, 2), psf).psf
    assert found.fwhm == pytest.approx((3.2, 3.2), rel=0.06)
    assert found.obstruction == pytest.approx(0.35, abs=0.06)


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"aperture": 2.4}, "both aperture and wavelength"),
        ({"fwhm": 3, "aperture": 2.4, "wavelength": 1}, "one or the other"),
        ({"fwhm": 3, "obstruction": 33}, "obstruction"),
        ({"aperture": 2.4, "wavelength": 1}, "pixel_size in arcseconds"),
        ({"aperture": 2.4, "wavelength": 1, "pixel_size": 1.7e-5}, "pixel_size in arcseconds"),
    ],
)
def test_an_impossible_telescope_is_refused(arguments, words):
    with pytest.raises(InputError, match=words):
        resolve_psf(Airy(**arguments), 2)
