"""The Gaussian, jinc and Moffat profiles, round and elliptical, against their closed forms."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import fft

import simulated as sim
from napari_surelet.errors import InputError
from napari_surelet.psf.anisotropic import Anisotropic
from napari_surelet.psf.families import FAMILIES
from napari_surelet.psf.gaussian import Gaussian
from napari_surelet.psf.jinc import Jinc
from napari_surelet.psf.moffat import EllipticalMoffat, Moffat

WIDTHS = st.floats(2, 9)
ROUND = [Gaussian, Jinc, Moffat]


@pytest.mark.parametrize("model", ROUND)
def test_the_profile_halves_at_half_the_width_on_each_axis(model):
    kernel = model((4, 6)).kernel()
    y, x = np.array(kernel.shape) // 2
    assert kernel[[y + 2, y], [x, x + 3]] / kernel[y, x] == pytest.approx([0.5, 0.5], rel=1e-4)


@given(st.sampled_from([*ROUND, lambda w: Anisotropic(w, 1, 30)]), st.floats(1, 9))
def test_a_kernel_is_odd_symmetric_and_sums_to_one(model, fwhm):
    kernel = model(fwhm).kernel()
    assert all(size % 2 for size in kernel.shape)
    assert kernel.sum() == pytest.approx(1)
    np.testing.assert_allclose(kernel, np.flip(kernel), atol=1e-15)


@given(WIDTHS, st.floats(1, 3), st.floats(-180, 180))
def test_an_ellipse_has_the_rotated_covariance(minor, ratio, angle):
    psf = Anisotropic(ratio * minor, minor, angle)
    kernel = psf.kernel()
    found = np.cov(np.indices(kernel.shape).reshape(2, -1), aweights=kernel.ravel(), bias=True)
    sin, cos = np.sin(np.radians(angle)), np.cos(np.radians(angle))
    axes = np.array([[ratio * sin, cos], [ratio * cos, -sin]]) * minor / sim.FWHM_PER_SIGMA
    np.testing.assert_allclose(found, axes @ axes.T, rtol=2e-3, atol=2e-3)
    assert psf.fwhm == pytest.approx(sim.FWHM_PER_SIGMA * np.sqrt(np.diag(found)), rel=2e-3)


def test_the_jinc_is_dark_at_the_first_zero_of_j1():
    kernel = Jinc(5 * 3.23268 / 3.83171).kernel()
    middle = len(kernel) // 2
    assert kernel[middle + 3, middle + 4] < 1e-10


@given(WIDTHS, st.floats(2.5, 8))
def test_a_moffat_peaks_as_its_integral_says(fwhm, beta):
    alpha = fwhm / 2 / np.sqrt(2 ** (1 / beta) - 1)
    peak = (beta - 1) / (np.pi * alpha**2)
    assert Moffat(fwhm, beta).kernel().max() == pytest.approx(peak, rel=0.01)
    np.testing.assert_allclose(
        EllipticalMoffat(fwhm, fwhm, 0, beta).kernel(), Moffat(fwhm, beta).kernel()
    )


@pytest.mark.parametrize("fwhm", [1.8, 5])
@pytest.mark.parametrize("name", ["gaussian", "jinc", "anisotropic", "moffat", "elliptical-moffat"])
def test_a_search_has_the_otf_of_the_kernel_it_builds(name, fwhm):
    parametrization = FAMILIES[name].parametrization(2)
    numbers = parametrization.start((fwhm, fwhm))
    numbers[1:] += 0.12
    kernel = parametrization.build(numbers).kernel()
    frequencies = np.array(np.meshgrid(*[2 * np.pi * fft.fftfreq(256)] * 2, indexing="ij"))
    modulus = np.sqrt(parametrization.transfer(frequencies.reshape(2, -1))(numbers))
    np.testing.assert_allclose(modulus, abs(fft.fft2(kernel, (256, 256))).ravel(), atol=0.015)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Gaussian(-1), "fwhm is -1"),
        (lambda: Moffat(3, 1), "beta is 1"),
        (lambda: Anisotropic(2, 3), "swap them"),
        (lambda: Jinc(3).resolve(3, None), "is 2-D"),
    ],
)
def test_impossible_profiles_are_refused(make, message):
    with pytest.raises(InputError, match=message):
        make()
