import numpy as np
import pytest

import fields
import napari_surelet as sl
import simulated as sim
import uneven
from napari_surelet.errors import codes
from napari_surelet.evidence.field import ellipticity
from napari_surelet.numerics.arrays import central

SHAPE = (448, 448)
TILTED = uneven.star_field(SHAPE, uneven.tilt)[0]
POINTS = [(30, 30), (224, 224), (420, 420), (100, 350)]


def widths(psf, places=POINTS):
    return [np.mean(psf.at(place).fwhm) for place in places]


def lines(seed=0, shape=(512, 512)):
    return 6 * fields.filaments(shape, 90, seed)


@pytest.mark.parametrize("model", ["auto", "gaussian"])
def test_stars_give_the_local_width_by_their_images_or_their_spectra(model):
    found = sl.estimate_psf(TILTED, model)
    assert widths(found.psf) == pytest.approx(list(map(uneven.tilt, POINTS)), rel=0.08)
    assert found.reliable
    assert "psf-varies" in codes(found.channels[0].notes)


@pytest.mark.parametrize("varying", ["auto", True])
def test_an_even_field_keeps_one_psf(varying):
    found = sl.estimate_psf(uneven.star_field(SHAPE, lambda _: 3.5)[0], varying=varying)
    assert found.psf.at((0, 0)) is found.psf
    assert ("psf-even" in codes(found.channels[0].notes)) == (varying is True)


def test_it_can_be_turned_off():
    assert not isinstance(sl.estimate_psf(TILTED, varying=False).psf, sl.VaryingPSF)


def test_astigmatism_is_found_where_the_area_does_not_change():
    def fwhm(place):
        return 3.5 * np.exp(np.array([0.2, -0.2]) * (place[1] / 224 - 1))

    psf = sl.estimate_psf(uneven.star_field(SHAPE, fwhm)[0]).psf
    for place in POINTS:
        assert psf.at(place).fwhm == pytest.approx(fwhm(place).tolist(), rel=0.05)
    # At the left it is long in X, and at the right in Y.
    assert ellipticity(psf.at((224, 0)).kernel()) == pytest.approx(1 - np.exp(-0.4), abs=0.04)
    assert ellipticity(psf.at((224, 447)).kernel()) == pytest.approx(np.exp(-0.4) - 1, abs=0.04)


def test_coma_is_found_with_its_direction():
    def flare(place):
        return 3 * (np.array(place) / 224 - 1)

    psf = sl.estimate_psf(uneven.star_field(SHAPE, lambda _: 3.2, flare)[0]).psf
    for place in POINTS:
        truth = sl.Measured(uneven.star((0, 0), 3.2, flare(place)), background=0).kernel()
        found, truth = (central(np.pad(it, 8), (8, 8)) for it in (psf.at(place).kernel(), truth))
        assert np.linalg.norm(found - truth) < 0.08 * np.linalg.norm(truth)


def test_a_part_without_stars_borrows_from_its_neighbours():
    image = uneven.star_field(SHAPE, uneven.tilt, keep=lambda place: place[1] < 260)[0]
    edge, beyond = widths(sl.estimate_psf(image).psf, [(224, 250), (224, 447)])
    assert edge == pytest.approx(uneven.tilt((0, 250)), rel=0.04)
    assert edge <= beyond < 1.06 * edge


def test_a_region_gives_the_psf_in_the_places_of_the_whole_image():
    psf = sl.estimate_psf(TILTED, region=np.s_[100:, 130:]).psf
    assert widths(psf, POINTS[1:]) == pytest.approx(list(map(uneven.tilt, POINTS[1:])), rel=0.04)


def test_beads_give_a_varying_psf_for_another_image():
    beads = sl.psf_from_beads(TILTED)
    assert widths(beads) == pytest.approx(list(map(uneven.tilt, POINTS)), rel=0.04)
    other = uneven.star_field(SHAPE, uneven.tilt, seed=1)[0]
    assert sl.deconvolve(other, beads, lazy=True).psf == beads.varying
    mean = sl.deconvolve(other, beads, varying=False, lazy=True).psf
    assert mean.at((0, 0)) is mean
    np.testing.assert_array_equal(mean.kernel(), beads.kernel())


def test_even_beads_give_none():
    assert sl.psf_from_beads(uneven.star_field(SHAPE, lambda _: 3.5)[0]).varying is None


