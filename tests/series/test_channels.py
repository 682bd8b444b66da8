"""Channels in register, on points whose places are known."""

import dask.array as da
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage

import napari_surelet as sl
import simulated as sim
from napari_surelet import io
from napari_surelet.evidence.methods import methods_text
from napari_surelet.series.alignment import Alignment, Resampling

SIDE, SHIFT, SCALE, PSF = 160, (1.4, -2.3), 1.006, sl.Gaussian(3.0)
GRID = np.mgrid[20:150:24, 20:150:24].reshape(2, -1).T
PLACES = GRID + np.random.default_rng(0).uniform(-3, 3, GRID.shape)


def spots(places, fwhm=3.0, shape=(SIDE, SIDE), flux=3e4):
    sigma, image = fwhm / sim.FWHM_PER_SIGMA, np.zeros(shape)
    for place in places:
        squares = sum(
            (it - at) ** 2 for it, at in zip(np.ogrid[*map(slice, shape)], place, strict=True)
        )
        image += np.exp(-squares / (2 * sigma**2))
    return flux * image / (2 * np.pi * sigma**2) ** (len(shape) / 2)


def displaced(places, shift=SHIFT, scale=SCALE):
    return (SIDE - 1) / 2 + scale * (places - (SIDE - 1) / 2) + shift


def counted(*channels, seed=0):
    return np.random.default_rng(seed).poisson(50 + np.array(channels)).astype(np.float32)


def measured(image, places=PLACES):
    """The mean flux and variance of the points, and their centroids."""
    boxes = [np.mgrid[y - 6 : y + 7, x - 6 : x + 7] for y, x in np.rint(places).astype(int)]
    boxes, light = np.array(boxes), np.array([image[*box] - 50 for box in boxes])[:, None]
    flux = light.sum(axis=(2, 3))
    centroids = (light * boxes).sum(axis=(2, 3)) / flux
    variance = (light * (boxes - centroids[..., None, None]) ** 2).sum(axis=(2, 3)) / flux
    return flux.mean(), variance.mean(), centroids


@pytest.fixture(scope="module")
def slide():
    return counted(spots(PLACES), spots(displaced(PLACES)))


@pytest.fixture(scope="module")
def beads(slide):
    return sl.deconvolve(slide, PSF, axes="CYX", align_channels=True)


@given(st.floats(-4, 4), st.floats(0.98, 1.02), st.floats(1.3, 4))
def test_a_moved_point_has_its_flux_its_place_and_the_stated_width(shift, scale, fwhm):
    point = np.zeros((41, 41), np.float32)
    point[26, 14] = 1
    move = Resampling(Alignment((shift, -shift), scale, (41, 41)), (0, 0), (41, 41), (False,) * 2)
    moved, places = move(point, (fwhm, fwhm)), np.indices(point.shape)
    centre = 20 + (np.array([6, -6]) - (shift, -shift)) / scale
    assert moved.min() >= 0
    assert moved.sum() == pytest.approx(1, abs=0.012)
    np.testing.assert_allclose(ndimage.center_of_mass(moved), centre, atol=0.012)
    variance = np.average((places[0] - centre[0]) ** 2, weights=moved)
    assert variance == pytest.approx((fwhm / sim.FWHM_PER_SIGMA) ** 2, rel=0.07)


def test_beads_give_their_shift_and_magnification(beads):
    first, second = beads.channels
    assert (first.shift, first.magnification) == ((0, 0), 1)
    np.testing.assert_allclose(second.shift, SHIFT, atol=0.03)
    assert second.magnification == pytest.approx(SCALE, abs=4e-4)
    assert beads.reliable


@pytest.mark.parametrize("method", ["adaptive", "multi-wiener"])
def test_aligned_beads_keep_their_flux_and_their_sharpness(slide, method):
    options = {"axes": "CYX", "method": method, "resolution": 1.8}
    plain = sl.deconvolve(slide, PSF, **options).image[1]
    moved = sl.deconvolve(slide, PSF, align_channels=True, **options).image[1]
    (flux, variance, _), (own, own_variance, places) = (
        measured(plain, displaced(PLACES)),
        measured(moved),
    )
    assert abs(places - PLACES).max() < 0.1
    assert own == pytest.approx(flux, rel=0.002)
    assert own_variance < 1.03 * variance
    assert moved.min() > plain.min() - 0.003 * plain.max()
    assert np.median(moved) == pytest.approx(np.median(plain), abs=0.2)


