import itertools

import numpy as np
import pytest
from scipy import ndimage

import napari_surelet as sl
from fields import assert_adjoint
from napari_surelet.imaging.blur import Blur
from napari_surelet.imaging.stack import StackBlur, gaps
from napari_surelet.imaging.varying import Modes
from napari_surelet.restore.tile import NormalizedTile

WINDOW, ORIGIN = (24, 30, 28), (5, 40, 20)
DEPTH = [(z, 0, 0) for z in (0, 20, 40)]
EVERYWHERE = list(itertools.product((0, 40), (30, 80), (0, 60)))
each_grid = pytest.mark.parametrize("places", [DEPTH, EVERYWHERE])


def blur_of(places):
    models = [sl.Gaussian((2.5 + z / 25, 2.2 + y / 200, 2.2 + x / 100)) for z, y, x in places]
    psf = sl.VaryingPSF(models, places)
    padding = NormalizedTile.whole(np.zeros(WINDOW), gaps=gaps(Blur(psf))).padding
    return psf, StackBlur(Blur(psf), padding.moved(ORIGIN))


@each_grid
@pytest.mark.parametrize("point", [(10, 8, 20), (14, 22, 7)])
def test_a_point_is_blurred_by_the_psf_of_its_place_in_the_image(places, point):
    psf, blur = blur_of(places)
    scene = np.zeros(blur.layout.shape, np.float32)
    scene[blur.layout.view][point] = 1
    image, kernel = blur.forward(scene), psf.at(np.add(point, ORIGIN)).kernel()
    found = image[
        tuple(
            slice(at - n // 2, at + n // 2 + 1) for at, n in zip(point, kernel.shape, strict=True)
        )
    ]
    assert np.linalg.norm(found - kernel) < 0.04 * np.linalg.norm(kernel)
    assert image.sum() == pytest.approx(1, abs=1e-4)


@each_grid
def test_a_stacks_varying_blur_has_its_adjoint(places):
    _, blur = blur_of(places)
    assert_adjoint(blur, blur.layout.shape)


@pytest.mark.parametrize("point", [(12, 14), (27, 45)])
def test_in_a_plane_each_point_gets_exactly_its_local_psf(point):
    places = list(itertools.product((0, 100), (0, 90)))
    psf = sl.VaryingPSF([sl.Gaussian((3 + y / 80, 3 + x / 60)) for y, x in places], places)
    padding = NormalizedTile.whole(np.zeros((40, 60)), gaps=(16, 16)).padding.moved((30, 10))
    blur = Modes.at_nodes(psf, psf.nodes).periodic(padding, lambda otf: otf)
    scene = np.zeros(padding.shape, np.float32)
    scene[point] = 1
    expected = ndimage.convolve(scene, psf.at(np.add(point, (30, 10))).kernel(), mode="wrap")
    np.testing.assert_allclose(blur.forward(scene), expected, atol=1e-6)
    assert_adjoint(blur, padding.shape)
