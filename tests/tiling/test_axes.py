import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import napari_surelet as sl
from fields import blur, counted, filaments, gaussian, noisy, photograph, rms

KERNEL, FLAT_KERNEL = gaussian(1.4, 0.8, 1.0), gaussian(1.5, 1.5)
SCENE = 10 * filaments((12, 30, 34))
MOVIE = counted(np.multiply.outer([[1, 3], [2, 6]], blur(SCENE, KERNEL)))
PLANE = blur(photograph(), FLAT_KERNEL)


@pytest.fixture(scope="module")
def ordered():
    return sl.deconvolve(MOVIE, KERNEL, axes="TCZYX").image


@given(st.permutations("TCZYX"))
@settings(max_examples=6)
def test_the_order_of_the_axes_changes_nothing(ordered, letters):
    order = ["TCZYX".index(letter) for letter in letters]
    kernel = KERNEL.transpose([axis - 2 for axis in order if axis >= 2])
    result = sl.deconvolve(MOVIE.transpose(order), kernel, axes="".join(letters).lower())
    np.testing.assert_allclose(result.image, ordered.transpose(order), atol=0.1)


def test_time_points_share_a_recipe_and_keep_their_brightness():
    result = sl.deconvolve(noisy(np.stack([PLANE, 2 * PLANE]), 2), FLAT_KERNEL, axes="TYX")
    assert len(result.channels) == 1
    assert result.image[1].mean() / result.image[0].mean() == pytest.approx(2, rel=1e-3)


def test_each_channel_has_its_own_psf_and_noise():
    planes = [noisy(PLANE, 1), noisy(blur(photograph(), gaussian(1, 1)), 5, seed=1)]
    result = sl.deconvolve(np.stack(planes, -1), [FLAT_KERNEL, sl.Gaussian(2.355)], axes="YXC")
    assert [c.noise.sigma for c in result.channels] == pytest.approx([1, 5], rel=0.05)
    alone = sl.deconvolve(planes[0], FLAT_KERNEL, resolution=result.channels[0].resolution)
    np.testing.assert_array_equal(result.image[..., 0], alone.image)
    with pytest.raises(AttributeError, match=r"channels\[i\].psf"):
        _ = result.psf


def test_planes_are_restored_apart_on_request():
    stack = noisy(np.stack([PLANE, PLANE.T, PLANE[::-1]]), 2)
    apart = sl.deconvolve(stack, FLAT_KERNEL, axes="ZYX", by_plane=True)
    np.testing.assert_array_equal(apart.image, sl.deconvolve(stack, FLAT_KERNEL, axes="TYX").image)
    np.testing.assert_array_equal(apart.recipe.apply(stack).image, apart.image)


def test_a_single_plane_needs_no_axial_width():
    found = sl.estimate_psf(noisy(PLANE, 2)[None], "gaussian", axes="ZYX")
    assert (found.space, len(found.psf.fwhm)) == ("YX", 2)


def test_a_signal_of_one_dimension_is_restored():
    truth = np.repeat(np.random.default_rng(0).uniform(0, 100, 200), 20)
    observed = noisy(blur(truth, gaussian(3)), 0.5)
    restored = sl.deconvolve(observed, gaussian(3), resolution=0).image
    assert rms(restored - truth) < 0.7 * rms(observed - truth)


@pytest.mark.parametrize("depth", [1, 3, 12])
def test_a_thin_stack_with_light_from_outside_improves(depth):
    truth = 10 * filaments((32, 48, 48), 60)
    view = np.s_[10 : 10 + depth]
    observed = counted(blur(truth, KERNEL))[view]
    restored = sl.deconvolve(observed, KERNEL).image
    assert rms(restored - truth[view]) < rms(observed - truth[view])


def test_a_mask_of_one_plane_serves_every_plane():
    mask = np.zeros(SCENE.shape[1:], bool)
    mask[4, 5] = True
    assert sl.deconvolve(MOVIE, KERNEL, axes="TCZYX", mask=mask).bad_pixels.masked == 2 * 2 * 12
