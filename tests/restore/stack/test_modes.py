import itertools

import numpy as np
import pytest

import napari_surelet as sl
from napari_surelet.restore.filters import Blur
from napari_surelet.restore.stack.blur import StackBlur

WINDOW, ORIGIN = (24, 30, 28), (5, 40, 20)
DEPTH = [(z, 0, 0) for z in (0, 20, 40)]
EVERYWHERE = list(itertools.product((0, 40), (30, 80), (0, 60)))
each_grid = pytest.mark.parametrize("places", [DEPTH, EVERYWHERE])


def blur_of(places):
    models = [sl.Gaussian((2.5 + z / 25, 2.2 + y / 200, 2.2 + x / 100)) for z, y, x in places]
    psf = sl.VaryingPSF(models, places)
    return psf, StackBlur(Blur(psf, 1), WINDOW, (False,) * 3, ORIGIN)


@each_grid
@pytest.mark.parametrize("point", [(10, 8, 20), (14, 22, 7)])
def test_a_point_is_blurred_by_the_psf_of_its_place_in_the_image(places, point):
    psf, blur = blur_of(places)
    scene = np.zeros(blur.shape, np.float32)
    scene[blur.view][point] = 1
    image, kernel = blur.blurred(scene), psf.at(np.add(point, ORIGIN)).kernel()
    found = image[
        tuple(
            slice(at - n // 2, at + n // 2 + 1) for at, n in zip(point, kernel.shape, strict=True)
        )
    ]
    assert np.linalg.norm(found - kernel) < 0.04 * np.linalg.norm(kernel)
    assert image.sum() == pytest.approx(1, abs=1e-4)


@each_grid
def test_the_adjoint_is_the_transpose(places):
    _, blur = blur_of(places)
    rng = np.random.default_rng(0)
    scene, image = (rng.normal(size=it).astype(np.float32) for it in (blur.shape, WINDOW))
    assert np.vdot(blur.blurred(scene), image) == pytest.approx(
        np.vdot(scene, blur.adjoint(image)), abs=1e-3
    )
