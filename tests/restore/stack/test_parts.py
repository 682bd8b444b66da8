"""The steps of a stack's restoration: against mathematics, and compiled against plain."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import napari_surelet as sl
import plain_networks
from napari_surelet.imaging.blur import Blur
from napari_surelet.imaging.stack import StackBlur, gaps
from napari_surelet.networks.catalog import ARCHITECTURES, stored
from napari_surelet.networks.volumes import evaluated
from napari_surelet.numerics.devices import CPU
from napari_surelet.numerics.threads import threads
from napari_surelet.restore.stack.method import NETWORK
from napari_surelet.restore.stack.misfit import Misfit
from napari_surelet.restore.stack.update import Step, updated
from napari_surelet.restore.tile import NormalizedTile
from strict_device import STRICT

shapes = st.tuples(st.integers(1, 7), st.integers(1, 40), st.integers(1, 40))
each_device = pytest.mark.parametrize("device", [CPU, STRICT], ids=["compiled", "plain"])


def stepped(device, light, last, change, step):
    arrays = (device.put(it.copy()) for it in (light, last, change, np.ones_like(light)))
    return device.get(updated(*arrays, step, device))


def diffused(device, light, rate, knee, wraps):
    return stepped(device, light, light, 0 * light, Step(1, 0, rate, knee, np.ones(3), wraps))


@each_device
@given(shapes, st.booleans(), st.floats(0.01, 100))
def test_diffusion_keeps_the_flux_and_stays_within_the_range(device, shape, wraps, knee):
    light = 1e-3 + np.random.default_rng(0).exponential(size=shape).astype(np.float32) ** 3
    out = diffused(device, light, 1, knee, wraps)
    assert out.sum() == pytest.approx(light.sum(), rel=1e-5)
    assert light.min() * 0.9999 <= out.min() <= out.max() <= light.max() * 1.0001


@each_device
def test_faint_ripples_diffuse_as_the_heat_equation_says(device):
    ripple = np.cos(2 * np.pi * np.arange(16) / 8) * np.ones((4, 6, 1))
    out = diffused(device, (100 + 0.1 * ripple).astype(np.float32), 0.9, 1, False)
    kept = 1 - 0.9 / 3 * np.sin(np.pi / 8) ** 2
    np.testing.assert_allclose(out - 100, 0.1 * kept * ripple, atol=5e-5)


@given(shapes, st.booleans(), st.integers(1, 3))
def test_the_compiled_step_is_the_plain_one(shape, wraps, cores):
    light, last, change = np.random.default_rng(0).random((3, *shape), np.float32) + 0.01
    arguments = light, last, change - 0.5, Step(2, 0.7, 2, 0.1, np.array([0.3, 1, 0.8]), wraps)
    with threads(cores):
        np.testing.assert_allclose(stepped(CPU, *arguments), stepped(STRICT, *arguments), atol=1e-5)


def misfit_of(device, data, wraps):
    blur = Blur(sl.Gaussian((1.5, 2, 3)))
    window = NormalizedTile.whole(data, gaps=tuple(np.where(wraps, 0, gaps(blur))))
    return Misfit(window, 0 * data[0, 0, 0], blur, StackBlur(blur, window.padding, device), 1, 1)


@settings(max_examples=25)
@given(shapes, st.tuples(*[st.booleans()] * 3), st.integers(1, 3))
def test_the_compiled_misfit_is_the_plain_one(shape, wraps, cores):
    data, *predictions = np.random.default_rng(0).random((3, *shape), np.float32) - 0.1
    data.flat[1::7] = np.nan
    with threads(cores):
        compiled, plain = (
            it.get(misfit_of(it, data, wraps)(*map(it.put, predictions), 0.2, 4))
            for it in (CPU, STRICT)
        )
    np.testing.assert_allclose(compiled, plain, atol=2e-5)


@each_device
def test_an_even_misfit_is_not_amplified_at_borders_or_holes(device):
    data = np.full((6, 20, 24), 5, np.float32)
    data[2:4, 5:9, :6] = np.nan
    predicted = device.put(np.full_like(data, 3))
    found = device.get(misfit_of(device, data, (False,) * 3)(predicted, predicted, 0, 6))
    np.testing.assert_allclose(found, np.where(np.isnan(data), 0, (5 - 3) / (3 + 1)), atol=1e-5)


@each_device
@settings(max_examples=6)
@given(st.tuples(*[st.integers(1, 11)] * 3), st.tuples(*[st.integers(-9, 9)] * 3))
def test_the_network_equals_its_plain_twin(device, shape, origin):
    context, features = [0.3, -0.2, 0.5, 0.1], np.random.default_rng(0).random((6, *shape), "f")
    with threads(2):
        found = evaluated(NETWORK, context, lambda: device.put(features), origin, device)
    expected, _ = plain_networks.stage_output(
        ARCHITECTURES[NETWORK], stored(NETWORK), context, 0, features, {}, origin
    )
    np.testing.assert_allclose(device.get(found), expected, atol=2e-4)
