"""The compiled parts of the stack's restoration against plain twins."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import ndimage

import napari_surelet as sl
import plain_networks
from napari_surelet.networks.catalog import ARCHITECTURES, stored
from napari_surelet.numerics.threads import threads
from napari_surelet.restore.filters import Blur
from napari_surelet.restore.stack import elements, network, smoothing
from napari_surelet.restore.stack.blur import StackBlur

shapes = st.tuples(*[st.integers(1, 11)] * 3)


@given(shapes, st.tuples(*[st.sampled_from([3, 5, 9])] * 3), st.tuples(*[st.booleans()] * 3))
def test_the_blur_is_a_convolution_and_has_its_adjoint(window, sides, wraps):
    rng = np.random.default_rng(0)
    kernel = rng.random(sides)
    kernel /= kernel.sum()
    blur = StackBlur(Blur(sl.Measured.from_kernel(kernel), 1), window, wraps)
    scene, image = (rng.random(shape, np.float32) for shape in (blur.shape, window))
    planes = np.pad(scene[blur.owners], [(0, 0), (9, 9), (9, 9)], "wrap")
    expected = ndimage.convolve(planes.astype(float), kernel)[blur.reach :, 9:, 9:]
    np.testing.assert_allclose(blur.blurred(scene), expected[*map(slice, window)], atol=1e-5)
    assert np.vdot(scene, blur.adjoint(image)) == pytest.approx(
        np.vdot(blur.blurred(scene), image), rel=1e-4
    )


def test_five_planes_do_not_pay_for_a_deep_kernel():
    psf = sl.Widefield(fwhm=(2, 2, 2), reach=16)
    assert StackBlur(Blur(psf, 1), (5, 40, 40), (False,) * 3).shape[0] == 5 + 2 * 3


@given(shapes, st.booleans(), st.floats(0.01, 100))
def test_smoothing_keeps_the_flux_and_stays_within_the_range(shape, wraps, photon):
    light = np.random.default_rng(0).exponential(size=shape).astype(np.float32) ** 3
    smoothing.smooth(light, np.ones(3, np.float32), photon, wraps, out := np.empty_like(light))
    assert out.sum() == pytest.approx(light.sum(), rel=1e-5)
    assert light.min() * 0.9999 <= out.min() <= out.max() <= light.max() * 1.0001


def test_faint_ripples_diffuse_as_the_heat_equation_says():
    ripple = np.cos(2 * np.pi * np.arange(16) / 8) * np.ones((4, 6, 1))
    light = (100 + 0.1 * ripple).astype(np.float32)
    smoothing.smooth(light, np.ones(3, np.float32), 1, False, out := np.empty_like(light))
    kept = 1 - smoothing.RATE * 4 * np.sin(np.pi / 8) ** 2
    np.testing.assert_allclose(out - 100, 0.1 * kept * ripple, atol=5e-5)


@settings(max_examples=6)
@given(shapes, st.tuples(*[st.integers(-9, 9)] * 3), st.integers(1, 3))
def test_the_network_equals_its_plain_twin(shape, origin, cores):
    rng, context = np.random.default_rng(0), [0.3, -0.2, 0.5, 0.1]
    features, terms, (unit,) = (rng.random((n, *shape), np.float32) for n in (6, 5, 1))
    seen = elements.Elements(list(features), list(terms), unit, [], unit)
    with threads(cores):
        found = network.weighted(seen, "stack-1", context, origin)
    weights, _ = plain_networks.stage_output(
        ARCHITECTURES["stack-1"], stored("stack-1"), context, 0, features, {}, origin
    )
    total = terms[0] + (weights * terms).sum(axis=0)
    expected = unit * (total + np.hypot(total, elements.KNEE)) / 2
    np.testing.assert_allclose(found, expected, atol=2e-4)
