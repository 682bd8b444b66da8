"""The default method on stacks, as its users see it."""

import json
import warnings
from pathlib import Path

import dask
import numpy as np
import pytest
from scipy import ndimage, signal

import napari_surelet as sl
from fields import FWHM_PER_SIGMA, blur, counted, filaments, filtered, gaussian, holds, otf, rms
from napari_surelet.numerics import gpus
from napari_surelet.recipe.channel import recipe_of
from napari_surelet.restore.stack import finish
from strict_device import STRICT

VOXEL, SHAPE, VIEW = (0.25, 0.1, 0.1), (48, 96, 96), np.s_[12:36, 20:76, 20:76]
WIDEFIELD = sl.Widefield(1.3, 0.52, pixel_size=VOXEL, reach=11).kernel()[:, 40:-40, 40:-40]
KERNELS = {"widefield": WIDEFIELD / WIDEFIELD.sum(), "confocal": gaussian(1.4, 1.2, 1.2)}
STORED = Path(__file__).parents[2] / "recipe" / "version-2-stack.json"


def cell(shape=SHAPE):
    """Filaments and two hollow spheres, with the mean 1."""
    scene, (z, y, x) = filaments(shape, 60) - 9.9, np.indices(shape, sparse=True)
    for depth, down, across in np.multiply([[0.45, 0.4, 0.4], [0.7, 0.65, 0.6]], shape):
        radius = np.sqrt(6 * (z - depth) ** 2 + (y - down) ** 2 + (x - across) ** 2)
        scene += 20 * np.exp(-((radius - 11) ** 2) / 2)
    return scene / scene.mean()


SCENE = cell()


def exposed(kind, photons, scene=SCENE, seed=0):
    return counted(blur(photons * scene, KERNELS[kind]), 1, seed)[VIEW].astype(np.float32)


def restored(image, kind, **options):
    return sl.deconvolve(image, KERNELS[kind], axes="ZYX", **options)


def shown(scene, widths, mode="wrap"):
    return ndimage.gaussian_filter(scene, np.divide(widths, FWHM_PER_SIGMA), mode=mode)


def accelerated(image, kernel):
    """Periodic Richardson-Lucy iterates, with Biggs and Andrews' extrapolation of 1997."""
    response, counts = otf(kernel, image.shape), np.maximum(image, 0)
    estimate = last = np.full(image.shape, counts.mean())
    for step in range(50):
        ahead = np.maximum(estimate + max(step - 1, 0) / (step + 2) * (estimate - last), 1e-6)
        ratio = counts / np.maximum(filtered(ahead, response), 1e-6)
        last, estimate = estimate, ahead * filtered(ratio, response.conj())
        yield estimate


@pytest.fixture(scope="module")
def widefield():
    image = exposed("widefield", 100)
    return image, restored(image, "widefield")


@pytest.mark.parametrize(
    ("kind", "photons", "least"),
    [("widefield", 500, 0), ("confocal", 50, 0), ("widefield", 20, -1), ("confocal", 2, -0.2)],
)
def test_db_over_accelerated_richardson_lucy_that_the_truth_stops(kind, photons, least):
    """Thin, dim filaments in a periodic volume are the peer's best case."""
    scene = photons * cell((24, 56, 56))
    image = counted(blur(scene, KERNELS[kind]))
    result = restored(image, kind, boundary="periodic")
    truth = shown(scene, result.resolution)
    peer = min(
        rms(shown(it, result.resolution) - truth) for it in accelerated(image, KERNELS[kind])
    )
    assert 20 * np.log10(peer / rms(result.image - truth)) > least


def test_haze_from_outside_is_removed_and_nothing_is_negative(widefield):
    image, result = widefield
    truth = shown(100 * SCENE, result.resolution)[VIEW]
    empty = ndimage.maximum_filter(truth, 5) < 20
    assert result.image.min() >= 0
    assert result.image[empty].mean() < 0.3 * image[empty].mean()
    assert rms(result.image - truth) < 0.5 * rms(image - truth)
    assert result.resolution == pytest.approx(np.maximum(np.divide(result.psf.fwhm, 2), 1.5))