def test_a_field_that_is_in_focus_on_a_ring_is_followed_in_its_middle_too():
    def fwhm(place):
        return np.hypot(2.2, 2.2 * (np.sum((np.array(place) - 224) ** 2) / 150**2 - 1))

    psf = sl.estimate_psf(uneven.star_field(SHAPE, fwhm)[0], varying=True).psf
    for place in [(224, 224), (224, 374), (60, 60)]:
        assert psf.at(place).fwhm == pytest.approx([fwhm(place)] * 2, rel=0.1)


def test_stars_with_a_sharp_edge_are_given_no_wings():
    def star(offset, place):
        radius = np.hypot(uneven.DOWN - offset[0], uneven.ACROSS - offset[1])
        halo = np.clip(3 + 2 * place[1] / 448 - radius, 0, 1)
        return uneven.star(offset, 2) + halo / halo.sum()

    rng, light = np.random.default_rng(0), np.full(SHAPE, uneven.SKY)
    for place in uneven.star_field(SHAPE, lambda _: 2)[1]:
        uneven.stamp(light, place)[...] += 10 ** rng.uniform(4, 5) * star(
            place - np.rint(place), place
        )
    psf = sl.estimate_psf(fields.counted(light)).psf
    for place in POINTS:
        kernel = psf.at(place).kernel()
        radius = np.hypot(*(np.indices(kernel.shape).T - np.array(kernel.shape) // 2).T)
        assert kernel[radius > 4 + 2 * place[1] / 448].sum() < 0.015


def test_beads_in_a_gel_give_the_change_with_depth():
    rng, shape = np.random.default_rng(0), (72, 120, 120)
    places = np.mgrid[12:66:16, 14:110:23, 14:110:23].reshape(3, -1).T
    scene = np.zeros(shape)
    scene[tuple((places + rng.integers(-2, 3, places.shape)).T)] = 4e4
    share = np.linspace(0, 1, 72)[:, None, None]
    stack = fields.counted(20 + uneven.blurred(scene, share, (2.6, 2.4, 2.4), (4, 2.8, 2.8)))
    beads = sl.psf_from_beads(stack)
    for z in (12, 60):
        expected = np.add((2.6, 2.4, 2.4), np.multiply(z / 71, (1.4, 0.4, 0.4)))
        assert beads.at((z, 60, 60)).fwhm == pytest.approx(expected, rel=0.06)


def test_blur_sure_finds_the_change_in_a_scene_without_points():
    image = fields.counted(uneven.blurred(lines(), np.linspace(0, 1, 512), 3, 5.5))
    places = [(256, x) for x in (50, 256, 460)]
    # The lines are themselves 1.4 pixels wide.
    expected = [np.hypot(3 + 2.5 * x / 511, 1.4) for _, x in places]
    assert widths(sl.estimate_psf(image).psf, places) == pytest.approx(expected, rel=0.1)


@pytest.mark.parametrize("other", ["nuclei", "cloud", "nothing"])
def test_a_scene_that_changes_is_not_taken_for_a_psf_that_does(other):
    rng, ramp = np.random.default_rng(0), np.clip(np.linspace(-1.5, 2.5, 512), 0, 1)
    right = 60 if other == "nothing" else 3 * getattr(sim, other)(rng, (512, 512))
    image = fields.counted(uneven.at_width(lines() * (1 - ramp) + right * ramp, 3.5))
    assert not isinstance(sl.estimate_psf(image).psf, sl.VaryingPSF)


@pytest.mark.parametrize("body", [0, 150])
def test_the_change_with_depth_is_found_though_a_body_lies_at_one_end(body):
    scene = 20 * fields.filaments((96, 96, 96), 150)
    scene += body * (np.linalg.norm(np.indices(scene.shape).T - (78, 40, 50), axis=-1).T < 14)
    share = np.linspace(0, 1, 96)[:, None, None]
    stack = fields.counted(uneven.blurred(scene, share, (2.5, 2.2, 2.2), (6, 3, 3)))
    psf = sl.estimate_psf(stack, axes="ZYX").psf
    for z in (16, 80):
        assert psf.at((z, 0, 0)).fwhm[0] == pytest.approx(np.hypot(2.5 + z / 27, 1.4), rel=0.18)


def test_a_grid_that_is_soft_where_the_image_is_sharp_is_doubted():
    mirrored = sl.VaryingPSF([sl.Gaussian(5.5), sl.Gaussian(3)], [(0, 0), (0, 447)])
    with pytest.warns(sl.ReliabilityWarning, match="too wide.*check its positions"):
        sl.deconvolve(TILTED, mirrored, lazy=True)
