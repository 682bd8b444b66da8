import numpy as np
import pytest

from napari_surelet.estimate.stars.finding import alike, find_stars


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
