"""The promises of `deconvolve`, end to end."""

import warnings

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import ndimage, signal

import napari_surelet as sl
from fields import (
    blur,
    counted,
    filaments,
    gaussian,
    noisy,
    photograph,
    richardson_lucy,
    rms,
    stars,
)

KERNEL, TRUTH = gaussian(1.7, 1.7), photograph(256)
IMAGE = noisy(blur(TRUTH, KERNEL), 2)


@pytest.fixture(scope="module")
def blind():
    return sl.deconvolve(IMAGE, "gaussian")


def test_a_blind_restoration_finds_the_blur_and_undoes_it(blind):
    assert blind.reliable
    assert blind.psf.fwhm == pytest.approx((4.0, 4.0), rel=0.1)
    assert (blind.image.dtype, blind.image.shape) == (np.float32, IMAGE.shape)
    assert rms(blind.image - TRUTH) < 0.8 * rms(IMAGE - TRUTH)
    assert blind.psf == sl.estimate_psf(IMAGE, "gaussian").psf


@given(st.floats(-18, 12), st.floats(-10, 10))
@settings(max_examples=6)
def test_intensity_units_change_nothing_else(blind, exponent, shift):
    gain = 10**exponent
    other = sl.deconvolve(gain * (IMAGE + 100 * shift), "gaussian")
    assert rms(other.image.astype(float) / gain - 100 * shift - blind.image) < 0.02
    assert other.risk.mse / gain**2 == pytest.approx(blind.risk.mse, rel=0.02)


@pytest.mark.parametrize("kind", ["u1", ">i2", "u8", "f2", ">f8", "longdouble"])
def test_every_real_type_gives_the_same_result_and_is_left_alone(kind):
    whole = np.clip(IMAGE[:96, :96].round(), 0, 250)
    image = np.asfortranarray(whole.astype(kind))
    image.flags.writeable = False
    assert rms(sl.deconvolve(image, KERNEL).image - sl.deconvolve(whole, KERNEL).image) < 0.01


@pytest.mark.parametrize("kernel", [KERNEL, np.ones((7, 7))], ids=["gaussian", "box"])
def test_a_cropped_field_loses_little_to_its_borders(kernel):
    view, observed = np.s_[40:200, 50:210], noisy(blur(TRUTH, kernel), 1)
    whole = sl.deconvolve(observed, kernel, boundary="periodic").image[view]
    cut = sl.deconvolve(observed[view], kernel).image
    assert rms(cut - TRUTH[view]) < 1.1 * rms(whole - TRUTH[view])


def test_symmetric_borders_equal_a_periodic_restoration_of_the_mirrored_image():
    blurred = blur(np.pad(TRUTH[:128, :128], (0, 128), "symmetric"), KERNEL)
    mirrored = np.pad(noisy(blurred, 2)[:128, :128], (0, 128), "symmetric")
    result = sl.deconvolve(mirrored[:128, :128], KERNEL, boundary="symmetric")
    text = result.recipe.to_json().replace('"symmetric"', '"periodic"')
    assert rms(sl.Recipe.from_json(text).apply(mirrored).image[:128, :128] - result.image) < 0.1


def test_an_asymmetric_psf_is_a_convolution_and_moves_nothing():
    kernel = gaussian(1.2, 1.2)
    kernel[8, 10] += 0.02
    truth = np.full((96, 96), 20.0)
    truth[40, 50] += 3e4
    observed = counted(ndimage.convolve(truth, kernel / kernel.sum()))
    before, after = (
        it[30:51, 40:61] - 20 for it in (observed, sl.deconvolve(observed, kernel).image)
    )
    assert ndimage.center_of_mass(after) == pytest.approx(ndimage.center_of_mass(before), abs=0.03)
    assert after[9:12, 9:12].sum() > 0.9 * 3e4


@pytest.mark.parametrize("photons", [0.3, 10])
def test_photon_counts_are_restored_better_than_by_richardson_lucy(photons):
    truth = photons * filaments((160, 160), 16)
    observed = counted(blur(truth, KERNEL))
    ours = sl.deconvolve(observed, KERNEL, boundary="periodic", resolution=0).image
    assert rms(ours - truth) < rms(richardson_lucy(observed, KERNEL, 30) - truth)


def test_a_dim_smooth_scene_gets_no_speckle():
    """The best of many Gaussian filters is near the optimum for such a scene."""
    truth = 3 * np.exp(ndimage.gaussian_filter(noisy(np.zeros((256, 256)), 12), 5, mode="wrap"))
    observed = counted(blur(truth, gaussian(1.2, 1.2)))
    best = min(rms(ndimage.gaussian_filter(observed, s, mode="wrap") - truth) for s in range(1, 6))
    assert rms(sl.deconvolve(observed, gaussian(1.2, 1.2)).image - truth) < 1.15 * best