@pytest.mark.parametrize("by_plane", [False, True])
def test_a_stack_is_aligned_along_z_unless_its_planes_are_taken_alone(by_plane):
    shape, shift = (20, 64, 64), (1.3, -0.6, 0.9)
    places = np.random.default_rng(0).uniform(0.2, 0.8, (25, 3)) * shape
    image = counted(*(spots(it, shape=shape, flux=1e5) for it in (places, places + shift)))
    options = {"axes": "CZYX", "align_channels": True, "by_plane": by_plane}
    result = sl.deconvolve(image, PSF, **options)
    own = shift[by_plane:]
    np.testing.assert_allclose(result.channels[1].shift, own, atol=0.2 if by_plane else 0.05)
    assert ("lateral-alignment" in sim.codes(result)) == by_plane
    assert by_plane or np.corrcoef(result.image.reshape(2, -1))[0, 1] > 0.95


def test_the_colours_of_an_rgb_image_come_to_coincide():
    colours = counted(
        *(spots(displaced(PLACES, (k, -0.6 * k), 1), flux=8e3) for k in (0, 1.2, 2.4))
    )
    result = sl.deconvolve(np.moveaxis(colours, 0, -1), PSF, axes="YXS", align_channels=True)
    for colour in np.moveaxis(result.image, -1, 0):
        flux, _, places = measured(colour)
        assert flux == pytest.approx(8e3, rel=0.01)
        assert abs(np.mean(places - PLACES, axis=0)).max() < 0.04


@pytest.mark.parametrize("seed", range(3))
def test_unrelated_channels_are_left_alone_and_say_so(seed):
    rng = np.random.default_rng(seed)
    scenes = sim.filaments(rng, (SIDE, SIDE)), sim.nuclei(rng, (SIDE, SIDE))
    image = counted(*(sim.blurred(it, sim.gaussian(3)) for it in scenes))
    # The same hot pixels in both are no reason to call them aligned.
    image[:, *rng.integers(SIDE, size=(2, 12))] += 3000
    with pytest.warns(sl.ReliabilityWarning, match="Channel 1: This channel shares too little"):
        result = sl.deconvolve(image, PSF, axes="CYX", align_channels=True)
    assert result.channels[1].shift == (0, 0)
    np.testing.assert_array_equal(result.image, sl.deconvolve(image, PSF, axes="CYX").image)


def test_an_alignment_from_beads_keeps_a_real_offset(beads):
    offset, recipe = np.array([0.8, 0.5]), sl.Recipe.from_json(beads.recipe.to_json())
    sample = counted(spots(PLACES), spots(displaced(PLACES + offset)), seed=1)
    alone = sl.deconvolve(sample, PSF, axes="CYX", align_channels=recipe)
    for result in (recipe.apply(sample), alone):
        first, second = (measured(it)[2] for it in result.image)
        np.testing.assert_allclose(np.mean(second - first, axis=0), offset, atol=0.04)
    assert "measured on another image" in methods_text(alone)[0]


def test_an_alignment_follows_the_size_of_the_pixels_and_of_the_field(slide):
    beads = sl.deconvolve(slide, PSF, axes="CYX", pixel_size=0.1, align_channels=True, lazy=True)
    options = {"axes": "CYX", "pixel_size": 0.2, "align_channels": beads, "lazy": True}
    result = sl.deconvolve(slide[:, 20:-20, 20:-20], PSF, **options)
    np.testing.assert_allclose(result.channels[1].shift, np.divide(SHIFT, 2), atol=0.02)
    assert "other-centre" in sim.codes(result)
    with pytest.raises(sl.InputError, match="check pixel_size"):
        sl.deconvolve(slide, PSF, **options | {"pixel_size": 1e-4})