@pytest.mark.parametrize(("factor", "offset"), [(1, 500), (0.01, 3), (1, -300)])
def test_offsets_and_units_need_no_preparation(widefield, factor, offset):
    image, plain = widefield
    other = (restored(factor * image + offset, "widefield").image - offset) / factor
    assert rms(other - plain.image) < 0.05 * plain.image.std()


def test_the_risk_is_the_error_at_the_frequencies_that_pass():
    scene = 50 * cell((24, 56, 56))
    image = counted(blur(scene, KERNELS["confocal"]))
    result = restored(image, "confocal", boundary="periodic", resolution=0)
    error = result.image - scene
    assert rms(blur(error, KERNELS["confocal"])) ** 2 < result.risk.mse < rms(error) ** 2


def test_dimmer_stacks_stop_sooner():
    results = [restored(exposed("confocal", it), "confocal", lazy=True) for it in (0.5, 300)]
    dim, bright = (recipe_of(it.channels[0]).parameters.iterations for it in results)
    assert dim < bright


def test_the_best_quality_is_no_worse_on_dim_widefield_points():
    """SURE falls for longer than the error does, since it cannot see the missing cone."""
    rng = np.random.default_rng(1)
    points = (rng.random(SHAPE) < 0.002) * 10 ** rng.uniform(1, 3, SHAPE)
    scene = 0.1 + ndimage.gaussian_filter(points, 0.6)
    scene *= 30 / scene.mean()
    image = exposed("widefield", 1, scene)
    standard, best = (restored(image, "widefield", quality=it) for it in ("standard", "best"))
    truth = shown(scene, best.resolution)[VIEW]
    assert rms(best.image - truth) < 1.02 * rms(standard.image - truth)


def spots(seed=0):
    """The places of small bodies that are well apart, and their scene at a flux of 1 each."""
    places = np.mgrid[16:33:8, 27:70:14, 27:70:14].reshape(3, -1).T
    places = places + np.random.default_rng(seed).uniform(-0.5, 0.5, places.shape)
    grid = np.moveaxis(np.indices(SHAPE), 0, -1)
    bodies = (np.exp(-(((grid - at) / [0.9, 1.3, 1.3]) ** 2).sum(-1) / 2) for at in places)
    return places - [it.start for it in VIEW], sum(body / body.sum() for body in bodies)


def test_dim_spots_do_not_break_up():
    places, scene = spots()
    image = restored(exposed("confocal", 1, 400 * scene + 0.3), "confocal").image
    peaks = (image == ndimage.maximum_filter(image, 3)) & (
        image > 0.25 * np.percentile(image, 99.9)
    )
    assert peaks.sum() == len(places)


@pytest.mark.parametrize(
    ("kind", "flux", "bound"), [("confocal", 3e3, 0.04), ("widefield", 1e5, 0.1)]
)
def test_spots_keep_their_flux_and_their_places(kind, flux, bound):
    places, scene = spots()
    image = restored(exposed(kind, 1, flux * scene + 2), kind).image - 2
    grid = np.moveaxis(np.indices(image.shape), 0, -1)
    parts = [image * (abs(grid - at) < [4, 6, 6]).all(-1) for at in places]
    assert np.mean([part.sum() for part in parts]) == pytest.approx(flux, rel=bound)
    assert rms([ndimage.center_of_mass(part) for part in parts] - places) < 0.1


def test_a_deep_kernel_gives_an_object_the_light_that_the_stack_recorded():
    optics = {"na": 0.7, "wavelength": 0.52, "pixel_size": (0.6, 0.2, 0.2)}
    scene = np.zeros((48, 160, 160))
    scene[23:25, 78:82, 78:82] = 1e5
    image = counted(blur(scene, sl.Widefield(**optics, reach=20).kernel())[16:32, 48:112, 48:112])
    result = sl.deconvolve(image, sl.Widefield(**optics), axes="ZYX")
    assert len(result.psf.kernel()) >= 2 * len(image) - 1
    assert result.image.sum() == pytest.approx(image.sum(), rel=0.1)


