import itertools
import pickle

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.interpolate import RegularGridInterpolator

import napari_surelet as sl
from fields import FWHM_PER_SIGMA, gaussian
from napari_surelet.numerics.arrays import central
from napari_surelet.psf.stored import psf_fields, psf_from_dict, psf_to_dict

ROWS, COLUMNS = (0, 100), (10, 50, 300)
PLACES = list(itertools.product(ROWS, COLUMNS))
KERNELS = [central(np.pad(gaussian(1.2 + y / 300, 1.1 + x / 500), 9), (9, 9)) for y, x in PLACES]
GRID = sl.VaryingPSF(KERNELS, PLACES)
TILTED = sl.VaryingPSF([sl.Moffat(w, 2.5) for w in (3, 4, 5)], [(7, 0), (7, 50), (7, 100)])


@given(st.floats(-50, 150), st.floats(-50, 400))
def test_it_is_bilinear_between_its_nodes_and_held_beyond_them(y, x):
    mixed = RegularGridInterpolator((ROWS, COLUMNS), np.reshape(KERNELS, (2, 3, 19, 19)))
    expected = mixed([np.clip(y, 0, 100), np.clip(x, 10, 300)])[0]
    kernel = GRID.at((y, x)).kernel()
    assert kernel.sum() == pytest.approx(1)
    np.testing.assert_allclose(kernel, expected, atol=0.003 * expected.max())


@given(st.permutations(range(6)))
def test_the_order_of_the_positions_does_not_matter(order):
    assert sl.VaryingPSF([KERNELS[at] for at in order], [PLACES[at] for at in order]) == GRID


def test_positions_that_were_rounded_differently_are_one_row():
    assert sl.VaryingPSF(KERNELS, np.add(PLACES, [[0.1, 0], [0, 0], [-0.1, 0]] * 2)) == GRID


def test_it_stands_for_the_psf_at_its_centre():
    assert (TILTED.fwhm, TILTED.beta) == ((4, 4), 2.5)
    np.testing.assert_array_equal(TILTED.kernel(), sl.Moffat(4, 2.5).kernel())
    assert isinstance(TILTED, sl.PSF)
    assert psf_fields(TILTED)["family"] == "moffat"


@pytest.mark.parametrize("psf", [sl.Gaussian(3), sl.Airy(fwhm=3), sl.Measured(KERNELS[0])])
def test_a_uniform_psf_is_itself_everywhere(psf):
    assert psf.at((5, 500)) is psf


@pytest.mark.parametrize("psf", [GRID, TILTED])
def test_it_is_stored_and_pickled_whole(psf):
    assert psf_from_dict(psf_to_dict(psf)) == psf
    assert pickle.loads(pickle.dumps(psf)) == psf


def test_on_binned_pixels_the_kernels_and_the_grid_shrink_alike():
    kernels = [sl.Measured(gaussian(sigma, sigma), 0.1) for sigma in (3, 4)]
    binned = sl.VaryingPSF(kernels, [(0, 0.5), (0, 200.5)]).resolve(2, (0.2, 0.2))
    assert binned.nodes[1] == (0, 100)
    assert binned.at((0, 100)).fwhm == pytest.approx([2 * FWHM_PER_SIGMA] * 2, rel=0.03)


@pytest.mark.parametrize(
    ("psfs", "positions", "words"),
    [
        (KERNELS[:5], PLACES[:5], "span a grid of 2 × 3, and do not fill"),
        (KERNELS[:2], [(0, 0), (0, 0)], "do not fill"),
        (KERNELS, PLACES[:4], "6 psfs and 4 positions"),
        (KERNELS[:2], [0, 100], "a row of 1 to 3 coordinates"),
        (KERNELS[:2], [(0, 0), (0, np.nan)], "a row of 1 to 3 coordinates"),
        (["auto", "auto"], PLACES[:2], "a model such as"),
        (KERNELS[:1] * 1025, PLACES, "over the limit of 1024"),
    ],
)
def test_a_grid_that_cannot_be_used_says_why(psfs, positions, words):
    with pytest.raises(sl.InputError, match=words):
        sl.VaryingPSF(psfs, positions)


def test_a_position_needs_a_coordinate_for_each_axis():
    with pytest.raises(sl.InputError, match="2 coordinates in pixels, along YX"):
        GRID.at((1, 2, 3))
    with pytest.raises(sl.InputError, match="positions along 2 axes but the image has 3"):
        sl.deconvolve(np.ones((9, 9, 9)), GRID, axes="ZYX")


@pytest.mark.parametrize(
    ("edit", "words"),
    [
        ({"nodes": [[7], [0, 100, 50]]}, "nodes that do not rise"),
        ({"nodes": [[7], [0, 100]]}, "each of its 2 nodes"),
        ({"extent": [5]}, "2 values in extent"),
    ],
)
def test_a_damaged_grid_is_refused(edit, words):
    with pytest.raises(sl.InputError, match=words):
        psf_from_dict(psf_to_dict(TILTED) | edit)
