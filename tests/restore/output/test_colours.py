"""The samples of a colour image are restored together, and channels apart."""

import dask.array as da
import numpy as np
import pytest
import zarr
from scipy import ndimage

import napari_surelet as sl
from fields import blur, counted, gaussian, rms
from napari_surelet.errors import codes
from simulated import moffat

SIDE, SKY, PSF, KERNEL = 160, 200.0, sl.Moffat(3.5), moffat(3.5, 3)
PLACES = tuple(np.mgrid[12:SIDE:22, 12:SIDE:22].reshape(2, -1))


def observed(fluxes, kernels=(KERNEL,) * 3):
    """Stars with a row of fluxes for each colour."""
    scenes = np.full((3, SIDE, SIDE), SKY)
    scenes[:, *PLACES] += fluxes
    planes = [counted(blur(scenes[n], kernels[n]), seed=2 * n) for n in range(3)]
    return np.stack(planes, -1)


def cores(image):
    return 9 * ndimage.uniform_filter(image - SKY, (3, 3, 1))[PLACES].T


FAINT = observed(np.array([[1500.0], [1000], [600]]))


@pytest.fixture(scope="module")
def result():
    return sl.deconvolve(FAINT, PSF, axes="YXS")


def test_the_cores_of_faint_stars_keep_their_colour(result):
    (red, _, blue), before = cores(result.image), cores(FAINT)
    assert np.median(red / blue) == pytest.approx(2.5, rel=0.15)
    assert np.std(np.log(red / blue)) < 1.1 * np.std(np.log(before[0] / before[2]))


def test_a_bright_star_has_one_shape_though_one_colour_is_a_little_softer():
    image = observed(1e5, [moffat(it, 3) for it in (3.4, 3.5, 3.65)])
    red, _, blue = (sl.deconvolve(image, PSF, axes="YXS").image[PLACES] - SKY).T
    assert np.median(blue / red) == pytest.approx(1, abs=0.04)


def test_neighbours_of_unlike_colours_keep_them():
    red, blue = (
        np.roll(observed(np.c_[it]), at, 1) for it, at in (([5e4, 0, 0], 0), ([0, 0, 5e4], 4))
    )
    noise = sl.Noise(20, 1, 2 * SKY)
    image = sl.deconvolve(red + blue, PSF, axes="YXS", noise=noise).image - SKY
    own, _, other = np.median(cores(image), axis=1)
    assert abs(other) < 0.03 * own


def test_nothing_passes_between_channels():
    first, second = (
        sl.deconvolve(np.dstack([FAINT[..., 0], it]), PSF, axes="YXC").image[..., 0]
        for it in (FAINT[..., 1], FAINT[::-1, :, 2])
    )
    np.testing.assert_array_equal(first, second)


def test_tiles_parts_stores_and_the_order_of_the_axes_change_nothing(result):
    chunked = da.from_array(np.moveaxis(FAINT, -1, 0)[None], (1, 1, 70, 90))
    lazy = result.recipe.apply(chunked, axes="TSYX", tile_shape=80)
    expected = np.moveaxis(result.image, -1, 0)[None]
    assert rms(lazy.image.compute() - expected) < 0.2
    assert rms(lazy.part((0, 1, slice(30, 90))) - expected[0, 1, 30:90]) < 0.2
    target = zarr.zeros(expected.shape, chunks=(1, 1, 80, 80), dtype="float32")
    assert rms(lazy.store(target).image[:] - expected) < 0.2


def test_each_colour_has_its_own_fluxes_and_errors(result):
    labels = np.zeros((SIDE, SIDE), int)
    labels[PLACES] = np.arange(1, len(PLACES[0]) + 1)
    labels = ndimage.maximum_filter(labels, 13)
    found = sl.measure_flux(FAINT, result, labels, probes=6)
    sums = [ndimage.sum(result.image[..., n], labels, found.labels) for n in range(3)]
    np.testing.assert_allclose(found.flux, sums, rtol=1e-5)
    assert rms(found.error) == pytest.approx(np.std(sums, axis=1).mean(), rel=0.25)
    uncertainty = result.recipe.apply(FAINT, uncertainty=True).uncertainty
    assert rms(uncertainty[:4]) == pytest.approx(rms(result.image[:4] - SKY), rel=0.4)


def test_a_colour_that_shows_too_little_takes_the_psf_of_another():
    fluxes = np.geomspace(5e3, 2e5, len(PLACES[0])) * np.c_[[1, 1, 0]]
    result = sl.deconvolve(observed(fluxes), axes="YXS", lazy=True)
    assert len({type(it.psf) for it in result.channels}) == 1
    assert len({it.resolution for it in result.channels}) == 1
    assert result.channels[2].psf.fwhm == pytest.approx((3.5, 3.5), rel=0.05)
    assert "psf-from-colour" in codes(result.channels[2].notes)


@pytest.mark.filterwarnings("ignore::napari_surelet.ReliabilityWarning")
@pytest.mark.parametrize(
    ("axes", "widths", "expected"),
    [("YXC", (4, 5.8, 10), (2.9, 2.9, 5)), ("YXS", (4, 5.8, 10), (5, 5, 5))],
)
def test_channels_that_are_alike_and_all_colours_share_a_resolution(axes, widths, expected):
    image = observed(1e4, [gaussian(it / 2.355, it / 2.355) for it in widths])[:96, :96]
    result = sl.deconvolve(image, list(map(sl.Gaussian, widths)), axes=axes, lazy=True)
    assert [it.resolution for it in result.channels] == [pytest.approx((it, it)) for it in expected]