def test_a_region_of_few_planes_gives_the_scale_of_the_whole_stack():
    image, psf = exposed("widefield", 100), sl.Widefield(1.3, 0.52, pixel_size=VOXEL)
    with warnings.catch_warnings(action="ignore", category=sl.ReliabilityWarning):
        whole, part = (
            sl.deconvolve(image, psf, axes="ZYX", region=it) for it in (None, np.s_[6:16, :, :])
        )
    assert part.psf == whole.psf
    assert part.image.sum() == pytest.approx(whole.image.sum(), rel=0.1)


@pytest.mark.parametrize("kind", KERNELS)
def test_tiles_leave_no_seam(kind):
    scene = np.tile(100 * SCENE, (1, 1, 2))
    image = counted(blur(scene, KERNELS[kind]))[16:32, 30:62, :160]
    whole = restored(image, kind, tile_shape=image.shape)
    change = whole.recipe.apply(image, tile_shape=(16, 32, 80)).image - whole.image
    assert rms(change) < 0.02 * whole.image.std()
    assert np.median(abs(change[..., 80] - change[..., 79])) < 0.3 * np.sqrt(image.mean())


def test_multi_wiener_draws_no_waves_around_bright_points_under_haze():
    kernel = sl.Widefield(1.3, 0.55, pixel_size=(0.22, 0.09, 0.09), reach=15).kernel()
    rng, scene = np.random.default_rng(0), np.full((44, 110, 150), 20.0)
    scene[*rng.integers(0, scene.shape, (200, 3)).T] = 10 ** rng.uniform(3, 5.5, 200)
    image = counted(signal.fftconvolve(scene, kernel, "same").clip(0))[6:38, 25:85, 15:135]
    with warnings.catch_warnings(action="ignore", category=sl.ReliabilityWarning):
        whole = sl.deconvolve(image, kernel, axes="ZYX", method="multi-wiener")
    change = whole.recipe.apply(image, tile_shape=(32, 60, 40)).image - whole.image
    assert rms(change) < 0.03 * whole.image.std()


def test_a_stored_recipe_gives_the_same_bits_on_any_number_of_threads(widefield):
    image, result = widefield
    recipe = sl.Recipe.from_json(result.recipe.to_json())
    for workers in (1, 3):
        with dask.config.set(num_workers=workers):
            np.testing.assert_array_equal(recipe.apply(image).image, result.image)


def test_a_stacks_recipe_of_version_2_opens_whole_and_restores():
    recipe = sl.Recipe.from_json(STORED.read_text())
    old = json.loads(STORED.read_text())
    # Its 35 iterations did the work of 14, and its network has a successor.
    old["channels"][0]["parameters"] |= {"iterations": 14, "network": "stack-2"}
    assert holds(json.loads(recipe.to_json()), old)
    image, truth = exposed("confocal", 50), shown(50 * SCENE, recipe.channels[0].resolution)[VIEW]
    assert rms(recipe.apply(image).image - truth) < 0.5 * rms(image - truth)


@pytest.mark.parametrize("kind", KERNELS)
def test_a_region_of_a_bleaching_series_does_not_drift(kind):
    fading = np.array([1, 0.6, 0.3])
    series = np.array([exposed(kind, 400 * it, seed=n) + 100 for n, it in enumerate(fading)])
    image = sl.deconvolve(series, KERNELS[kind], axes="TZYX").image - 100
    region = ndimage.maximum_filter(SCENE[VIEW], 3) > 5
    ratios = image[:, region].mean(axis=1) / fading
    assert np.ptp(ratios) < 0.025 * ratios.mean()


