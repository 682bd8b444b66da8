import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from napari_surelet.noise import Noise
from napari_surelet.restore.plane.guides import guides_of
from napari_surelet.restore.plane.rings import black_level, without_rings

SCALE, LEVEL = np.array([3.0, 3.0]), 500.0
# Five rows. In the middle three, a scene with this trench is flat.
TRENCH = np.zeros((48, 48), np.float32)
TRENCH[22:27] = 1
MIDDLE = np.roll(TRENCH, 1, 0) * np.roll(TRENCH, -1, 0)


@pytest.mark.parametrize(("depth", "kept"), [(0, 0), (100, 1), (20, 0)])
def test_only_a_valley_is_deepened_and_not_beyond_reason(depth, kept):
    scene, change = np.float32(LEVEL) - depth * TRENCH, -150 * MIDDLE
    guides = guides_of(scene, None, 0 * scene, Noise(1), SCALE)
    found = without_rings(change, scene, guides, SCALE, black=-1e6)
    np.testing.assert_allclose(found, kept * change, atol=0.1)


@given(st.floats(-1e6, 1e6, width=32), st.floats(-100, 1e6, width=32))
def test_a_pixel_changes_by_less_than_half_its_light_and_a_small_change_is_kept(change, height):
    scene = np.full((16, 16), height - 8, np.float32)
    # Under so much noise no dip counts as a ring.
    guides = guides_of(scene, None, 0 * scene, Noise(1e7), SCALE)
    found = without_rings(np.full_like(scene, change), scene, guides, SCALE, black=-8)[5, 5]
    assert abs(found) <= max(height, 0) * 0.5001 + 1e-5
    if abs(change) < height / 100:
        assert found == pytest.approx(change, rel=1e-3, abs=1e-5)


def test_black_lies_a_few_deviations_below_a_sky_and_at_zero_photons():
    rng = np.random.default_rng(0)
    low, high = stats.norm.ppf([0.01, 0.2])
    sky = np.append(rng.normal(50, 1, 10**5), [np.nan, 1e6])
    assert black_level(sky) == pytest.approx(50 + 3 * low - 2 * high, abs=0.15)
    assert black_level(rng.poisson(0.3, 1000).astype(np.float32)) == 0
