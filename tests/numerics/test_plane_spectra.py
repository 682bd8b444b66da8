import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from scipy import fft

from napari_surelet.numerics import plane_spectra
from napari_surelet.numerics.threads import threads

sides = st.one_of(st.integers(1, 70), st.sampled_from([96, 101, 150]))


@given(sides, sides, st.integers(0, 9), st.integers(0, 40), st.integers(1, 3))
def test_spectra_are_scipys_and_give_the_planes_back(rows, columns, below, beside, cores):
    planes = np.random.default_rng(0).standard_normal((3, rows, columns), np.float32)
    plane = rows + below, columns + beside
    spectra = np.full((3, *plane_spectra.shape_of(plane)), np.nan, np.float32)
    with threads(cores):
        plane_spectra.forward(planes, plane, spectra)
        back = plane_spectra.inverse(spectra, plane, np.empty_like(planes))
    np.testing.assert_allclose(back, planes, atol=1e-5)
    expected = fft.rfftn(planes, plane[::-1], (2, 1))
    found = (spectra[..., 0, :] + 1j * spectra[..., 1, :]).swapaxes(2, 3).reshape(3, -1, plane[1])
    order = plane_spectra._plan(plane[1]).places // plane_spectra.POINT
    np.testing.assert_allclose(found[:, : expected.shape[1], order], expected, atol=5e-4)
