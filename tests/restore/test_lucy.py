"""Richardson-Lucy's iterations against what they maximise."""

import numpy as np
from scipy import optimize

from napari_surelet.imaging.operators import Linear
from napari_surelet.restore.lucy import RichardsonLucy


def test_they_reach_the_likeliest_positive_scene_under_any_operator():
    rng = np.random.default_rng(0)
    matrix = np.float32(rng.random((40, 6)) ** 4)
    data = np.float32(rng.poisson(2 + matrix @ [50, 0, 80, 5, 0, 30]) - 2)
    known = np.arange(40) % 7 > 0
    blur = Linear(lambda scene: matrix @ scene, lambda image: matrix.T @ image)
    steps, start = 1 / matrix[known].sum(axis=0), np.ones(6, np.float32)
    state = RichardsonLucy(
        blur, np.where(known, data, np.nan), np.array(2, np.float32), start, steps
    )

    def cost(scene):
        mean = matrix[known] @ scene + 2
        return np.sum(mean - (data[known] + 2) * np.log(mean))

    expected = optimize.minimize(cost, np.ones(6), bounds=[(0, None)] * 6, tol=1e-12).x
    np.testing.assert_allclose(state.advance_to(400), expected, atol=0.05)
