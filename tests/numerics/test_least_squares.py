import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize

from napari_surelet.numerics.least_squares import minimised


@given(st.integers(0, 1000), st.floats(-2, 2))
def test_a_linear_fit_is_that_of_bounded_least_squares(seed, start):
    rng = np.random.default_rng(seed)
    matrix, values = rng.normal(size=(9, 2)), 3 * rng.normal(size=9)
    expected = optimize.lsq_linear(matrix, values, (-1, 1))
    numbers, cost = minimised(lambda it: matrix @ it - values, (start, 0), -1, 1)
    assert abs(numbers).max() <= 1
    np.testing.assert_allclose(cost, 2 * expected.cost, rtol=2e-3)
