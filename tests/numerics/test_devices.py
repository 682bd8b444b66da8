"""The other device here is one of array-api-strict, whose arrays numpy cannot read."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import signal

from napari_surelet.numerics.devices import CPU
from napari_surelet.numerics.threads import threads
from napari_surelet.numerics.volumes import NOWHERE
from strict_device import STRICT


@pytest.mark.parametrize("device", [CPU, STRICT])
@given(st.tuples(*[st.integers(1, 40)] * 3), st.tuples(*[st.integers(1, 5)] * 3), st.integers(0, 9))
def test_parts_and_their_correlations_are_numpys(device, shape, lengths, seed):
    rng = np.random.default_rng(seed)
    volume, taps = rng.random(shape, np.float32), [rng.random(n, np.float32) for n in lengths]
    places = [np.r_[rng.integers(NOWHERE, n, 4), :n, NOWHERE, NOWHERE, 0] for n in shape]
    expected = np.pad(volume, (0, 1))[np.ix_(*places)]
    with threads(1 + seed % 3):
        taken = device.take(device.put(volume), places)
        sums = device.correlated(device.put(volume), places, taps)
    np.testing.assert_array_equal(device.get(taken), expected)
    kernel = np.einsum("i,j,k", *taps)
    np.testing.assert_allclose(
        device.get(sums), signal.correlate(expected, kernel, "valid"), atol=1e-4
    )
