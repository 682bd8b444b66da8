import numpy as np
import pytest
from scipy import linalg, ndimage

from fields import blur, filtered, gaussian, noisy, rms
from napari_surelet import Gaussian, Measured, Noise
from napari_surelet.imaging.blur import Blur
from napari_surelet.imaging.borders import Padding
from napari_surelet.restore.inpainting import inpainted
from napari_surelet.restore.model import EXPONENT, ImageModel
from reference import Reference


def padding(place, shape):
    return Padding(shape, ((0, 0), (0, 0)), place, place, (0, 0))


@pytest.mark.parametrize("holes", [False, True])
@pytest.mark.parametrize("shape", [(36, 40), (37, 41)])
def test_the_fill_is_the_conditional_mean_under_the_prior(holes, shape):
    place, kernel = np.s_[8:28, 8:32], gaussian(1, 1) + 0.02 * np.diag(gaussian(1))
    scene = ndimage.gaussian_filter(np.random.default_rng(0).normal(0, 60, shape), 2, mode="wrap")
    window = noisy(blur(scene, kernel), 1)[place].astype(np.float32)
    if holes:
        window[5:9, 10:13] = np.nan
    reference = Reference(kernel, shape, [], 1, EXPONENT)
    innovation = 0.1 * reference.roughness / (abs(reference.h) ** 2 + 0.1 * reference.roughness)
    exact = np.full(shape, np.nan)
    exact[place] = window
    unknown = np.isnan(exact)
    pulses = np.eye(exact.size)[unknown.ravel()].reshape(-1, *shape)
    matrix = np.array([filtered(pulse, innovation)[unknown] for pulse in pulses])
    exact[unknown] = linalg.solve(matrix, -filtered(np.nan_to_num(exact), innovation)[unknown])

    fast = inpainted(
        window, padding(place, shape), ImageModel(Blur(Measured(kernel)), Noise(1), 0.1)
    )
    inverse = reference.inverse(0.1)
    assert rms(filtered(fast - exact, inverse)[place]) < 0.1
    np.testing.assert_array_equal(fast[~unknown], window[~np.isnan(window)])


@pytest.mark.parametrize("column", [36, 38, 39])
def test_the_flank_of_a_star_is_not_continued_below_the_sky(column):
    psf, scene = Gaussian((3.5, 3.5)), np.zeros((40, 60))
    scene[20, column] = 1e5
    window = noisy(blur(scene, psf.kernel()), 1)[:, :40].astype(np.float32)
    restrained = ImageModel(Blur(psf), Noise(1), 1e-3, restrained=True)
    filled = inpainted(window, padding(np.s_[28:68, 28:68], (96, 96)), restrained)
    assert filled.min() > -0.005 * window.max()
