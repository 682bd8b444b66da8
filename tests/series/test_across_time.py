"""Frames that draw on their neighbours, against the scenes that they were made from."""

import dask.array as da
import numpy as np
import pytest
from scipy import ndimage

import napari_surelet as sl
import simulated as sim
from napari_surelet.evidence.methods import methods_text
from napari_surelet.recipe.channel import recipe_of
from napari_surelet.tiling import Layout, Position

PSF = sl.Gaussian(3.0)
PLACES = np.mgrid[14:90:22, 14:90:22].reshape(2, -1)


def seen(scene, fwhm):
    sigmas = (0, *[fwhm / sim.FWHM_PER_SIGMA] * (scene.ndim - 1))
    return ndimage.gaussian_filter(scene, sigmas, mode="wrap")


def drifting(speed, count=7, side=96):
    still = ndimage.gaussian_filter(sim.filaments(np.random.default_rng(0), (side, side)), 0.6) / 4
    shifts = speed * np.arange(count)[:, None] * (0.6, -0.8)
    return np.array([ndimage.shift(still, it, mode="grid-wrap") for it in shifts])


def counted(scene, seed=1):
    return np.random.default_rng(seed).poisson(seen(scene, 3).clip(0)).astype(np.float32)


def both(movie, psf=PSF, axes="TYX", **options):
    return [sl.deconvolve(movie, psf, axes=axes, across_time=it, **options) for it in (False, True)]


def gain(scene, **options):
    """In dB over single frames."""
    results = both(counted(scene), resolution=2, **options)
    alone, together = (np.mean((it.image - seen(scene, 2)) ** 2) for it in results)
    return 10 * np.log10(alone / together)


def sums(frame):
    return np.array([frame[y - 6 : y + 7, x - 6 : x + 7].sum() for y, x in PLACES.T])


@pytest.fixture(scope="module")
def movie():
    return counted(drifting(1.3))


@pytest.fixture(scope="module")
def result(movie):
    return sl.deconvolve(movie, PSF, axes="TYX", across_time=True)


@pytest.mark.parametrize(
    ("speed", "method"), [(0, "adaptive"), (3.3, "adaptive"), (1, "multi-wiener"), (1, "wiener")]
)
def test_frames_gain_from_their_neighbours(speed, method):
    assert gain(drifting(speed), method=method) > 1.2


