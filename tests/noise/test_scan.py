"""Odd and even lines of a two-way scan that lie apart."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import ndimage

import napari_surelet as sl
import simulated as sim
from fields import rms
from napari_surelet.noise import scan

LIGHT = sim.blurred(8 * sim.filaments(np.random.default_rng(0), (160, 160)), sim.gaussian(3.5))


def scanned(light, shift, seed=0):
    moved = light.copy()
    for first, way in ((0, -1), (1, 1)):
        moved[..., first::2, :] = ndimage.shift(
            light[..., first::2, :], [0] * (light.ndim - 1) + [way * shift / 2], mode="nearest"
        )
    return np.random.default_rng(seed).poisson(moved.clip(0)).astype(np.float32)


@settings(max_examples=15)
@given(st.floats(0.3, 5), st.sampled_from([-1, 1]), st.integers(0, 3))
def test_the_shift_is_measured_from_any_row_on(size, sign, first):
    found = scan.line_shift([scanned(LIGHT, sign * size)[first:]], np.array([[first, 0]]))
    assert found == pytest.approx(sign * size, abs=0.12)


@pytest.mark.parametrize("scene", [sim.stars, sim.nuclei, sim.photograph, sim.galaxy])
def test_an_ordinary_frame_has_none(scene):
    assert (
        scan.line_shift([sim.observed(scene, sim.gaussian(6, 2, 45))], np.zeros((1, 2), int)) == 0
    )


def test_aligned_lines_are_restored_as_if_they_had_never_been_apart():
    plain, result = (sl.deconvolve(scanned(LIGHT, shift), resolution=2) for shift in (0, 1.7))
    truth = sim.blurred(8 * sim.filaments(np.random.default_rng(0), (160, 160)), sim.gaussian(2))
    assert rms(result.image - truth) < 1.15 * rms(plain.image - truth)
    assert sim.codes(result) == ["lines-aligned"]
    assert "1.7 px apart" in result.notes[0]


def test_a_stored_recipe_aligns_each_tile_by_its_own_rows():
    frame = scanned(LIGHT, 2)
    result = sl.deconvolve(frame, sl.Gaussian(3.5))
    tiled = sl.Recipe.from_json(result.recipe.to_json()).apply(frame, tile_shape=(53, 61))
    assert rms(tiled.image - result.image) < 0.2 * result.noise.sigma


def test_the_lines_of_a_stack_are_aligned_too():
    stack = scanned(
        sim.blurred(
            50 * sim.stars(np.random.default_rng(0), (20, 64, 64), 0.004),
            sl.Gaussian((3, 3, 3)).kernel()[3:-3, 3:-3, 3:-3],
        ),
        1.2,
    )
    assert "1.2 px apart" in " ".join(sl.deconvolve(stack, axes="ZYX", lazy=True).notes)


def test_missing_pixels_stay_where_they_are():
    frame = scanned(LIGHT, 2)
    frame[40:43, 50:56] = np.nan
    np.testing.assert_array_equal(np.isnan(scan.aligned(frame, 0, 2)), np.isnan(frame))