@pytest.mark.parametrize("nonnegative", [False, True])
def test_stars_keep_flux_and_place_and_get_no_rings_or_speckle(nonnegative):
    truth, places, fluxes = stars()
    image = sl.deconvolve(counted(blur(truth, KERNEL)), KERNEL, nonnegative=nonnegative).image
    stamps = np.array([image[y - 8 : y + 9, x - 8 : x + 9] - 50 for y, x in places])
    assert np.median(abs(stamps.sum(axis=(1, 2)) / fluxes - 1)) < 0.015
    assert np.median(abs(np.array([*map(ndimage.center_of_mass, stamps)]) - 8)) < 0.05
    rings = -stamps.min(axis=(1, 2)) / stamps.max(axis=(1, 2))
    assert np.median(rings) < 0.01
    assert rings.max() < (0.05 if nonnegative else 0.15)
    assert np.all(stamps.max(axis=(1, 2)) > 3 * fluxes * KERNEL.max())
    assert image[38:42].std() < np.sqrt(50)
    assert image.min() >= 0 or not nonnegative


def test_pure_noise_is_doubted_and_not_amplified():
    noise = noisy(np.zeros((128, 128)), 1)
    with pytest.warns(sl.ReliabilityWarning, match="noise") as caught:
        result = sl.deconvolve(noise)
    assert caught[0].filename == __file__
    assert not result.reliable
    assert result.image.std() < 0.3


def test_a_doubtful_stack_digs_no_ring_around_a_bead():
    kernel = sl.Widefield(1.3, 0.52, pixel_size=(0.2, 0.06, 0.06)).kernel()
    beads = np.zeros((32, 80, 80))
    beads[[12, 16, 20], [20, 60, 40], [22, 30, 62]] = 3e6
    light = 100 + signal.fftconvolve(beads, kernel, "same")
    stack = np.random.default_rng(0).poisson(light)
    with pytest.warns(sl.ReliabilityWarning, match="widefield"):
        result = sl.deconvolve(stack, "gaussian", axes="ZYX")
    np.testing.assert_allclose(result.resolution[1:], 0.75 * np.array(result.psf.fwhm[1:]))
    assert result.image.max() > stack.max()
    assert (result.image > 0.25 * light).all()


def test_a_flat_image_is_returned_unchanged():
    with pytest.warns(sl.ReliabilityWarning, match="flat"):
        result = sl.deconvolve(np.full((20, 30), 7, np.uint8), KERNEL)
    np.testing.assert_array_equal(result.image, np.full((20, 30), 7))
    assert result.resolution == (0, 0)


@pytest.mark.parametrize(
    ("psf", "own"),
    [(KERNEL[None], KERNEL), (sl.Gaussian((6, 3, 3)), sl.Gaussian(3)), ("auto", "auto")],
)
def test_a_stack_of_one_plane_gives_what_the_plane_gives(psf, own):
    stack = sl.deconvolve(IMAGE[None], psf, axes="ZYX")
    np.testing.assert_allclose(stack.image[0], sl.deconvolve(IMAGE, own).image, atol=1e-3)
    np.testing.assert_array_equal(stack.recipe.apply(IMAGE[None]).image, stack.image)


def test_a_region_decides_the_estimate():
    sharp = noisy(blur(TRUTH, gaussian(1, 1)), 2)
    image, left = np.hstack([IMAGE, sharp]), np.arange(512) < 256
    for region in ((slice(None), slice(0, 256)), left[None] * np.ones((256, 1))):
        with pytest.warns(sl.ReliabilityWarning, match="too wide.*a sharper region"):
            found = sl.deconvolve(image, "gaussian", region=region)
        assert found.psf == sl.estimate_psf(IMAGE, "gaussian").psf
        assert found.image.shape == image.shape


@given(
    st.lists(st.integers(1, 24), min_size=1, max_size=3),
    st.sampled_from(["auto", sl.Gaussian(1), sl.Gaussian(9)]),
    st.sampled_from([0.05, 500]),
    st.sampled_from([0, 0.6]),
    st.booleans(),
)
@settings(max_examples=40)
def test_any_small_image_gives_a_bounded_result(shape, psf, photons, blank, nonnegative):
    rng = np.random.default_rng(0)
    image = rng.poisson(photons * rng.exponential(size=shape)).astype(float)
    image.reshape(-1)[1:][rng.random(image.size - 1) < blank] = np.nan
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", sl.ReliabilityWarning)
        result = sl.deconvolve(image, psf, axes="ZYX"[-len(shape) :], nonnegative=nonnegative)
    np.testing.assert_array_equal(np.isnan(result.image), np.isnan(image))
    assert np.nanmax(abs(result.image)) <= 100 * np.nanmax(image)
