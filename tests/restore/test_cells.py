"""The restoration of a plane under a PSF that changes over it."""

from pathlib import Path

import dask.array as da
import numpy as np
import pytest

import fields
import napari_surelet as sl
import uneven
from napari_surelet import evidence
from napari_surelet.errors import codes
from napari_surelet.recipe.channel import recipe_of
from napari_surelet.restore import METHODS

SHAPE = (224, 448)
IMAGE, PLACES, FLUXES = uneven.star_field(SHAPE, uneven.tilt)
COLUMNS = [(0, x) for x in np.linspace(0, 447, 5)]
GRID = sl.VaryingPSF([sl.Gaussian(uneven.tilt(it)) for it in COLUMNS], COLUMNS)


@pytest.fixture(scope="module", params=["auto", GRID], ids=["blind", "given"])
def result(request):
    return sl.deconvolve(IMAGE, request.param)


def test_stars_get_one_width_and_keep_their_flux_and_place(result):
    fluxes, places, _ = zip(*(uneven.moments(result.image, it) for it in PLACES), strict=True)
    widths = [uneven.moments(result.image, it, 3.5)[2] for it in PLACES]
    assert result.reliable
    assert np.ptp(widths) < 0.15 * np.mean(widths)
    np.testing.assert_allclose(fluxes, FLUXES, rtol=0.04)
    np.testing.assert_allclose(places, PLACES, atol=0.15)


def test_the_residual_is_as_small_on_the_soft_side_as_on_the_sharp(result):
    left, right = map(fields.rms, np.hsplit(evidence.residual(IMAGE, result).image, 2))
    assert 0.9 < min(left, right) <= max(left, right) < 1.2


def test_tiles_and_lazy_parts_give_the_same_pixels(result):
    tiled = result.recipe.apply(IMAGE, tile_shape=90).image
    part = result.recipe.apply(da.from_array(IMAGE, 64)).part(np.s_[50:150, 180:300])
    assert fields.rms(tiled - result.image) < 1e-3 * result.image.std()
    assert fields.rms(part - result.image[50:150, 180:300]) < 1e-3 * result.image.std()


def test_a_stored_recipe_gives_the_same_pixels(result):
    recipe = sl.Recipe.from_json(result.recipe.to_json())
    np.testing.assert_array_equal(recipe.apply(IMAGE).image, result.image)


def test_the_kept_recipe_with_a_grid_still_restores():
    text = (Path(__file__).parents[1] / "recipe" / "version-2-varying.json").read_text()
    image = sl.Recipe.from_json(text).apply(IMAGE).image
    widths = [uneven.moments(image, it, 3.5)[2] for it in PLACES]
    assert np.ptp(widths) < 0.15 * np.mean(widths)


def test_a_measured_field_doubts_an_image_of_another_width():
    recipe = sl.deconvolve(IMAGE, lazy=True).recipe
    assert recipe.apply(IMAGE[:150], lazy=True).reliable
    with pytest.warns(sl.ReliabilityWarning, match="field of 224 × 448 px and the image has"):
        recipe.apply(IMAGE[:, :300], lazy=True)


def test_cells_leave_no_seam_in_a_smooth_scene():
    ramp = np.broadcast_to(np.linspace(200, 900, 448), SHAPE)
    recipe = sl.deconvolve(IMAGE, GRID, lazy=True).recipe
    assert len(recipe_of(recipe.channels[0]).restorer.method.cells) > 1
    with pytest.warns(sl.ReliabilityWarning, match="The noise is"):
        image = recipe.apply(ramp).image
    # The noise that the recipe expects has a deviation of 14 to 30 here.
    assert abs(np.diff(image - ramp))[:, 20:-20].max() < 0.5


def test_it_beats_one_psf_on_lines():
    scene = 6 * fields.filaments(SHAPE, 50)
    image = fields.counted(uneven.blurred(scene, np.linspace(0, 1, 448), 3, 4.5))
    local, single = (sl.deconvolve(image, GRID, resolution=2, varying=it) for it in (True, False))
    assert uneven.decibels(local.image, single.image, uneven.at_width(scene, 2)) > 1.5


def test_a_cell_without_any_pixel_does_no_harm(result):
    image = np.where(np.arange(448) < 300, np.nan, IMAGE)
    restored = result.recipe.apply(image).image
    assert np.array_equal(np.isnan(restored), np.isnan(image))
    assert fields.rms((restored - result.image)[:, 340:]) < 0.01 * result.image.std()


@pytest.mark.parametrize("method", sorted(METHODS.keys() - {"adaptive"}))
def test_the_untrained_methods_keep_one_psf_and_say_so(method):
    auto, single = (sl.deconvolve(IMAGE, method=method, varying=it) for it in ("auto", False))
    np.testing.assert_array_equal(auto.image, single.image)
    assert codes(auto.channels[0].notes).count("one-psf") == 1


def test_they_take_a_varying_psf_when_asked():
    result = sl.deconvolve(IMAGE, GRID, method="multi-wiener", varying=True, resolution=2.2)
    widths = [uneven.moments(result.image, it, 3.5)[2] for it in PLACES]
    assert result.psf == GRID.resolve(2, None)
    assert np.ptp(widths) < 0.2 * np.mean(widths)


def test_a_bayer_frame_has_its_psf_in_the_frames_pixels():
    image = uneven.star_field((448, 448), lambda place: 1.4 * uneven.tilt(place))[0]
    psf = sl.deconvolve(image, color_filter="bayer", lazy=True).psf
    for place in ((200, 40), (200, 400)):
        assert psf.at(place).fwhm == pytest.approx([1.4 * uneven.tilt(place)] * 2, rel=0.06)
