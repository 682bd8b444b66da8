import numpy as np
import pytest
from scipy import ndimage

from napari_surelet import samples

each_scene = pytest.mark.parametrize(
    "make", [samples.filaments, samples.star_field, samples.nebula]
)


@each_scene
def test_a_seed_gives_one_scene(make):
    np.testing.assert_array_equal(make().observed, make().observed)
    assert not np.array_equal(make().truth, make(seed=1).truth)


@each_scene
def test_a_scene_is_its_truth_under_the_stated_blur_and_noise(make):
    scene = make()
    inner = np.s_[16:-16, 16:-16]
    mean = ndimage.gaussian_filter(scene.truth.astype(float), scene.fwhm / 2.35482)
    residual = ((scene.observed - mean) / np.sqrt(mean + samples.READ_NOISE**2))[inner]
    assert residual.mean() == pytest.approx(0, abs=0.01)
    assert residual.std() == pytest.approx(1, abs=0.01)


def test_the_stack_has_the_even_planes_of_a_widefield_microscope():
    scene = samples.widefield_stack()
    blurred, sharp = (it.mean(axis=(1, 2)) for it in (scene.observed, scene.truth))
    assert blurred.std() / blurred.mean() < 0.1 < 0.3 < sharp.std() / sharp.mean()


def test_most_of_the_hazy_planes_light_is_out_of_focus():
    scene = samples.hazy_plane()
    assert scene.observed.mean() > 4 * scene.truth.mean() > 0


def test_the_time_lapse_flashes_in_one_frame():
    middle = samples.time_lapse().truth[:, 128, 128]
    assert middle[10] > 2500 > 2 * np.delete(middle, 10).max()


def test_the_beads_second_channel_lies_where_its_docstring_says():
    first, second = samples.two_colour_beads().observed - 100
    places = 255.5 + 1.005 * (np.indices(first.shape) - 255.5) + np.reshape((1.8, -1.1), (2, 1, 1))
    assert np.corrcoef(first.ravel(), ndimage.map_coordinates(second, places).ravel())[0, 1] > 0.99
