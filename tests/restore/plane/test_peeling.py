"""The brightest stars and limbs come out plain, on a clean sky."""

import numpy as np
import pytest
from scipy import ndimage

import napari_surelet as sl
from fields import blur, counted
from napari_surelet.restore.plane.peeling import subtraction

pytestmark = pytest.mark.filterwarnings("ignore::napari_surelet.ReliabilityWarning")
SIDE, FWHM, SKY, SIGMA, FULL = 128, 3.4, 100.0, 10.0, 30_000
NOISE = sl.Noise(SIGMA, 1, SKY)
Y, X = np.indices((SIDE, SIDE))


def star(y, x, flux, beta=3.0):
    alpha = FWHM / 2 / np.sqrt(2 ** (1 / beta) - 1)
    squares = ((Y - y) ** 2 + (X - x) ** 2) / alpha**2
    return flux * (beta - 1) / (np.pi * alpha**2) * (1 + squares) ** -beta


def restored(light, psf=None, **options):
    image = np.minimum(counted(SKY + light), options.get("saturation", np.inf))
    return sl.deconvolve(image, psf or sl.Moffat(FWHM), noise=NOISE, **options).image - SKY


def bled(light):
    """The charge above a full well spills up and down its column."""
    light = light.copy()
    for x in np.flatnonzero(light.max(axis=0) > FULL):
        column, total = light[:, x], light[:, x].sum()
        for y in np.argsort(abs(np.arange(SIDE) - column.argmax()), kind="stable"):
            column[y] = FULL if total - np.minimum(column, FULL).sum() > 0 else column[y]
        np.minimum(column, FULL, out=column)
    return light


@pytest.mark.parametrize("beta", [2.6, 3, 3.3])
@pytest.mark.parametrize("place", [(60.3, 64.8), (2.4, 70.2)])
def test_a_star_of_50_000_sigmas_has_a_flat_sky_its_flux_and_its_place(place, beta):
    image = restored(star(*place, 1e7, beta))
    near = np.hypot(Y - place[0], X - place[1]) < 6
    assert -SIGMA < image[~near].min() < image[~near].max() < 4 * SIGMA
    assert image[near].sum() == pytest.approx(1e7, rel=0.02)
    assert ndimage.center_of_mass(image * near) == pytest.approx(place, abs=0.05)


def test_a_neighbour_in_its_glare_keeps_its_flux():
    image = restored(star(60, 60, 5e6) + star(60, 71, 2e4))
    assert image[56:65, 68:76].sum() == pytest.approx(2e4, rel=0.1)


@pytest.mark.parametrize(
    ("distance", "ratio", "full"),
    [(7, 1, np.inf), (7, 0.1, np.inf), (12, 0.02, np.inf), (10, 0.1, FULL), (12, 1, FULL)],
)
def test_neighbours_come_out_as_two_plain_stars(distance, ratio, full):
    places = np.array([(60.2, 58.3), (60.2 + 0.6 * distance, 58.3 + 0.8 * distance)])
    fluxes, options = (5e6, 5e6 * ratio), {"saturation": full} if full == FULL else {}
    image = restored(sum(map(star, *places.T, fluxes)), **options)
    radii = np.array([np.hypot(Y - y, X - x) for y, x in places])
    assert abs(image[radii.min(axis=0) > 5]).max() < 3 * SIGMA
    assert [image[it < 3.5].sum() for it in radii] == pytest.approx(fluxes, rel=0.05)


@pytest.mark.parametrize(("distance", "ratio"), [(5, 0.1), (6.5, 0.03), (8, 0.01)])
def test_a_companion_without_a_peak_of_its_own_stays_and_draws_no_halo(distance, ratio):
    image = restored(star(60, 58, 5e6) + star(60, 58 + distance, 5e6 * ratio))
    radii = np.hypot(Y - 60, X - 58), np.hypot(Y - 60, X - 58 - distance)
    assert abs(image[np.minimum(*radii) > 5]).max() < 5 * SIGMA
    assert image[radii[1] < 2.5].sum() == pytest.approx(5e6 * ratio, rel=0.3)


def test_the_correction_of_a_sharp_stars_wings_leaves_its_core_alone():
    radius = np.hypot(Y - 64, X - 64)
    model = 1e4 * 0.5 ** ((2 * radius / 2.2) ** 2) + 200 * np.exp(-radius / 2)
    halo = subtraction._halo(-0.4 * model * (model < 300), model, 1.0)
    assert halo[64, 64] == pytest.approx(0, abs=0.02 * model.max())
    assert halo[64, 71] == pytest.approx(-0.4 * model[64, 71], rel=0.1)


def test_a_star_that_has_bled_gets_no_moat_under_a_psf_with_too_much_in_its_wings():
    light = bled(star(60.2, 64.4, 6e6, beta=5))
    image = restored(light, saturation=FULL)
    assert image.min() > -5 * SIGMA
    assert image.sum() > 0.97 * light.sum()


def test_a_nebula_goes_on_under_a_saturated_star():
    nebula = 400 * np.exp(-((Y - 70) ** 2 + (X - 60) ** 2) / 400)
    light = blur(nebula, sl.Moffat(FWHM).kernel()) + star(64, 64, 5e6)
    ring = abs(np.hypot(Y - 64, X - 64) - 7) < 2
    assert restored(light, saturation=FULL)[ring].mean() > nebula[ring].mean() / 2


