import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from napari_surelet.psf.interpolation import between_pixels

GRID = np.mgrid[-8:9, -8:9].astype(float)


@given(st.floats(1.8, 5), st.floats(-0.5, 0.5), st.floats(-0.5, 0.5))
def test_a_narrow_kernel_is_read_between_its_pixels_without_ripples(fwhm, y, x):
    def gaussian(at):
        return 16.0 ** -np.sum(at**2 / fwhm**2, axis=0)

    places = (GRID.T + np.array([y, x])).T
    found, true = between_pixels(gaussian(GRID))(places), gaussian(places)
    assert found.min() > -0.005
    assert abs(found - true).max() < 0.06
