import numpy as np
import pytest
from scipy import optimize

import fields
import napari_surelet as sl
import uneven
from napari_surelet import evidence
from napari_surelet.evidence.gain import gains_of
from napari_surelet.restore import METHODS

SIGMA, NOISE = 1.7, 4.0
PSF = sl.Gaussian(SIGMA * fields.FWHM_PER_SIGMA)


def gain(image, psf=PSF, **options):
    return gains_of(image, sl.deconvolve(image, psf, lazy=True, **options), lambda *_: None)[0]


def texture(deviation):
    """White and normal, so that no method can know more of it than the Wiener filter does."""
    scene = fields.noisy(np.zeros((320, 320)), deviation, 5)
    return fields.noisy(fields.blur(scene, fields.gaussian(SIGMA, SIGMA)), NOISE)


def limit(deviation):
    """The period at which halves of twice the noise variance correlate by 1/7."""

    def excess(omega):
        signal = deviation**2 * np.exp(-((SIGMA * omega) ** 2))
        return signal / (signal + 2 * NOISE**2) - 1 / 7

    return 2 * np.pi / optimize.brentq(excess, 0.01, np.pi)


@pytest.mark.filterwarnings("ignore::napari_surelet.ReliabilityWarning")
@pytest.mark.parametrize("method", METHODS)
def test_noise_alone_has_no_resolution(method):
    assert gain(fields.noisy(np.zeros((200, 200)), NOISE), method=method) is None


@pytest.mark.parametrize("method", ["adaptive", "multi-wiener", "wiener"])
@pytest.mark.parametrize("deviation", [30, 500])
def test_rings_find_a_known_blur_and_credit_nothing_that_cannot_be_known(method, deviation):
    found = gain(texture(deviation), method=method, noise=sl.Noise(NOISE))
    assert found.before[0] == pytest.approx(limit(deviation), rel=0.05)
    assert found.after[0] > 0.97 * found.before[0]


def test_rings_credit_lines_that_the_method_draws_out_of_the_noise():
    found = gain(fields.counted(uneven.at_width(20 * fields.filaments((320, 320), 25), PSF.fwhm)))
    assert not found.stars
    assert found.after[0] < 0.97 * found.before[0]


def test_stars_give_their_widths_before_and_after():
    found = gain(uneven.star_field((224, 224), lambda _: (4, 5))[0], "auto", resolution=2.6)
    assert found.before == pytest.approx((4, 5), rel=0.03)
    assert found.after == pytest.approx((2.6, 2.6), rel=0.12)


def test_the_report_has_the_gain_and_the_map_of_a_varying_psf():
    image = uneven.star_field((224, 448), uneven.tilt)[0]
    result = sl.deconvolve(image)
    page = evidence.report(image, result)
    assert "point sources)</td>" in page
    assert 'alt="Field"' in page
    assert "interpolated in a grid of 1 ×" in page
    (picture,) = evidence.figures(evidence.examine(image, result))["Field"].axes[0].images
    assert picture.get_array()[30, [0, -1]].tolist() == pytest.approx([3, 4.5], rel=0.05)


def test_a_change_with_depth_is_drawn_as_curves():
    grid = sl.VaryingPSF([sl.Gaussian((it, 2, 2)) for it in (2, 2.5)], [(0, 0, 0), (15, 0, 0)])
    stack = fields.counted(uneven.at_width(10 * fields.filaments((16, 48, 48)), (2.5, 2, 2)))
    found = evidence.examine(stack, sl.deconvolve(stack, grid, axes="ZYX", lazy=True))
    (axes,) = evidence.figures(found)["Field"].axes
    assert axes.lines[0].get_xydata().tolist() == [[0, 2], [15, 2.5]]
