"""The compiled network against a plain twin, which reads the stored arrays in double precision."""

from importlib import resources

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import ndimage

import napari_surelet as sl
from fields import FWHM_PER_SIGMA, blur, filaments, filtered, noisy, otf, rms
from napari_surelet.networks import convolution, weights
from napari_surelet.numerics import fourier
from napari_surelet.restore.plane.guides import guides_of
from napari_surelet.restore.plane.method import LARGER, NETWORK
from napari_surelet.restore.plane.network import Network
from napari_surelet.restore.stack.method import NETWORK as STACK_NETWORK

NAMES = NETWORK, LARGER
LOPSIDED = sl.Gaussian((2.5, 4)).kernel()
LOPSIDED = sl.Measured(LOPSIDED + np.roll(LOPSIDED, (1, 2), (0, 1)) / 3, background=0)


def convolved(maps, kernel, spacing=1):
    shifts = {(i, j): ((1 - i) * spacing, (1 - j) * spacing) for i, j in np.ndindex(3, 3)}
    return sum(
        np.tensordot(kernel[..., i, j], np.roll(maps, by, (1, 2)), 1)
        for (i, j), by in shifts.items()
    )


def halved(maps, kernel):
    maps = np.pad(maps, [(0, 0), (0, maps.shape[1] % 2), (0, maps.shape[2] % 2)], "wrap")
    return sum(np.tensordot(kernel[..., i, j], maps[:, i::2, j::2], 1) for i, j in np.ndindex(2, 2))


def doubled(maps, kernel, shape):
    cells = np.einsum("ocij,cyx->oyixj", kernel, maps)
    return cells.reshape(len(kernel), 2 * maps.shape[1], -1)[:, : shape[0], : shape[1]]


def smoothed(image, widths):
    return ndimage.gaussian_filter(image, widths / FWHM_PER_SIGMA, mode="wrap", truncate=4)


def u_net(arrays, stage, code, features, memory):
    def layer(name, operation, maps, *more):
        film = arrays[f"{name}_film"][stage]
        (gain, bias), (twin_gain, twin_bias) = (code @ film[:, :-1].T + film[:, -1]).reshape(
            2, 2, -1
        )
        if name == "leave":
            gain, bias = (gain + twin_gain) / 2, (bias + twin_bias) / 2
        else:
            gain, bias = np.append(gain, twin_gain), np.append(bias, twin_bias)
        result = operation(maps, arrays[name][stage], *more)
        return result * (1 + gain[:, None, None]) + bias[:, None, None]

    fine = memory + layer("enter", halved, features).clip(0)
    fine = fine + layer("before", convolved, fine).clip(0)
    coarse = layer("down", halved, fine).clip(0)
    coarse = coarse + layer("second", convolved, layer("first", convolved, coarse).clip(0), 2)
    fine = fine + layer("up", doubled, coarse, fine.shape[1:])
    fine = fine + layer("after", convolved, fine).clip(0)
    return layer("leave", doubled, fine, features.shape[1:]), fine / 2


def twin(name, data, paper, guides, psf):
    arrays, widths = weights.stored(name), np.array(psf.fwhm)
    scale = widths.clip(2, 8)

    def wieners(shape):
        response, cycles = otf(psf.kernel(), shape), np.ix_(*map(np.fft.fftfreq, shape))
        bends = sum(
            (2 / np.pi * s * np.sin(np.pi * f)) ** 2 for s, f in zip(scale, cycles, strict=True)
        )
        return [
            response.conj() / (abs(response) ** 2 + 1.02 * it * bends) for it in (0.1, 6e-3, 3e-4)
        ]

    gains = np.array([rms(abs(each)) for each in wieners((192, 192))])
    pair, rest = 2 * np.log(widths / 3.5), [*np.log(gains) - (-0.5, 0.5, 1.5), 0, 0, 1]
    code = np.tanh(np.array([[*pair, *rest], [*pair[::-1], *rest]]) @ arrays["encoder"].T)
    units = np.array([*2 * gains, *[0.5] * 4])[:, None, None] * guides.noise
    scene, memory = filtered(data, wieners(data.shape)[0]), 0
    for stage in range(len(arrays["enter"])):
        residual = data - blur(scene, psf.kernel())
        others = (
            smoothed(scene, 0.6 * scale),
            smoothed(scene, 1.6 * scale),
            guides.background,
            paper,
        )
        elements = np.array(
            [*(filtered(residual, it) for it in wieners(data.shape)), *(others - scene)]
        )
        features = [
            *elements / units / (1 + abs(elements / units)) ** 0.75,
            *3 * elements / (3 * guides.signal + abs(elements)),
            *(guides.clarity, guides.missing),
        ]
        (*shares, offset, lift, drop), memory = u_net(
            arrays, stage, code, np.array(features), memory
        )
        shares[-1] = (shares[-1] + 0.1).clip(0)
        scene = scene + np.sum(shares * elements, 0) + offset * (guides.noise + guides.signal / 10)
        floor = guides.background + (lift - 1) * guides.noise
        floor -= drop * (4 * abs(drop) + 0.2) * guides.signal
        scene = (scene + floor + np.hypot(scene - floor, guides.noise / 4)) / 2
    return scene