def test_missing_and_saturated_voxels_harm_nothing_else():
    image = exposed("confocal", 50)
    plain = restored(image, "confocal").image
    holes = np.random.default_rng(0).random(image.shape) < 0.01
    level = np.percentile(image, 99.8)
    other = restored(np.where(holes, np.nan, image.clip(None, level)), "confocal", saturation=level)
    np.testing.assert_array_equal(np.isnan(other.image), holes)
    assert rms((other.image - plain)[~holes]) < 0.15 * plain.std()


def test_a_variance_map_discounts_the_noisy_voxels():
    clean, rng = blur(50 * SCENE, KERNELS["confocal"])[VIEW], np.random.default_rng(0)
    variance = np.where(rng.random(clean.shape) < 0.05, 200.0**2, clean + 1)
    result = restored(rng.normal(clean, np.sqrt(variance)), "confocal", variance=variance)
    plain = restored(counted(clean), "confocal").image
    truth = shown(50 * SCENE, result.resolution)[VIEW]
    assert rms(result.image - truth) < 1.5 * rms(plain - truth)


def test_dark_objects_on_a_bright_ground_get_darker_than_the_data():
    scene = 1000 - 900 * (SCENE > 4)
    image = np.random.default_rng(0).normal(blur(scene, KERNELS["confocal"]), 5)[VIEW]
    result = restored(image, "confocal")
    truth = shown(scene.astype(float), result.resolution)[VIEW]
    assert rms(result.image - truth) < 0.6 * rms(image - truth)
    assert result.image.min() < image.min()


def test_the_data_overrule_a_network_that_erases_the_scene(monkeypatch):
    image = exposed("confocal", 50)
    result = restored(image, "confocal")
    monkeypatch.setattr(finish, "network_change", lambda seen, _: -seen._taken(seen.state.light))
    bright = result.image > 300
    kept = result.recipe.apply(image).image[bright].sum()
    assert kept == pytest.approx(result.image[bright].sum(), rel=0.1)


def test_a_sectioned_stack_that_is_called_widefield_is_doubted():
    with pytest.warns(sl.ReliabilityWarning, match="residual"):
        assert not restored(exposed("confocal", 50), "widefield").reliable


def test_bright_spots_have_converged_by_default():
    rng = np.random.default_rng(2)
    points = (rng.random(SHAPE) < 0.002) * 10 ** rng.uniform(1, 3, SHAPE)
    scene = 1 + ndimage.gaussian_filter(points, 0.6)
    scene *= 1000 / scene.mean()
    image = exposed("widefield", 1, scene)
    standard, best = (restored(image, "widefield", quality=it) for it in ("standard", "best"))
    truth = shown(scene, best.resolution)[VIEW]
    assert rms(standard.image - truth) < 10 ** (1 / 20) * rms(best.image - truth)


