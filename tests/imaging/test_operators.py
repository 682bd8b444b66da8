"""Each operator against a plain twin, and each adjoint by the dot product."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage

import napari_surelet as sl
from fields import assert_adjoint, blur
from napari_surelet.imaging import operators as op
from napari_surelet.imaging.blur import Blur
from napari_surelet.imaging.stack import StackBlur, gaps
from napari_surelet.numerics import separable
from napari_surelet.numerics.devices import CPU
from napari_surelet.restore.tile import NormalizedTile
from strict_device import STRICT

shapes = st.lists(st.sampled_from([1, 2, 3, 5, 9, 31, 64, 70]), min_size=1, max_size=3).map(tuple)


def blur_by(kernel):
    return Blur(sl.Measured.from_kernel(kernel / kernel.sum()))


@given(shapes, st.booleans())
def test_a_blur_is_the_periodic_convolution(shape, is_separable):
    rng, kernel = np.random.default_rng(0), np.ones(())
    for size in shape:
        taps = [0.1, 0.3, 0.2, 1, 0.2, 0.05, 0.02][size % 3 : 7 - size % 3]
        kernel = np.multiply.outer(kernel, taps)
    if is_separable:
        assert separable.factors(kernel / kernel.sum()) is not None
    else:
        kernel *= rng.uniform(0.5, 1, kernel.shape)
    scene = rng.normal(size=shape).astype(np.float32)
    np.testing.assert_allclose(blur_by(kernel).forward(scene), blur(scene, kernel), atol=1e-5)
    assert_adjoint(blur_by(kernel), shape)


@given(st.integers(0, 99))
def test_blur_borders_and_missing_pixels_compose_to_a_masked_convolution(seed):
    rng, shape, window = np.random.default_rng(seed), (21, 26), np.s_[3:18, 5:20]
    kernel, known = rng.random((5, 7)), rng.random((15, 15)) < 0.8
    imaging = op.compose(op.weighting(known), op.crop(window, shape), blur_by(kernel))
    scene = rng.normal(size=shape).astype(np.float32)
    expected = known * ndimage.convolve(scene, kernel / kernel.sum(), mode="constant")[window]
    np.testing.assert_allclose(imaging.forward(scene), expected, atol=1e-5)
    assert_adjoint(imaging, shape)


@given(shapes)
def test_every_operator_and_every_combination_has_its_adjoint(shape):
    rng = np.random.default_rng(0)
    otf, spectrum = blur_by(rng.random((3,) * len(shape))).otf(shape), op.transform(shape)
    weights, filtering = op.weighting(rng.random(shape, np.float32)), op.filtering(otf)
    for operator in (
        weights,
        filtering,
        op.crop(rng.random(shape) < 0.5, shape),
        op.transpose(filtering),
        op.add([filtering, op.compose(filtering, weights)]),
        op.compose(op.transpose(spectrum), op.weighting(otf), spectrum),
    ):
        assert_adjoint(operator, shape)


def stack_blur(psf_blur, window, wraps=(False,) * 3, device=CPU):
    tile = NormalizedTile.whole(np.zeros(window), gaps=tuple(np.where(wraps, 0, gaps(psf_blur))))
    return StackBlur(psf_blur, tile.padding, device)


@pytest.mark.parametrize("device", [CPU, STRICT])
@given(
    st.tuples(*[st.integers(1, 11)] * 3),
    st.tuples(*[st.sampled_from([3, 5, 9])] * 3),
    st.tuples(*[st.booleans()] * 3),
)
def test_a_stacks_blur_is_the_convolution_of_its_planes_and_slabs(device, window, sides, wraps):
    rng = np.random.default_rng(0)
    kernel = rng.random(sides)
    own = stack_blur(blur_by(kernel), window, wraps, device)
    layout = own.layout
    imaging = op.Linear(
        *(lambda it, run=run: device.get(run(device.put(it))) for run in (own.forward, own.adjoint))
    )
    scene = rng.random(layout.shape, np.float32)
    planes = np.pad(scene[layout.owners], [(0, 0), (9, 9), (9, 9)], "wrap")
    expected = ndimage.convolve(planes.astype(float), kernel / kernel.sum())[layout.reach :, 9:, 9:]
    np.testing.assert_allclose(imaging.forward(scene), expected[*map(slice, window)], atol=1e-5)
    assert_adjoint(imaging, layout.shape)


def test_five_planes_do_not_pay_for_a_deep_kernel():
    psf = sl.Widefield(fwhm=(2, 2, 2), reach=16)
    assert stack_blur(Blur(psf), (5, 40, 40)).layout.shape[0] == 5 + 2 * 3
