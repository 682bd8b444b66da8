import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

from napari_surelet.numerics.threads import threads
from napari_surelet.numerics.voxelwise import voxelwise


@settings(max_examples=30)
@given(st.lists(st.integers(1, 90), min_size=1, max_size=3), st.integers(1, 3))
def test_a_formula_in_slabs_is_the_formula(shape, cores):
    def formula(first, share, second):
        return first + share * second**2

    first, second = np.random.default_rng(0).random((2, *shape), np.float32)
    with threads(cores):
        found = voxelwise(formula)(first, 0.3, second[::-1])
    np.testing.assert_array_equal(found, formula(first, 0.3, second[::-1]))