@pytest.mark.parametrize("kind", KERNELS)
@pytest.mark.parametrize("planes", [5, 24])
def test_very_bright_points_in_the_dark_do_not_make_the_iterations_diverge(kind, planes):
    scene = np.zeros(SHAPE)
    scene[24, 30:70:13, 30:70:13] = 10.0 ** np.linspace(4, 7, 16).reshape(4, 4)
    middle = slice(12 - planes // 2, 12 + (planes + 1) // 2)
    image = exposed(kind, 1, scene)[middle]
    with warnings.catch_warnings(action="ignore", category=sl.ReliabilityWarning):
        result = restored(image, kind, quality="best", noise=sl.Noise(1, 1), hot_pixels=False)
    truth = shown(scene, result.resolution)[VIEW][middle]
    assert np.corrcoef(result.image.ravel(), truth.ravel())[0, 1] > 0.98


def test_a_bright_body_leaves_the_background_around_it_even():
    z, y, x = np.ogrid[-24:24, -48:48, -48:48]
    radius = np.sqrt(6 * z**2 + y**2 + x**2)
    image = restored(exposed("widefield", 1, 200 + 20_000 * (radius < 12)), "widefield").image
    shells = [np.median(image[abs(radius[VIEW] - at) < 2]) for at in (18, 22, 26)]
    np.testing.assert_allclose(shells, 200, rtol=0.25)


@pytest.mark.parametrize("kind", KERNELS)
def test_a_bead_that_jumps_between_two_planes_leaves_no_ghost(kind):
    scene = np.zeros(SHAPE)
    scene[23:25, 48, 44] = 2e5
    light = blur(scene + 5, KERNELS[kind])
    light[24:] = np.roll(light[24:], 8, axis=2)
    with warnings.catch_warnings(action="ignore", category=sl.ReliabilityWarning):
        image = restored(counted(light)[VIEW], kind).image
    before, after = (image[11:13, 25:32, at - 3 : at + 4].sum(axis=(1, 2)) for at in (24, 32))
    assert before[1] < 0.1 * before[0]
    assert after[0] < 0.1 * after[1]


@pytest.fixture(scope="module")
def finely_sampled():
    """A PSF of over 8 voxels along Z and X, and of 4 along Y. No side is a whole number of bins."""
    scene = ndimage.zoom(cell((20, 48, 40)), (2.05, 1, 2.03), order=1) * 60
    kernel = gaussian(3.6, 1.7, 3.6)
    image = counted(ndimage.gaussian_filter(scene, (3.6, 1.7, 3.6), mode="nearest"))
    return scene, image, sl.deconvolve(image, kernel, axes="ZYX")


def test_a_finely_sampled_stack_is_restored_on_bins_and_in_place(finely_sampled):
    scene, image, result = finely_sampled
    assert recipe_of(result.channels[0]).parameters.steps == (2, 1, 2)
    truth, inner = shown(scene, result.resolution, "nearest"), np.s_[6:-6, 6:-6, 6:-6]
    error = rms((result.image - truth)[inner])
    assert error < 0.4 * rms((image - truth)[inner])
    for shift in np.r_[np.eye(3), -np.eye(3)] / 2:
        assert error < rms((result.image - ndimage.shift(truth, shift, mode="nearest"))[inner])
    assert result.image.sum() == pytest.approx(scene.sum(), rel=0.02)


def test_tiles_share_the_bins_of_the_whole_stack(finely_sampled):
    _, image, result = finely_sampled
    wide = np.concatenate([image, image[..., ::-1]], axis=2)
    whole, tiled = (result.recipe.apply(wide, tile_shape=(41, 48, it)).image for it in (162, 55))
    assert abs(tiled - whole).max() < np.sqrt(image.mean())


@pytest.mark.parametrize(
    ("kind", "options"),
    [
        ("widefield", {}),
        ("confocal", {"boundary": "periodic", "saturation": 900}),
        ("varying", {"variance": np.full((12, 40, 40), 200.0)}),
    ],
)
def test_a_device_gives_the_result_of_the_processor(monkeypatch, kind, options):
    image = exposed("confocal" if kind == "varying" else kind, 100)[6:18, :40, :40]
    image[3, 4:9, 10] = np.nan
    ends = [sl.Gaussian(it) for it in (2.6, 3.1)], [(0, 0, 0), (11, 0, 0)]
    psf = KERNELS[kind] if kind in KERNELS else sl.VaryingPSF(*ends)
    put, named = [], gpus.named
    monkeypatch.setattr(gpus, "named", lambda it: STRICT if it == "cuda" else named(it))
    monkeypatch.setattr(STRICT.xp.fft, "rfftn", counting(STRICT.xp.fft.rfftn, put))
    with warnings.catch_warnings(action="ignore", category=sl.ReliabilityWarning):
        ours, theirs = (
            sl.deconvolve(image, psf, axes="ZYX", device=it, tile_shape=(12, 40, 20), **options)
            for it in ("cpu", "cuda")
        )
    assert put
    np.testing.assert_allclose(theirs.image, ours.image, atol=0.05 * np.sqrt(100))


def counting(function, calls):
    return lambda *arguments, **named: calls.append(1) or function(*arguments, **named)
