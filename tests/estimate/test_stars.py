import numpy as np
import pytest
from scipy import ndimage

import simulated as sim
from napari_surelet.estimate import doubts
from napari_surelet.estimate.stars import alike, find_stars


def field(sources, shape=(100, 100)):
    """Gaussian sources, each (y, x, fwhm, peak), on a sloping sky."""
    y, x = np.indices(shape)
    image = 50 + 0.2 * x + np.random.default_rng(0).normal(size=shape)
    for cy, cx, fwhm, peak in sources:
        image += peak * 0.5 ** (4 * ((y - cy) ** 2 + (x - cx) ** 2) / fwhm**2)
    return image.astype(np.float32)


def test_a_star_is_measured_to_a_fraction_of_a_pixel():
    (star,) = find_stars(field([(40.3, 55.6, 3.4, 1000)]), (3, 3))
    assert star.position + star.offset == pytest.approx([40.3, 55.6], abs=0.02)
    assert star.fwhm == pytest.approx([3.4, 3.4], rel=0.01)


def test_pairs_hot_pixels_and_saturated_or_cut_stars_are_left_out():
    places = [(20, 20), (50, 20), (50, 27), (80, 50), (3, 60)]
    image = field([(y, x, 3, 1000) for y, x in places])
    image[80, 50], image[50, 75] = np.nan, 5000
    assert [star.position for star in find_stars(image, (3, 3))] == [(20, 20)]


def test_the_brightest_come_first():
    image = field([(20, 20, 3, 300), (50, 50, 3, 900), (80, 80, 3, 600)])
    assert [star.position for star in find_stars(image, (3, 3), most=2)] == [(50, 50), (80, 80)]


def test_galaxies_are_not_among_the_alike():
    widths = {(20, 20): 3, (20, 50): 3, (20, 80): 3, (70, 25): 4.2, (70, 75): 5}
    sources = find_stars(field([(*place, w, 1000) for place, w in widths.items()]), (3.5, 3.5))
    assert len(sources) == 5
    assert {star.position[0] for star in alike(sources)} == {20}


@pytest.mark.parametrize("blur", [sim.gaussian, sim.jinc, sim.moffat])
def test_stars_confirm_a_right_psf_of_any_family(blur):
    found = sim.estimate(sim.observed(sim.stars, blur(4), 40))
    assert found.reliable
    assert "point sources confirms" in found.notes[0]


def test_stars_overrule_a_spectrum_that_smoothing_has_spoilt():
    image = ndimage.gaussian_filter(sim.observed(sim.stars, sim.gaussian(4)), 1.5)
    found = sim.estimate(image)
    assert found.reliable
    assert "The PSF is the profile of" in found.notes[0]
    assert {doubts.doubt("no-floor"), doubts.doubt("correlated-noise")} & set(found.notes)
    assert found.psf.fwhm == pytest.approx([np.hypot(4, 1.5 * sim.FWHM_PER_SIGMA)] * 2, rel=0.04)


def test_alike_discs_are_not_taken_for_stars():
    rng = np.random.default_rng(0)
    discs = sim.blurred(sim.stars(rng, density=0.0004), 1.0 * (np.hypot(*sim.plane(4)) < 3.6))
    found = sim.estimate(sim.noisy(rng, sim.blurred(discs, sim.gaussian(2.5)), 35))
    assert not found.reliable
    assert max(found.psf.fwhm) < 4
