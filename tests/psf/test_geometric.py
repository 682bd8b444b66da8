import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import napari_surelet as sl
from fields import FWHM_PER_SIGMA


def covariance(kernel):
    places = np.indices(kernel.shape).reshape(2, -1) - np.array(kernel.shape)[:, None] // 2
    assert (kernel.sum(), *places @ kernel.ravel()) == pytest.approx((1, 0, 0), abs=1e-9)
    return (places * kernel.ravel()) @ places.T


def spread(softness):
    """What a Gaussian and a square pixel add."""
    return ((softness / FWHM_PER_SIGMA) ** 2 + 1 / 12) * np.eye(2)


@settings(max_examples=25)
@given(st.floats(4, 30), st.floats(0, 3))
def test_a_disc_has_the_moments_and_the_width_of_its_diameter(diameter, softness):
    psf = sl.Defocus(diameter, softness)
    expected = diameter**2 / 16 * np.eye(2) + spread(softness)
    np.testing.assert_allclose(covariance(psf.kernel()), expected, rtol=0.02, atol=0.03)
    assert psf.fwhm == pytest.approx([diameter] * 2, abs=0.35 + softness**2 / diameter)


@settings(max_examples=25)
@given(st.floats(4, 30), st.floats(-90, 90), st.floats(1.5, 3))
def test_a_line_has_the_moments_of_its_length_and_angle(length, angle, softness):
    along = np.sin(np.radians(angle)), np.cos(np.radians(angle))
    expected = length**2 / 12 * np.outer(along, along) + spread(softness)
    found = covariance(sl.Motion(length, angle, softness).kernel())
    np.testing.assert_allclose(found, expected, rtol=0.02, atol=0.03)


@pytest.mark.parametrize("psf", [sl.Defocus(5), sl.Motion(5), "defocus", "motion"])
def test_a_stack_is_refused_with_the_way_out(psf):
    with pytest.raises(sl.InputError, match="is 2-D"):
        sl.deconvolve(np.ones((8, 20, 20)), psf, axes="ZYX")
