"""The default adds nothing and removes nothing, also in scenes unlike those it was trained on."""

import numpy as np
import pytest
import skimage
from scipy import ndimage

import napari_surelet as sl
from fields import FWHM_PER_SIGMA, blur, counted, gaussian, noisy, rms
from napari_surelet.recipe.channel import recipe_of
from simulated import moffat

SIDE, FWHM, SKY = 160, 3.6, 150.0
KERNEL = moffat(FWHM, 3.5)
Y, X = np.indices((SIDE, SIDE))
DOUBTS = pytest.mark.parametrize("told", [FWHM, 1.07 * FWHM], ids=["true", "too wide"])


def restored(observed, told=FWHM, **options):
    return sl.deconvolve(observed, sl.Moffat(told, beta=3.5), **options)


def seen(scene, result):
    sigmas = np.divide(result.resolution, FWHM_PER_SIGMA)
    return ndimage.gaussian_filter(scene, sigmas, mode="wrap")


def points(fluxes):
    places = np.mgrid[20:SIDE:30, 20:SIDE:30].reshape(2, -1)
    scene = np.zeros((SIDE, SIDE))
    scene[tuple(places)] = np.geomspace(*fluxes, places.shape[1])
    return scene


def text():
    return 4.0 * skimage.data.page()[:SIDE, :SIDE] + 50


def grating():
    return 500 + 200 * np.sin(2 * np.pi * (12 * X + 13 * Y) / SIDE)


