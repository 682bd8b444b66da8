"""The residual is returned, so a sum over an object is unbiased however faint it is."""

import json

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import array_shapes
from scipy import ndimage

import napari_surelet as sl
from fields import FWHM_PER_SIGMA, blur, counted, gaussian, noisy, photograph, rms, stars
from napari_surelet.imaging.blur import LEAST_WIDTH, Blur
from napari_surelet.recipe.channel import recipe_of
from napari_surelet.restore import METHODS
from napari_surelet.restore.model import ImageModel
from napari_surelet.restore.output import coarse
from simulated import moffat

pytestmark = pytest.mark.filterwarnings("ignore::napari_surelet.ReliabilityWarning")
SIDE, FWHM, SIGMA = 168, 3.0, 10.0
KERNEL = moffat(FWHM, 2.5) / moffat(FWHM, 2.5).sum()


def kept(recipe, kernel, shape, places, ratio, **options):
    """The share of some points' flux that is within two widths of them.

    With and without the points the noise is the same, so that it drops out of the difference.
    """
    points = np.zeros(shape)
    points[tuple(np.transpose(places))] = flux = ratio * SIGMA / np.linalg.norm(kernel)
    sky, widths = noisy(np.full(shape, 200.0), SIGMA, 3), recipe.psf.fwhm
    light = (
        ndimage.convolve(points, kernel, mode="constant")
        if len(shape) < 3
        else blur(points, kernel)
    )
    more = np.subtract(*(recipe.apply(it, **options).image for it in (sky + light, sky)))
    near = ndimage.distance_transform_edt(points == 0, np.divide(1, widths)) <= 2
    return np.nansum(more[near]) / (flux * len(places))


def fitted(kernel=KERNEL, shape=(SIDE, SIDE), **options):
    """A recipe from bright points on the same sky."""
    scene = np.full(shape, 200.0)
    scene[(slice(12, None, 24),) * len(shape)] += 30 * SIGMA / np.linalg.norm(kernel)
    image = noisy(blur(scene, kernel), SIGMA)
    axes = "ZYX"[-len(shape) :]
    return sl.deconvolve(
        image, kernel, axes=axes, noise=sl.Noise(SIGMA), lazy=True, **options
    ).recipe


@pytest.fixture(scope="module")
def recipe():
    return fitted()


GRID = np.mgrid[14:SIDE:28, 14:SIDE:28].reshape(2, -1).T


@pytest.mark.parametrize("ratio", [0.5, 3, 6, 100])
def test_a_star_keeps_its_flux_at_any_brightness(recipe, ratio):
    assert kept(recipe, KERNEL, (SIDE, SIDE), GRID, ratio) == pytest.approx(1, abs=0.08)


@pytest.mark.parametrize("method", sorted(METHODS.keys() - {"adaptive"}))
def test_a_faint_star_keeps_its_flux_without_training(method):
    found = kept(fitted(method=method), KERNEL, (SIDE, SIDE), GRID, 2)
    assert found == pytest.approx(1, abs=0.15)


def test_a_papers_method_takes_no_residual_that_would_cost_it_its_figure():
    kernel = 1 / (1 + np.square(np.mgrid[-7:8, -7:8]).sum(axis=0))
    image = noisy(blur(truth := photograph(), kernel), 100)
    result = sl.deconvolve(image, kernel, method="multi-wiener", boundary="periodic")
    fields = json.loads(result.recipe.to_json())
    fields["channels"][0]["residual_share"] = 0
    plain = sl.Recipe.from_json(json.dumps(fields)).apply(image)
    assert rms(result.image - truth) < 1.04 * rms(plain.image - truth)


def test_faint_stars_keep_their_flux_at_borders_and_where_tiles_meet(recipe):
    edge = [(y, x) for y in range(14, SIDE, 28) for x in (3, SIDE - 4)]
    assert kept(recipe, KERNEL, (SIDE, SIDE), edge, 2) == pytest.approx(1, abs=0.12)
    found = kept(recipe, KERNEL, (SIDE, SIDE), GRID, 2, tile_shape=42)
    assert found == pytest.approx(1, abs=0.08)


@pytest.mark.parametrize("kind", ["scattered", "columns"])
def test_faint_stars_keep_their_flux_beside_masked_pixels(recipe, kind):
    mask = np.random.default_rng(0).random((SIDE, SIDE)) < 0.2
    if kind == "columns":
        mask = np.broadcast_to(np.isin(np.arange(SIDE) % 28, range(16, 22)), mask.shape)
    assert kept(recipe, KERNEL, mask.shape, GRID, 2, mask=mask) == pytest.approx(1, abs=0.12)


