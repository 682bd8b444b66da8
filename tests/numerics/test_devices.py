"""The other device here is one of array-api-strict, whose arrays numpy cannot read."""

import sys
from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import signal

import napari_surelet as sl
from napari_surelet.numerics import devices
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


@pytest.fixture
def torch(monkeypatch):
    """A stand-in that has one CUDA device of 10 GB."""

    def zeros(_, device):
        if device not in ("cuda", "cuda:0"):
            raise RuntimeError("invalid device ordinal. Compile with debugging to learn more.")
        return SimpleNamespace(device=SimpleNamespace(type="cuda"))

    module = SimpleNamespace(zeros=zeros, cuda=SimpleNamespace(mem_get_info=lambda _: (0, 10**10)))
    monkeypatch.setitem(sys.modules, "torch", module)
    monkeypatch.setitem(sys.modules, "array_api_compat", SimpleNamespace(torch=module))
    yield module
    devices.named.cache_clear()


def refusal(device):
    """The error, which comes before any report of progress."""
    with pytest.raises(sl.InputError) as refused:
        sl.deconvolve(np.ones((8, 8, 8)), axes="ZYX", device=device, progress=pytest.fail)
    return str(refused.value)


def test_a_device_without_torch_names_the_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "torch", None)
    assert (
        refusal("mps") == 'device "mps" needs torch; install the extra "gpu", or pass device="cpu"'
    )


def test_a_device_that_torch_lacks_is_refused_with_its_reason(torch):
    assert refusal("cuda:3").startswith('torch finds no device "cuda:3" (invalid device ordinal); ')


def test_an_unknown_device_gets_the_choices():
    assert refusal("gpu").endswith('pass "cpu", "cuda", "cuda:1" and so on, or "mps"')


def test_a_cuda_device_leaves_some_of_its_memory_free(torch):
    assert 5e9 < devices.named(devices.checked_name(" CUDA")).memory < 9e9
