"""Noise that is correlated between pixels."""

import numpy as np
import pytest
import skimage.data
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage

import napari_surelet as sl
import simulated as sim
from fields import blur, filaments, rms
from napari_surelet.noise import colour

OMEGA = np.linspace(0, np.pi, 17)
TRUTH = 3 * filaments((256, 256))
PSF = sl.Gaussian(4)


def taps(side):
    return np.array([side, 1, side]) / np.hypot(1, np.sqrt(2) * side)


def power(side, omega=OMEGA):
    """Of white noise of variance 1 after `taps`."""
    return (1 + 2 * side * np.cos(omega)) ** 2 / (1 + 2 * side**2)


def coloured(shape, *sides, seed=0):
    noise = np.random.default_rng(seed).normal(size=shape)
    for axis, side in enumerate(sides):
        noise = ndimage.convolve1d(noise, taps(side), axis, mode="wrap")
    return noise


@given(st.floats(0, 0.35), st.floats(0, 0.35), st.floats(-3, 3))
def test_a_table_gives_its_spectrum_on_any_grid_whatever_its_scale(down, across, decades):
    table = colour.checked(10**decades * np.outer(power(down), power(across)))
    omega = 2 * np.pi * np.fft.fftfreq(50), 2 * np.pi * np.fft.rfftfreq(38)
    expected = np.outer(power(down, omega[0]), power(across, omega[1]))
    np.testing.assert_allclose(colour.on_grid(table, (50, 38)), expected, rtol=0.04)


@given(st.floats(0, 0.35), st.integers(2, 6))
def test_a_bin_has_the_variance_of_a_sum_of_correlated_pixels(side, step):
    louder = colour.binned(colour.checked(power(side)), (step,))[1]
    expected = np.sum(np.convolve(taps(side), np.ones(step)) ** 2) / step
    assert louder == pytest.approx(expected, rel=0.01)


@pytest.mark.parametrize("table", [[1, 0], [1, np.nan], [[1], [1, 2]], "12", 3, np.ones(66)])
def test_a_table_that_is_no_spectrum_is_refused(table):
    with pytest.raises(sl.InputError, match="noise spectrum"):
        sl.Noise(1, spectrum=table)


@pytest.mark.parametrize("sides", [(0.3, 0.3), (0, 0.35), (0.15, 0)])
def test_the_spectrum_and_the_deviation_are_found_under_a_scene(sides):
    noise = sl.estimate_noise(blur(TRUTH, PSF.kernel()) + 2 * coloured(TRUTH.shape, *sides))
    assert noise.sigma == pytest.approx(2, rel=0.08)
    knots = np.linspace(0, np.pi, len(noise.spectrum))
    expected = np.outer(*(power(side, knots) for side in sides))
    assert rms(np.log(noise.spectrum / expected)) < 0.25


@pytest.mark.parametrize("bsnr", [10, 40])
@pytest.mark.parametrize("fwhm", [1, 2, 4])
@pytest.mark.parametrize("scene", [sim.stars, sim.filaments, sim.nuclei, sim.nebula])
def test_no_scene_makes_white_noise_pass_for_correlated(scene, fwhm, bsnr):
    assert sl.estimate_noise(sim.observed(scene, sim.gaussian(fwhm), bsnr)).spectrum == ()


@pytest.mark.parametrize("method", ["adaptive", "multi-wiener"])
def test_the_spectrum_is_used_and_stored(method):
    image = blur(TRUTH, PSF.kernel()) + 4 * coloured(TRUTH.shape, 0.35, 0.35)
    options = {"method": method, "resolution": 0, "boundary": "periodic"}
    result = sl.deconvolve(image, PSF, **options)
    with pytest.warns(sl.ReliabilityWarning, match="correlated"):
        white = sl.deconvolve(image, PSF, noise=sl.Noise(4), **options)
    assert rms(result.image - TRUTH) < 0.95 * rms(white.image - TRUTH)
    recipe = sl.Recipe.from_json(result.recipe.to_json())
    assert recipe.channels[0].noise == result.noise
    np.testing.assert_array_equal(recipe.apply(image).image, result.image)


def test_the_noise_of_an_enlarged_image_is_not_amplified():
    rng = np.random.default_rng(0)
    small = rng.poisson(blur(TRUTH[:128, :128], sl.Gaussian(3).kernel())).astype(float)
    large = ndimage.zoom(small, 2, grid_mode=True, mode="grid-wrap")
    empty = ndimage.maximum_filter(np.kron(TRUTH[:128, :128], np.ones((2, 2))), 21) < 31
    assert sl.deconvolve(large).image[empty].std() < 0.3 * large[empty].std()


@pytest.mark.parametrize(("factor", "order"), [(2, 1), (3, 1), (4, 1), (4, 3), (6, 3)])
def test_an_enlarged_image_shows_its_own_blur_and_not_that_of_the_interpolation(factor, order):
    small = sim.observed(lambda rng: sim.filaments(rng, (160, 160)), sim.gaussian(4), 25)
    found = sim.estimate(ndimage.zoom(small, factor, order=order, grid_mode=True, mode="reflect"))
    assert found.reliable
    assert found.psf.fwhm == pytest.approx([4 * factor] * 2, rel=0.15)


def test_a_scan_whose_lines_flicker_is_not_taken_for_a_failure_of_the_network():
    rng, psf = np.random.default_rng(0), sl.Gaussian((10, 10))
    light = 3 * blur(filaments((400, 400)), psf.kernel())
    result = sl.deconvolve(rng.poisson(light * rng.normal(1, 0.05, (400, 1))), psf)
    assert (result.reliable, "fallback" in sim.codes(result)) == (True, False)


@pytest.mark.parametrize("share", [0.4, 1])
@pytest.mark.parametrize("period", [3.5, 5, 8])
def test_stripes_are_not_taken_for_noise(period, share):
    y, x = np.indices((256, 256))
    muscle = 20 + 200 * (y < share * 256) * ((0.9 * x + 0.4 * y) % period < period / 2)
    image = sim.observed(lambda _: muscle, sim.gaussian(2))
    noise = sl.estimate_noise(image)
    # The stripes have over 10,000 times the power of the noise at their frequency.
    assert np.max(noise.spectrum, initial=1) < 4
    assert noise.sigma < 2 * image.std() / 10 ** (30 / 20)


def test_the_grain_of_a_photograph_that_was_blurred_without_noise_is_restored():
    scene = skimage.data.camera()[256:].astype(float)
    image, sharper = (sim.blurred(scene, sim.gaussian(fwhm)) for fwhm in (3, 2))
    result = sl.deconvolve(image, sl.Gaussian(3), resolution=2)
    assert result.noise.spectrum == ()
    assert rms(result.image - sharper) < rms(image - sharper) / 2