@pytest.mark.parametrize("hazy", [False, True])
def test_faint_spots_in_a_stack_keep_their_flux(hazy):
    optics = sl.Widefield(1.3, 0.52, immersion_index=1.515, pixel_size=(0.2, 0.09, 0.09))
    kernel, shape = optics.kernel() if hazy else gaussian(1.3, 1.1, 1.1), (24, 48, 48)
    own = fitted(kernel, shape, boundary="periodic")
    exposure = recipe_of(own.channels[0]).parameters.exposure
    found = kept(own, kernel, shape, [(12, 12, 12), (12, 36, 36)], 1.5)
    assert exposure * found == pytest.approx(1, abs=0.25 if hazy else 0.1)


@given(
    array_shapes(min_dims=1, max_dims=3, min_side=6, max_side=20),
    st.floats(1, 6),
    st.integers(0, 99),
)
@settings(max_examples=25)
def test_all_of_a_residual_is_returned_whoever_gets_it(shape, fwhm, seed):
    rng = np.random.default_rng(seed)
    scene = np.float32(1e3 * rng.random(shape) ** 20)
    residual = np.float32(rng.normal(1, 3, shape))
    model = ImageModel(Blur(sl.Gaussian([fwhm] * len(shape))), sl.Noise(1))
    returned = coarse.attributed(residual, scene, np.ones(shape, np.float32), model)
    assert returned.mean() == pytest.approx(residual.mean(), abs=1e-3)


def test_an_error_of_the_psf_digs_no_moat_around_a_star():
    scene, _, _ = stars(sky=200.0)
    image = counted(blur(200 + (scene - 200) / 2, moffat(3.5, 3)))
    assert sl.deconvolve(image, sl.Moffat(3.8, beta=3)).image.min() > 200 - 2 * 200**0.5


@pytest.fixture(scope="module")
def field():
    scene = ndimage.gaussian_filter(200 + (stars(192, sky=0.0)[0] / 30), 0.7)
    return scene, blur(scene, gaussian(1.2, 1.2))


def test_denoise_0_keeps_the_inputs_own_noise_and_still_sharpens(field):
    scene, clean = field
    image, sky = noisy(clean, SIGMA), clean < 200.01
    result = sl.deconvolve(image, gaussian(1.2, 1.2), denoise=0)
    assert rms((result.image - image)[sky]) < 0.05 * SIGMA
    assert result.image.max() - 200 > 1.5 * (image.max() - 200)
    assert result.recipe.apply(image).image == pytest.approx(result.image)
    half, whole = (result.recipe.apply(image, denoise=it).image for it in (0.5, 1))
    np.testing.assert_allclose(half, (result.image + whole) / 2, atol=0.01)
    assert rms((whole - scene)[sky]) < 0.2 * SIGMA


@pytest.mark.parametrize("denoise", [0, 0.6, 1])
def test_the_errors_are_those_of_what_is_returned(field, denoise):
    scene, clean = field
    options = {"noise": sl.Noise(SIGMA), "denoise": denoise, "resolution": 3.5, "uncertainty": True}
    result = sl.deconvolve(image := noisy(clean, SIGMA), gaussian(1.2, 1.2), **options)
    error = result.image - ndimage.gaussian_filter(scene, 3.5 / FWHM_PER_SIGMA)
    assert result.risk.mse == pytest.approx(rms(error) ** 2, rel=0.25)
    sky = clean < 200.01
    assert rms(result.uncertainty[sky]) == pytest.approx(rms(error[sky]), rel=0.2)
    boxes = np.kron(np.arange(1, 65).reshape(8, 8), np.pad(np.ones((3, 3), int), (0, 21)))
    found = sl.measure_flux(image, result, boxes, probes=8)
    sums = 9 * ndimage.uniform_filter(error, 3)[ndimage.binary_erosion(sky)]
    assert rms(found.error) == pytest.approx(rms(sums), rel=0.2)


@pytest.mark.parametrize("value", [-0.1, 1.5, "half", True, (0, 1)])
def test_denoise_is_a_share(value):
    with pytest.raises(sl.InputError, match=r"denoise .* from 0 to 1"):
        sl.deconvolve(np.ones((8, 8)), denoise=value)


def test_a_bright_object_under_a_sharp_psf_gets_only_the_coarse_part_of_its_noise():
    scene = np.zeros((400, 32), np.float32)
    scene[:, 12:19] = 1000
    residual = noisy(np.zeros(scene.shape), 1).astype(np.float32)
    sharp = ImageModel(Blur(sl.Measured(gaussian(0.3, 0.3))), sl.Noise(1))
    returned = coarse.attributed(residual, scene, np.ones_like(scene), sharp)
    # A Gaussian of deviation s leaves 1 / (2 s √π) of white noise.
    left = 1 / (2 * LEAST_WIDTH / FWHM_PER_SIGMA * np.sqrt(np.pi))
    assert rms(returned[:, 14:17]) == pytest.approx(left, rel=0.25)
    assert returned.sum() == pytest.approx(residual.sum(), abs=0.05)
