import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import ndimage

import napari_surelet as sl
import simulated as sim
from fields import blur, counted, filaments, gaussian, noisy, photograph, rms

KERNEL = gaussian(1.5, 1.5)
CLEAN = blur(8 * filaments((256, 256), 30), KERNEL)
LEVELS = np.percentile(CLEAN, [20, 99])


def assert_photon_noise(noise, gain, offset, read_noise, rel=0.15):
    expected = gain**2 * (LEVELS + read_noise**2)
    assert noise.variance(gain * LEVELS + offset) == pytest.approx(expected, rel=rel)


@settings(max_examples=10)
@given(st.floats(0.01, 300), st.floats(-5000, 5000), st.floats(0, 5), st.integers(0, 99))
def test_photon_noise_is_found_at_any_gain_and_pedestal(gain, offset, read_noise, seed):
    frame = gain * counted(CLEAN, read_noise, seed) + offset
    assert_photon_noise(sl.estimate_noise(frame), gain, offset, read_noise)


@pytest.mark.parametrize("sigma", [0.5, 5, 50])
def test_uniform_noise_has_no_gain(sigma):
    noise = sl.estimate_noise(noisy(blur(photograph(256), KERNEL), sigma))
    assert (noise.sigma, noise.gain) == (pytest.approx(sigma, rel=0.03), 0)


def test_rounding_adds_a_twelfth():
    frame = noisy(blur(photograph(256), KERNEL), 0.4).round().astype(np.int16)
    assert sl.estimate_noise(frame).sigma ** 2 == pytest.approx(0.4**2 + 1 / 12, rel=0.06)


@pytest.mark.parametrize("flaw", ["hot", "saturated", "blank", "masked", "padded"])
def test_bad_pixels_bias_neither_noise_nor_psf(flaw):
    frame, mask, rng = counted(CLEAN, 2), None, np.random.default_rng(5)
    spots = rng.random(frame.shape) < 0.002
    if flaw == "hot":
        frame[spots] = 60000
    elif flaw == "saturated":
        frame = np.minimum(frame, np.percentile(frame, 99.5))
    elif flaw == "blank":
        frame[spots], frame[:30] = np.inf, np.nan
    elif flaw == "masked":
        mask = ndimage.binary_dilation(spots)
        frame[mask] = -1e30
    else:
        frame = np.pad(frame, 60)
    found = sl.estimate_psf(frame, "gaussian", mask=mask)
    assert_photon_noise(found.noise, 1, 0, 2, rel=0.2)
    assert found.psf.fwhm[0] == pytest.approx(2.355 * np.hypot(1.5, 0.3), rel=0.07)


def test_correlated_noise_is_named_and_not_amplified():
    clean = blur(photograph(256), gaussian(2, 2))
    noise = ndimage.gaussian_filter(noisy(0 * clean, 15), 0.7)
    result = sl.deconvolve(clean + noise, gaussian(2, 2))
    assert any("correlated" in note for note in result.notes)
    assert rms(result.image - photograph(256)) < rms(clean + noise - photograph(256))


def test_a_noise_free_spot_on_black_has_next_to_no_noise():
    spot = np.exp(-((np.indices((64, 64)) - 8.0) ** 2).sum(axis=0) / 9)
    assert sl.deconvolve(spot, sl.Gaussian(2.5), method="wiener").noise.sigma < 1e-3


def test_several_channels_have_no_single_noise():
    with pytest.raises(sl.InputError, match="2 channels"):
        sl.estimate_noise(counted(np.stack([CLEAN, CLEAN])), axes="CYX")


def test_variance_is_the_stated_line_and_never_negative():
    assert sl.Noise(3, gain=2, offset=100).variance([110, 0]).tolist() == [29, 0]


@pytest.mark.parametrize("arguments", [(-1,), (np.nan,), ("3",), (1, -2), (1, 1, np.inf)])
def test_an_impossible_noise_is_refused(arguments):
    with pytest.raises(sl.InputError, match="noise"):
        sl.Noise(*arguments)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(("shift", "least"), [(0, 0.85), (0.3, 0.16)])
def test_a_crowded_field_of_undersampled_stars_is_not_taken_for_noise(seed, shift, least):
    """Resampling leaves the noise between its first deviation and `least`, by frequency."""
    rng, shape = np.random.default_rng(seed), (768, 768)
    fine = (rng.random(shape) < 0.004) * 12 * rng.uniform(1e-4, 1, shape) ** -1.2
    frame = ndimage.gaussian_filter(9 * fine, 1.9).reshape(256, 3, 256, 3).mean(axis=(1, 3))
    frame = ndimage.shift(frame + rng.normal(size=frame.shape), shift, order=1, mode="grid-wrap")
    noise = sl.deconvolve(frame, sl.Gaussian(1.9), lazy=True).noise
    assert least < np.sqrt(noise.variance(np.median(frame))) < 1.5


@pytest.mark.parametrize("photons", [0.1, 1, 30])
@pytest.mark.parametrize("multiplied", [False, True])
def test_few_photons_and_an_electron_multiplier_give_their_variance(photons, multiplied):
    rng = np.random.default_rng(0)
    light = sim.blurred(sim.filaments(rng), sim.gaussian(4))
    counts = rng.poisson(light * photons / light.mean())
    # The multiplication doubles the variance of the photons.
    frame = 100 + 20 * (rng.gamma(counts) if multiplied else counts) + rng.normal(0, 2, light.shape)
    expected = 20**2 * photons * (1 + multiplied) + 2**2
    assert sl.estimate_noise(frame).variance(100 + 20 * photons) == pytest.approx(expected, rel=0.2)
