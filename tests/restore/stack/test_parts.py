"""The compiled parts of the stack's restoration against plain twins."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import plain_networks
from napari_surelet.networks.catalog import ARCHITECTURES, stored
from napari_surelet.numerics.threads import threads
from napari_surelet.restore.stack import diffusion, elements, finish

shapes = st.tuples(*[st.integers(1, 11)] * 3)


@given(shapes, st.booleans(), st.floats(0.01, 100))
def test_smoothing_keeps_the_flux_and_stays_within_the_range(shape, wraps, photon):
    light = np.random.default_rng(0).exponential(size=shape).astype(np.float32) ** 3
    diffusion.diffuse(light, np.ones(3, np.float32), photon, wraps, out := np.empty_like(light))
    assert out.sum() == pytest.approx(light.sum(), rel=1e-5)
    assert light.min() * 0.9999 <= out.min() <= out.max() <= light.max() * 1.0001


def test_faint_ripples_diffuse_as_the_heat_equation_says():
    ripple = np.cos(2 * np.pi * np.arange(16) / 8) * np.ones((4, 6, 1))
    light = (100 + 0.1 * ripple).astype(np.float32)
    diffusion.diffuse(light, np.ones(3, np.float32), 1, False, out := np.empty_like(light))
    kept = 1 - diffusion.RATE * 4 * np.sin(np.pi / 8) ** 2
    np.testing.assert_allclose(out - 100, 0.1 * kept * ripple, atol=5e-5)


@settings(max_examples=6)
@given(shapes, st.tuples(*[st.integers(-9, 9)] * 3), st.integers(1, 3))
def test_the_network_equals_its_plain_twin(shape, origin, cores):
    rng, context = np.random.default_rng(0), [0.3, -0.2, 0.5, 0.1]
    features, terms, (unit,) = (rng.random((n, *shape), np.float32) for n in (6, 5, 1))
    seen = elements.Elements(list(features), list(terms), unit, [], unit)
    with threads(cores):
        found = finish.weighted(seen, "stack-1", context, origin)
    weights, _ = plain_networks.stage_output(
        ARCHITECTURES["stack-1"], stored("stack-1"), context, 0, features, {}, origin
    )
    total = terms[0] + (weights * terms).sum(axis=0)
    expected = unit * (total + np.hypot(total, elements.KNEE)) / 2
    np.testing.assert_allclose(found, expected, atol=2e-4)