def restored(network, data, origin=None):
    data = data.astype(np.float32)
    guides = guides_of(data, None, np.zeros_like(data), sl.Noise(1), network.scale)
    spectrum = fourier.forward(data)
    return network.restored(spectrum, data, guides, origin or (0,) * data.ndim), guides


@pytest.mark.parametrize("name", NAMES)
@pytest.mark.parametrize("shape", [(48, 72), (37, 139), (3, 6)])
def test_the_compiled_network_equals_its_plain_twin(name, shape):
    data = noisy(blur(filaments(shape), LOPSIDED.kernel()), 1)
    scene, guides = restored(Network(name, LOPSIDED), data)
    expected = twin(name, data, data, guides, LOPSIDED)
    np.testing.assert_allclose(scene, expected, atol=2e-3 * expected.max())


@settings(max_examples=15)
@given(st.integers(1, 9), st.integers(1, 70), st.sampled_from([1, 2]), st.integers(0, 99))
def test_a_layer_is_a_periodic_convolution_at_any_size(height, width, spacing, seed):
    rng = np.random.default_rng(seed)
    maps, kernel, bias = (rng.normal(size=it) for it in ((32, height, width), (32, 32, 3, 3), 32))
    kernel, (source, out) = kernel / 10, np.zeros((2, height, width, 32), np.float32)
    source[:], packed = np.moveaxis(maps, 0, -1), convolution.packed_taps(kernel, bias)
    convolution.convolve(source, width, packed, spacing, convolution.RECTIFIED, out + 1, out)
    expected = (convolved(maps, kernel, spacing) + bias[:, None, None]).clip(0) + 1
    np.testing.assert_allclose(np.moveaxis(out, -1, 0), expected, atol=1e-4)


@pytest.mark.parametrize("name", NAMES)
def test_the_network_commutes_with_transposition(name):
    data, turned = noisy(blur(filaments((40, 52)), LOPSIDED.kernel()), 1), LOPSIDED.kernel().T
    scene = restored(Network(name, LOPSIDED), data)[0]
    other = restored(Network(name, sl.Measured.from_kernel(turned)), data.T.copy())[0]
    np.testing.assert_allclose(other.T, scene, atol=0.01)


@pytest.mark.parametrize("shape", [(40, 52), (120,)])
def test_the_lattice_is_tied_to_the_image_and_not_to_the_tile(shape):
    psf, axes = sl.Gaussian(3).resolve(len(shape), None), tuple(range(len(shape)))
    network, data = Network(NAMES[0], psf), noisy(blur(filaments(shape), psf.kernel()), 1)
    origin = (5, -2)[: len(shape)]
    moved = restored(network, np.roll(data, np.negative(origin), axes), origin)[0]
    np.testing.assert_allclose(np.roll(moved, origin, axes), restored(network, data)[0], atol=0.01)


def test_the_weights_are_plain_arrays_of_under_3_mb_in_all():
    files = list((resources.files("napari_surelet.restore.plane") / "networks").iterdir())
    names = [*NAMES, STACK_NETWORK]
    assert sorted(file.name for file in files) == sorted(f"{name}.npz" for name in names)
    assert sum(len(file.read_bytes()) for file in files) < 3e6
    assert all(np.isfinite(each).all() for name in names for each in weights.stored(name).values())