def test_stacks_gain_too():
    points = 2 + 2 * sim.stars(np.random.default_rng(0), (16, 48, 48), 0.01) ** 0.75 - 19
    points = ndimage.gaussian_filter(points, 0.7)
    scene = np.array([np.roll(points, (time // 2, time), (0, 2)) for time in range(5)])
    assert gain(scene, psf=sl.Gaussian((3, 3, 3)), axes="TZYX") > 1


def test_where_nothing_matches_the_result_is_that_of_single_frames():
    frames = [sim.filaments(np.random.default_rng(seed), (96, 96)) for seed in range(4)]
    assert gain(4 * ndimage.gaussian_filter(frames, (0, 0.6, 0.6))) == pytest.approx(0, abs=0.25)


def test_a_repeated_frame_is_not_taken_for_less_noise(movie):
    alone, together = both(movie[[0, 0, 0, 0]])
    assert "frames-unmatched" in sim.codes(together)
    assert np.std(together.image - alone.image) < 0.1 * np.sqrt(movie.mean())


@pytest.mark.parametrize("flux", [250, 2500])
@pytest.mark.parametrize("blink", [False, True], ids=["flash", "blink"])
def test_what_happens_in_one_frame_stays_there(flux, blink):
    scene = np.full((7, 96, 96), 15.0)
    scene[:, *PLACES] += flux * ((np.arange(7) == 3) != blink)[:, None]
    movie = counted(scene)
    alone, together = (it.image for it in both(movie))
    for time in (2, 3, 4):
        assert abs(np.mean(sums(together[time]) - sums(movie[time]))) < 0.06 * flux
    peaks = [np.mean(it[:, *PLACES], axis=1) - 15 for it in (alone, together)]
    assert abs(peaks[1][3] - peaks[0][3]) < 0.1 * peaks[0].max()


def test_each_frame_keeps_its_flux_under_bleaching():
    movie = counted(drifting(0.3) * 0.93 ** np.arange(7)[:, None, None])
    restored = sl.deconvolve(movie, PSF, axes="TYX", across_time=True).image
    np.testing.assert_allclose(restored.mean(axis=(1, 2)), movie.mean(axis=(1, 2)), rtol=0.005)


def test_bad_pixels_of_a_neighbour_stay_out(movie, result):
    spoilt, mask = movie.copy(), np.zeros(movie.shape, bool)
    spoilt[2, 20:30, 20:30], mask[2, 20:30, 20:30] = 1e4, True
    spoilt[4, 60:70, 20:30], spoilt[4, 50, 70], spoilt[:, 70, 70] = np.nan, 500, 400
    restored = result.recipe.apply(spoilt, mask=mask).image
    assert abs(restored[3] - result.image[3]).max() < 2 * np.sqrt(movie.mean())
    np.testing.assert_array_equal(np.isnan(restored), np.isnan(spoilt))


def test_a_noisier_neighbour_counts_less():
    scene, rng = drifting(0), np.random.default_rng(0)
    variance = np.where(np.arange(7) % 3, 1.0, 400)[:, None, None] + 0 * scene
    movie = seen(scene, 3) + np.sqrt(variance) * rng.normal(size=scene.shape)
    errors = [
        np.std((it.image - seen(scene, 2))[2])
        for it in both(movie, variance=variance, resolution=2)
    ]
    assert errors[1] < 0.9 * errors[0]


def test_tiles_lazy_input_and_a_stored_recipe_agree():
    movie = counted(drifting(1.3, 5, 200))
    whole = sl.deconvolve(movie, PSF, axes="TYX", across_time=True)
    recipe = sl.Recipe.from_json(whole.recipe.to_json())
    assert recipe == whole.recipe
    tiled = recipe.apply(da.from_array(movie, (2, 70, 200)), tile_shape=100)
    difference = (tiled.image.compute() - whole.image) / np.sqrt(movie.mean())
    assert difference.std() < 0.03
    assert np.std(tiled.part(2) - whole.image[2]) < 0.03 * np.sqrt(movie.mean())


def test_a_frame_reads_only_three_to_each_side(movie, result):
    read = set()

    def noted(block, block_id):
        read.add(block_id[0])
        return block

    lazy = da.from_array(np.tile(movie, (4, 1, 1)), (1, 96, 96)).map_blocks(noted, meta=movie)
    restored = result.recipe.apply(lazy).image
    read.clear()
    restored[20].compute()
    assert read == set(range(17, 24))


def test_neighbours_lie_along_time_alone():
    layout = Layout("ZTCYX", (2, 5, 2, 8, 8), "YX")
    assert layout.around(Position(1, 6), 2) == [Position(1, frame) for frame in (5, 7, 8)]


def test_the_uncertainty_counts_the_noise_of_the_neighbours():
    scene = drifting(0.5, 5, 64)
    result = sl.deconvolve(counted(scene), PSF, axes="TYX", across_time=True, uncertainty=True)
    draws = [result.recipe.apply(counted(scene, seed)).image[2] for seed in range(2, 12)]
    ratio = np.sqrt(np.mean(result.uncertainty[2] ** 2) / np.var(draws, axis=0, ddof=1).mean())
    assert ratio == pytest.approx(1, abs=0.25)


def test_a_recipe_serves_a_single_frame(movie, result):
    alone = sl.deconvolve(movie[3], PSF).image
    assert np.std(result.recipe.apply(movie[3], axes="YX").image - alone) < 0.15 * alone.std()


def test_the_methods_paragraph_and_the_recipe_tell_of_it(result):
    text, references = methods_text(result)
    assert "optical flow (Lucas and Kanade 1981)" in text
    assert any("Kanade" in it for it in references)
    assert 1 / 7 < recipe_of(result.channels[0]).fusion.left < 0.5


def test_an_image_without_time_is_refused(movie):
    with pytest.raises(sl.InputError, match=r'across_time needs a time axis.*"ZYX"; check axes'):
        sl.deconvolve(movie, axes="ZYX", across_time=True)
