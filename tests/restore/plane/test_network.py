"""The compiled network against a plain twin, which reads the stored arrays in double precision."""

import numpy as np
import pytest
from scipy import ndimage

import napari_surelet as sl
import plain_networks
from fields import FWHM_PER_SIGMA, blur, filaments, filtered, noisy, otf, rms
from napari_surelet.networks.catalog import ARCHITECTURES, stored
from napari_surelet.numerics import fourier
from napari_surelet.restore.plane.guides import guides_of
from napari_surelet.restore.plane.method import LARGER, NETWORK
from napari_surelet.restore.plane.network import Network

NAMES = NETWORK, LARGER
LOPSIDED = sl.Gaussian((2.5, 4)).kernel()
LOPSIDED = sl.Measured(LOPSIDED + np.roll(LOPSIDED, (1, 2), (0, 1)) / 3, background=0)


def smoothed(image, widths):
    return ndimage.gaussian_filter(image, widths / FWHM_PER_SIGMA, mode="wrap", truncate=4)


def twin(name, data, paper, guides, psf):
    architecture, widths = ARCHITECTURES[name], np.array(psf.fwhm)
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
    context = [*2 * np.log(widths / 3.5), *np.log(gains) - (-0.5, 0.5, 1.5), 0, 0]
    units = np.array([*2 * gains, *[0.5] * 4])[:, None, None] * guides.noise
    scene, maps = filtered(data, wieners(data.shape)[0]), {}
    for stage in range(architecture.stages):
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
        (*shares, offset, lift, drop), maps = plain_networks.stage_output(
            architecture, stored(name), context, stage, np.array(features), maps, (0, 0)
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