def test_scattered_gaps_do_not_pull_the_shift(slide):
    mask = np.random.default_rng(0).random(slide.shape[1:]) < 0.05
    result = sl.deconvolve(slide, PSF, axes="CYX", align_channels=True, mask=mask, lazy=True)
    np.testing.assert_allclose(result.channels[1].shift, SHIFT, atol=0.06)


def test_a_small_part_of_a_smooth_stack_is_not_held_by_its_sides():
    rng, shift = np.random.default_rng(0), (0.7, 1.3, -0.4)
    layers = [ndimage.gaussian_filter(rng.normal(size=(24, 90, 90)), it) for it in (1.5, 8)]
    scene = 300 + sum(k * it / it.std() for k, it in zip((15, 60), layers, strict=True))
    image = counted(*(it[8:16, 13:77, 13:77] for it in (scene, ndimage.shift(scene, shift))))
    psf = sl.Gaussian((3, 3, 3))
    result = sl.deconvolve(image, psf, axes="CZYX", align_channels=True, lazy=True)
    np.testing.assert_allclose(result.channels[1].shift, shift, atol=0.1)


def test_a_channel_can_be_laid_on_another_image(slide, beads):
    result = sl.deconvolve(slide[1], PSF, align_channels=slide[0])
    np.testing.assert_allclose(result.channels[0].shift, beads.channels[1].shift, atol=1e-3)


def test_a_region_gives_the_shift_at_the_centre_of_the_whole_field(slide):
    region = np.s_[0:100, 50:160]
    result = sl.deconvolve(slide, PSF, axes="CYX", align_channels=True, region=region, lazy=True)
    np.testing.assert_allclose(result.channels[1].shift, SHIFT, atol=0.05)


def test_tiles_agree_and_blank_pixels_move_with_their_channel(slide, beads):
    holed = slide.copy()
    holed[1, 78:82, 78:82] = np.nan
    whole = beads.recipe.apply(holed, uncertainty=True)
    tiled = beads.recipe.apply(da.from_array(holed, 64), tile_shape=80).image.compute()
    np.testing.assert_allclose(tiled, whole.image, atol=1.5, rtol=0.01)
    for pixels in (whole.image, whole.uncertainty):
        assert np.isnan(pixels[1, 77:81, 80:84]).all()
        assert np.isnan(pixels).sum() == 16
    (y, x), (row, column) = measured(whole.uncertainty[1] ** 2 + 50)[2][0], PLACES[0]
    assert np.hypot(y - row, x - column) < 0.5


def test_the_mask_of_a_masked_array_moves_too(slide, beads):
    mask = np.zeros(slide.shape, bool)
    mask[:, 78:82, 78:82] = True
    moved = beads.recipe.apply(np.ma.masked_array(slide, mask)).image.mask
    np.testing.assert_array_equal(moved, [mask[0], np.roll(mask[1], (-1, 2), (0, 1))])


def test_the_notes_give_pixels_and_micrometres(slide):
    image = io.Image(slide, "CYX", spacing={"Y": 0.1, "X": 0.1})
    result = sl.deconvolve(image, PSF, align_channels=True, lazy=True)
    y, x = result.channels[1].shift
    stated = f"Channel 1: A shift of {y:.2f}, {x:.2f} px ({y / 10:.3g}, {x / 10:.3g} µm) along Y, X"
    assert any(note.startswith(stated) for note in result.notes)
    assert f"undid a shift of {y:.2f}, {x:.2f} pixels" in methods_text(result)[0]


def test_what_cannot_be_aligned_is_refused(slide, beads):
    plain = sl.deconvolve(slide, PSF, axes="CYX", lazy=True)
    for image, axes, wanted, text in (
        (slide[0], "YX", True, "needs several channels"),
        (slide[[0, 1, 1]], "CYX", beads, "has 2 channel.*the image has 3"),
        (slide, "CYX", plain.recipe, "holds no alignment"),
        (slide[0], "YX", slide[1, :50], r"has shape \(50, 160\)"),
        (slide, "CYX", "beads.json", "align_channels is 'beads.json'; pass True, False, a Recipe"),
    ):
        with pytest.raises(sl.InputError, match=text):
            sl.deconvolve(image, axes=axes, align_channels=wanted)
