import numpy as np
import pytest

from napari_surelet.noise import Noise
from napari_surelet.restore.adaptive.guides import guides_of
from napari_surelet.restore.adaptive.rings import without_rings

SCALE, LEVEL = np.array([3.0, 3.0]), 500.0
# Five rows. In the middle three, a scene with this trench is flat.
TRENCH = np.zeros((48, 48), np.float32)
TRENCH[22:27] = 1
MIDDLE = np.roll(TRENCH, 1, 0) * np.roll(TRENCH, -1, 0)


@pytest.mark.parametrize(
    ("depth", "darkest", "kept"), [(0, 0, 0), (100, 0, 1), (20, 0, 0), (100, LEVEL - 120, 0)]
)
def test_only_a_valley_is_deepened_and_not_beyond_reason(depth, darkest, kept):
    scene, change = np.float32(LEVEL) - depth * TRENCH, -150 * MIDDLE
    guides = guides_of(scene, None, 0 * scene, Noise(1), SCALE)
    found = without_rings(change, scene, guides, SCALE, darkest)
    np.testing.assert_allclose(found, kept * change, atol=0.1)
