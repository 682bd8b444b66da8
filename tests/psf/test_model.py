from dataclasses import FrozenInstanceError

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import napari_surelet as sl
from napari_surelet.errors import InputError
from napari_surelet.psf import model


@pytest.mark.parametrize("value", [True, "3", None, np.nan, np.inf, -1, 10**400, 1j, [3]])
def test_only_a_number_in_range_passes(value):
    with pytest.raises(InputError, match=r"beta is .*; pass a number from 1.1 to 100$"):
        sl.Moffat(3, value)


@pytest.mark.parametrize("value", [3, np.uint8(3), np.float32(3), np.array(3.0)])
def test_numbers_of_any_type_become_floats(value):
    assert repr(sl.Moffat(3, value).beta) == "3.0"


@pytest.mark.parametrize(
    ("psf", "field"),
    [
        (sl.Gaussian(3), "fwhm"),
        (sl.STED(1.4, 0.6, 3), "pinhole"),
        (sl.Measured([1, 2, 1]), "array"),
        (sl.Beads([1, 2, 1]), "positions"),
        (sl.VaryingPSF([sl.Gaussian(3)], [(0, 0)]), "nodes"),
    ],
)
def test_a_psf_cannot_be_changed(psf, field):
    with pytest.raises(FrozenInstanceError):
        setattr(psf, field, None)
    value = getattr(psf, field)
    assert not (isinstance(value, np.ndarray) and value.flags.writeable)


def test_a_kernel_is_odd_and_limited():
    assert model.kernel_shape((0, 1.2)) == (1, 5)
    with pytest.raises(InputError, match="over the limit"):
        model.kernel_shape((300, 300, 300))


@given(st.floats(2, 10), st.floats(-5, 5))
def test_a_triangle_is_half_as_wide_as_its_base(width, shift):
    profile = np.maximum(1 - abs(np.arange(-20, 21) - shift) / width, 0)
    assert model.half_peak_width(profile) == pytest.approx(width * (2 - profile.max()))
    assert model.half_peak_centre(profile) == pytest.approx(20 + shift, abs=0.1)
