import warnings

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import signal

import napari_surelet as sl
import simulated as sim
from fields import blur, counted, filaments, gaussian, rms
from napari_surelet.noise import lamp

OPTICS = sl.Widefield(1.2, 0.52, immersion_index=1.333, pixel_size=(0.3, 0.12, 0.12))
RADIUS = np.sqrt(np.tensordot([6, 1, 1], (np.indices((24, 80, 80)).T - [12, 40, 40]).T ** 2, 1))
LIGHT = signal.fftconvolve(5000.0 * (RADIUS < 16), OPTICS.kernel(), "same") + 50
GAINS = np.exp(0.02 * np.random.default_rng(1).normal(size=(24, 1, 1)))


def restored(image, psf=OPTICS, **options):
    return sl.deconvolve(image, psf, axes="TZYX"[-image.ndim :], **options)


@given(st.integers(0, 99), st.integers(20, 80), st.floats(0.01, 0.08))
def test_flicker_is_told_from_a_smooth_trend(seed, planes, deviation):
    rng, depth = np.random.default_rng(seed), np.linspace(-1, 1, planes)
    logs = deviation * rng.normal(size=planes)
    light = 1000 * np.exp(logs + 0.3 * depth - 0.4 * depth**2)[:, None, None] * np.ones((32, 32))
    found = lamp.flicker((rng.poisson(light) + 100).astype(np.float32), 100)
    rough = logs - np.polyval(np.polyfit(depth, logs, 2), depth)
    assert rms(found - rough) < 0.6 * deviation


@pytest.mark.parametrize("seed", range(3))
def test_a_sample_that_changes_from_plane_to_plane_is_no_flicker(seed):
    stack = sim.stack((24, 64, 64), (1, 2, 2), seed).astype(np.float32)
    assert lamp.flicker(stack, 0).std() < 0.5 * np.log(stack.mean(axis=(1, 2))).std()
    assert lamp.flicker(LIGHT.astype(np.float32), 0).std() < 5e-4


def test_flicker_is_corrected_and_noted():
    # No scene makes flicker, so it lies in the residual, which a `denoise` of 0 returns.
    clean = counted(LIGHT)
    steady, flickering = (restored(it + 100, denoise=0) for it in (clean, clean * GAINS))
    assert ("flicker" in sim.codes(steady), "flicker" in sim.codes(flickering)) == (False, True)
    again = steady.recipe.apply(clean * GAINS + 100)
    with warnings.catch_warnings(action="ignore", category=sl.ReliabilityWarning):
        left = restored(clean * GAINS + 100, denoise=0, flicker=False)
    assert "flicker" not in sim.codes(left)

    def jumps(result):
        change = result.image - result.recipe.apply(clean + 100).image
        return rms(np.diff(change.mean(axis=(1, 2)), 2))

    assert max(jumps(flickering), jumps(again)) < 0.35 * jumps(left)


@pytest.mark.parametrize("tile_shape", [None, (12, 48, 48)])
def test_bleaching_along_z_is_corrected_and_time_points_keep_their_brightness(tile_shape):
    kernel, fading = gaussian(1, 1, 1), 0.97 ** np.arange(24)[:, None, None]
    scene = np.repeat(20 * filaments((1, 48, 48), 12) - 190, 24, axis=0)
    series = counted(np.multiply.outer([1, 0.5], blur(scene, kernel) * fading)) + 100
    result = restored(series, kernel, bleaching=True, tile_shape=tile_shape)
    planes = result.image.mean(axis=(2, 3)) - 100
    np.testing.assert_allclose(planes[0], planes[0].mean(), rtol=0.03)
    assert planes[1].mean() / planes[0].mean() == pytest.approx(0.5, abs=0.01)
    assert planes[0].mean() == pytest.approx(series[0].mean() - 100, rel=0.04)
    assert "bleaching" in sim.codes(result)


def test_bleaching_in_planes_that_are_restored_apart_is_said_to_be_left():
    result = restored(counted(LIGHT[:3]), sl.Gaussian(2), by_plane=True, bleaching=True, lazy=True)
    assert "bleaching-ignored" in sim.codes(result)