def bars():
    return 300 + 500.0 * (X // 5 % 2) * (abs(Y - 80) < 40)


def tissue():
    return 2000 * skimage.color.rgb2gray(skimage.data.immunohistochemistry())[:SIDE, :SIDE]


def planet():
    return SKY + 5000 * np.clip(1 - (np.hypot(Y - 80, X - 80) / 50) ** 2, 0, 1) ** 0.25


def dust_lanes():
    lanes = sum(np.exp(-(((Y - 0.3 * X - at) / w) ** 2)) for at, w in ((45, 1.5), (62, 4)))
    return SKY + 4000 * np.exp(-np.hypot(Y - 80, X - 80) / 35 - 1.5 * lanes)


@pytest.mark.parametrize("make", [text, grating, bars, tissue, planet, dust_lanes])
def test_an_unfamiliar_scene_gains_no_object_and_loses_none(make):
    scene = make()
    clean = blur(scene, KERNEL)
    result = restored(observed := counted(clean), boundary="periodic")
    truth, deviation = seen(scene, result), np.sqrt(clean)
    assert rms(result.image - truth) < 0.75 * rms(observed - truth)
    # Nothing is clearly brighter or darker than all that lies within a PSF's width of it.
    darkest, brightest = ndimage.minimum_filter(truth, 7), ndimage.maximum_filter(truth, 7)
    margin = 5 * deviation + (brightest - darkest) / 4
    assert (darkest - margin < result.image).all()
    assert (result.image < brightest + margin).all()

    def detail(image):
        return np.subtract(*(ndimage.gaussian_filter(image, it, mode="wrap") for it in (1.2, 4)))

    # The peaks and troughs that stand clear of the noise in the input are still there.
    before = abs(detail(clean))
    clear = (before > 1.5 * deviation) & (before > 0.9 * ndimage.maximum_filter(before, 7))
    assert clear.sum() > 20
    assert (detail(result.image)[clear] / detail(clean)[clear]).min() > 0.7


@pytest.mark.parametrize("quality", ["standard", "best"])
def test_pure_noise_gains_no_object(quality):
    image = restored(noisy(np.full((SIDE, SIDE), SKY), 10), quality=quality).image
    assert abs(image - SKY).max() < 15


@DOUBTS
@pytest.mark.parametrize("quality", ["standard", "best"])
def test_stars_get_no_moat_and_the_sky_no_source_even_at_the_borders(told, quality):
    stars = points((2e3, 2e5))
    image = restored(counted(blur(SKY + stars, KERNEL)), told, quality=quality).image
    height = (image - SKY) / np.sqrt(SKY)
    assert height.min() > -4
    assert height[ndimage.distance_transform_edt(stars == 0) > 6].max() < 2


@pytest.mark.parametrize("quality", ["standard", "best"])
def test_spots_of_a_few_photons_get_no_dark_specks(quality):
    rng = np.random.default_rng(3)
    spots = (rng.random((SIDE, SIDE)) < 0.003) * rng.lognormal(5.5, 1, (SIDE, SIDE))
    scene = 0.15 + blur(spots, gaussian(1, 1)) + blur(spots, gaussian(3, 3)) / 2
    observed = rng.poisson(blur(scene, KERNEL) * rng.normal(1, 0.05, (SIDE, 1)))
    assert restored(observed, 1.07 * FWHM, quality=quality).image.min() > -0.5


@DOUBTS
def test_a_galaxy_fades_steadily_from_its_nucleus(told):
    radius = np.hypot(Y - 80, X - 80)
    scene = SKY + 2000 * np.exp(-radius / 12) + 1e5 * (radius == 0)
    image = restored(counted(blur(scene, KERNEL)), told).image
    profile = ndimage.mean(image, radius.round().astype(int), np.arange(25))
    assert (profile / np.minimum.accumulate(profile)).max() < 1.1


@pytest.mark.filterwarnings("ignore:The PSF is too wide")
def test_sure_falls_back_on_the_papers_result_where_the_network_fails(monkeypatch):
    scene = tissue() / 4
    observed = noisy(blur(scene, KERNEL), 12)
    sound = restored(observed, boundary="periodic")
    network = recipe_of(sound.channels[0]).restorer.method.blend.network
    smooth = type(network).restored

    def dull(*arguments):
        return ndimage.gaussian_filter(smooth(*arguments), 1.5, mode="wrap")

    monkeypatch.setattr(type(network), "restored", dull)
    result = restored(observed, boundary="periodic")
    assert "less well than plain multi-Wiener SURE-LET" in result.notes[-1]
    assert not sound.notes
    truth = seen(scene, result)
    assert rms(result.image - truth) < 1.1 * rms(sound.image - truth)


@pytest.mark.parametrize("make", [tissue, lambda: SKY + points((2e3, 2e5))])
def test_a_transposed_image_gives_the_transposed_result_and_both_keep_the_flux(make):
    observed = counted(blur(make(), KERNEL))[:, :147]
    image, other = restored(observed).image, restored(observed.T).image.T
    assert rms((other - image) / np.sqrt(observed)) < 0.2
    assert image.sum(dtype=float) == pytest.approx(observed.sum(), rel=2e-3)


@pytest.mark.parametrize("photons", [5, 100])
def test_the_best_quality_is_no_worse_on_stars_that_are_just_resolved(photons):
    rng, scene = np.random.default_rng(1), np.full((SIDE, SIDE), 20.0)
    scene[*rng.integers(0, SIDE, (2, 80))] += 10 ** rng.uniform(2, 3.7, 80)
    scene = ndimage.gaussian_filter(photons * scene / scene.mean(), 0.6, mode="wrap")
    image, options = counted(blur(scene, gaussian(2, 2))), {"boundary": "periodic", "resolution": 0}
    standard, best = (
        rms(sl.deconvolve(image, gaussian(2, 2), quality=it, **options).image - scene)
        for it in ("standard", "best")
    )
    assert best < 1.03 * standard


# One sine wave shows no blur, so the check of the PSF can go either way.
@pytest.mark.filterwarnings("ignore:The PSF is too wide")
@pytest.mark.parametrize("make", [text, lambda: 500 + 200 * np.sin(2 * np.pi * 25 * X / SIDE)])
def test_fine_dark_lines_at_low_noise_are_about_as_deep_as_the_papers_method_makes_them(make):
    observed = noisy(blur(scene := make(), KERNEL), 0.5)
    result = restored(observed, boundary="periodic")
    paper = restored(observed, boundary="periodic", method="multi-wiener", resolution=1.8)
    assert rms(result.image - seen(scene, result)) < 1.5 * rms(paper.image - seen(scene, paper))