@pytest.mark.parametrize("length", [9, 13, 22])
def test_a_bright_rod_does_not_become_a_row_of_stars(length):
    light = sum(star(60, 64 + along, 1e5) for along in np.arange(-length / 2, length / 2, 0.25))
    profile = restored(light)[56:65].sum(axis=0)[abs(X[0] - 64) < length / 2 - 2]
    np.testing.assert_allclose(profile, 4e5, rtol=0.15)


@pytest.mark.parametrize("spill", [np.asarray, bled])
def test_a_saturated_star_is_one_plain_star(spill):
    image = restored(spill(star(60.2, 64.4, 6e6)), saturation=FULL)
    near = np.hypot(Y - 60.2, X - 64.4) < 5
    assert abs(image[~near]).max() < 2.5 * SIGMA
    assert image[near].sum() == pytest.approx(6e6, rel=0.1)
    assert np.unravel_index(image.argmax(), image.shape) == (60, 64)


@pytest.mark.parametrize(
    "psf", [sl.Gaussian((FWHM,) * 2), sl.Moffat(FWHM), sl.Jinc(FWHM)], ids=type
)
@pytest.mark.parametrize("radius", [6, 12])
def test_a_saturated_body_does_not_become_a_star(psf, radius):
    body = 2 * FULL * (np.hypot(Y - 64, X - 64) < radius)
    image = restored(blur(body, psf.kernel()), psf, saturation=FULL)
    assert image[body > 0].mean() > 0.6 * body.max()
    assert image.max() < 2.5 * body.max()


@pytest.mark.parametrize("psf", [sl.Gaussian((FWHM,) * 2), sl.Moffat(FWHM)], ids=type)
@pytest.mark.parametrize("radius", [2, 3, 4])
def test_a_small_body_that_just_saturates_keeps_its_flux(psf, radius):
    light = blur(np.clip(radius + 0.5 - np.hypot(Y - 64, X - 64), 0, 1), psf.kernel())
    light *= 1.1 * FULL / light.max()
    assert restored(light, psf, saturation=FULL).sum() == pytest.approx(light.sum(), rel=0.05)


@pytest.mark.parametrize("seed", range(3))
def test_a_field_of_saturated_bodies_gains_no_stars(seed):
    noise = np.random.default_rng(seed).normal(size=(SIDE, SIDE))
    bodies = 1.5 * FULL * (ndimage.gaussian_filter(noise, 3) > 0.12)
    image = restored(blur(bodies, sl.Moffat(FWHM).kernel()), saturation=FULL)
    assert image.max() < 2 * bodies.max()
    assert image.sum() == pytest.approx(bodies.sum(), rel=0.05)


def test_a_galaxy_keeps_the_light_around_a_bright_nucleus():
    radius = np.hypot(Y - 64, X - 64)
    host = 3000 * np.exp(-radius / 9)
    image = restored(blur(host, sl.Moffat(FWHM).kernel()) + star(64, 64, 1.5e6))
    rings = (ndimage.mean(it, radius.round().astype(int), range(4, 15)) for it in (image, host))
    np.testing.assert_allclose(*rings, rtol=0.15)


def test_a_bright_bead_that_is_larger_than_a_star_may_be_keeps_its_width():
    variances = np.square(np.array([1.8, 2.2, 1.5]) / 2.35482)
    seen, shown = (variances[0] + it for it in variances[1:])
    light = 2e6 * np.exp(-((Y - 60) ** 2 + (X - 64) ** 2) / (2 * seen)) / (2 * np.pi * seen)
    peak = restored(light, sl.Gaussian(2.2), resolution=1.5).max()
    assert peak == pytest.approx(2e6 / (2 * np.pi * shown), rel=0.06)


def test_tiles_agree_on_a_star_where_they_meet():
    light = star(63.6, 64.2, 3e6)
    difference = restored(light, tile_shape=64) - restored(light)
    assert abs(difference).max() < 1e-3 * light.max()
    assert abs(difference[np.hypot(Y - 64, X - 64) > 5]).max() < 0.5 * SIGMA


def test_a_limb_gets_no_dark_patches():
    radius, psf = np.hypot(Y - 64, X - 64), sl.Jinc(4.6)
    image = restored(blur(2e4 * np.clip(28 - radius, 0, 1), psf.kernel()), psf)
    assert image.min() > -0.004 * 2e4


@pytest.mark.parametrize("seed", range(3))
def test_saturated_walls_of_cells_do_not_become_stars(seed):
    rng, psf = np.random.default_rng(seed), sl.Gaussian((1.5, 1.5))
    nearest = np.sort([np.hypot(Y - y, X - x) for y, x in rng.uniform(0, SIDE, (40, 2))], axis=0)
    walls = 3000 * (nearest[1] - nearest[0] < 2) * rng.gamma(4, 0.25, (SIDE, SIDE))
    image = restored(blur(walls, psf.kernel()), psf, saturation=3500)
    assert image.max() < walls.max()
