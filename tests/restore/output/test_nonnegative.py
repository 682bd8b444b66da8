import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from napari_surelet import Gaussian
from napari_surelet.restore.output.nonnegative import nonnegative


@given(st.integers(0, 99))
def test_a_ringing_star_keeps_its_flux_when_made_nonnegative(seed):
    rng = np.random.default_rng(seed)
    y, x = np.indices((64, 64)) - rng.uniform(5, 59, (2, 1, 1))
    radius = np.hypot(y, x)
    star = (1000 * np.sinc(radius / 2.5) * np.exp(-((radius / 3.5) ** 2))).astype(np.float32)
    result = nonnegative(star, Gaussian(4))
    assert star.min() < 0 <= result.min()
    assert result.sum() == pytest.approx(star.sum(), rel=2e-3)
