import io

import numpy as np
import PIL.Image
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import ndimage, signal

import napari_surelet as sl
import simulated as sim
from napari_surelet.estimate.spectral import likeliest
from napari_surelet.estimate.spectrum import measure_spectrum
from napari_surelet.psf.anisotropic import Anisotropic
from napari_surelet.psf.widefield import Widefield


@pytest.fixture(scope="module")
def lines():
    return sim.observed(sim.filaments, sim.gaussian(4.5))


@pytest.mark.parametrize("fwhm", [2.5, 4.5, 8])
@pytest.mark.parametrize(
    ("scene", "tolerance"),
    [(sim.stars, 0.05), (sim.filaments, 0.05), (sim.galaxy, 0.08), (sim.photograph, 0.12)],
)
def test_a_gaussian_width_is_found(scene, tolerance, fwhm):
    found = sim.estimate(sim.observed(scene, sim.gaussian(fwhm), 35), "gaussian")
    assert found.reliable
    assert found.psf.fwhm == pytest.approx([fwhm] * 2, rel=tolerance)


@pytest.mark.parametrize(("name", "blur"), [("gaussian", sim.gaussian), ("moffat", sim.moffat)])
@pytest.mark.parametrize("fwhm", [5, 8])
def test_a_galaxy_does_not_hide_the_width_of_faint_stars(name, blur, fwhm):
    found = sim.estimate(
        sim.observed(lambda rng: sim.galaxy(rng, (384, 384)), blur(fwhm), 20), name
    )
    assert (found.reliable, found.psf.fwhm) == (True, pytest.approx([fwhm] * 2, rel=0.15))


def test_auto_finds_a_jinc():
    found = sim.estimate(sim.observed(sim.filaments, sim.jinc(4), 40))
    assert isinstance(found.psf, sl.Jinc)
    assert found.psf.fwhm == pytest.approx([4, 4], rel=0.05)


@pytest.mark.parametrize("name", ["auto", "defocus"])
@pytest.mark.parametrize("scene", [sim.filaments, sim.photograph, sim.blobs])
def test_a_defocus_disc_is_found(scene, name):
    found = sim.estimate(sim.observed(scene, sim.disc(9), 35), name)
    assert (found.reliable, found.psf.diameter) == (True, pytest.approx(9, rel=0.05))


@pytest.mark.parametrize("diameter", [4, 5, 6, 7, 8])
def test_a_small_disc_is_found_beside_a_galaxy(diameter):
    image = sim.observed(lambda rng: sim.galaxy(rng, (384, 384)), sim.disc(diameter), 35)
    assert sim.estimate(image).psf.fwhm == pytest.approx([diameter] * 2, rel=0.05)


@pytest.mark.parametrize(("name", "angle"), [("auto", -60), ("auto", 0), ("motion", 30)])
def test_a_motion_blur_is_found_with_its_angle(name, angle):
    found = sim.estimate(sim.observed(sim.photograph, sim.trail(11, angle), 35), name)
    assert (found.reliable, found.psf.length) == (True, pytest.approx(11, rel=0.05))
    assert found.psf.angle == pytest.approx(angle, abs=3)


@pytest.mark.parametrize("fwhm", [3, 5])
@pytest.mark.parametrize("scene", [sim.nuclei, sim.blobs])
def test_like_objects_give_no_wings_and_not_their_own_size(scene, fwhm):
    found = sim.estimate(sim.observed(scene, sim.gaussian(fwhm)))
    assert (found.reliable, type(found.psf)) == (True, sl.Gaussian)
    assert found.psf.fwhm == pytest.approx([fwhm] * 2, rel=0.12)


def test_the_nucleus_in_the_middle_of_a_cutout_shows_the_blur():
    def scene(_):
        radius = np.hypot(*(np.indices((256, 256)) - 128))
        return 20 + 300 * np.exp(-radius / 15) + 2e4 * (radius == 0)

    found = sim.estimate(sim.observed(scene, sim.moffat(3), 30))
    assert found.psf.fwhm == pytest.approx([3, 3], rel=0.15)


@pytest.mark.parametrize("seed", [5, 6, 7])
def test_a_trail_over_round_cells_is_no_disc(seed):
    image = sim.observed(lambda rng: sim.nuclei(rng, (384, 384)), sim.trail(16), 35, seed)
    assert sim.estimate(image).psf.length == pytest.approx(16, rel=0.03)


def test_like_objects_that_the_blur_nearly_hides_are_sharpened():
    def scene(rng):
        return sim.nuclei(rng, radius=3)

    image, truth = sim.observed(scene, sim.gaussian(5)), scene(np.random.default_rng(0))
    result = sl.deconvolve(image)
    truth = sim.blurred(truth, sim.gaussian(result.resolution[0]))
    assert np.linalg.norm(result.image - truth) < 0.7 * np.linalg.norm(image - truth)


@pytest.mark.parametrize(("fwhm", "density"), [(2.5, 0.003), (3, 0.03), (5, 0.03)])
def test_points_of_one_brightness_are_not_taken_for_hidden_objects(fwhm, density):
    image = sim.observed(lambda rng: 1e3 * (rng.random((200, 200)) < density), sim.gaussian(fwhm))
    found = sim.estimate(image)
    assert (found.reliable, found.psf.fwhm) == (True, pytest.approx([fwhm] * 2, rel=0.05))


@pytest.mark.parametrize("name", ["auto", "moffat"])
def test_wings_are_found_without_points(name):
    psf = sim.estimate(sim.observed(sim.filaments, sim.moffat(4), 40), name).psf
    assert (*psf.fwhm, 3 / psf.beta) == pytest.approx([4, 4, 1], rel=0.1, abs=0.25)


@pytest.mark.parametrize(("radius", "fwhm"), [(40, 3), (70, 5)])
def test_a_planets_halo_is_found_from_its_limb(radius, fwhm):
    y, x = sim.plane(128)
    height = np.maximum(1 - (y**2 + x**2) / radius**2, 0) ** 0.15
    planet = 1e4 * height * (1 + 0.2 * np.sin(12 * y / radius)) + 20
    image = np.random.default_rng(0).poisson(sim.blurred(planet, sim.moffat(fwhm)))
    sky = abs(np.hypot(y, x) - radius - 2.5 * fwhm) < fwhm
    assert abs(sl.deconvolve(image).image[sky] - 20).mean() < (image[sky] - 20).mean() / 3


@pytest.mark.parametrize("angle", [-60, 0, 30])
def test_an_ellipse_is_found_with_its_angle(angle):
    psf = sim.estimate(sim.observed(sim.filaments, sim.gaussian(6, 3, angle))).psf
    assert isinstance(psf, Anisotropic)
    assert (psf.major, psf.minor) == pytest.approx((6, 3), rel=0.06)
    assert psf.angle == pytest.approx(angle, abs=3)


@pytest.mark.parametrize("planes", [32, 48])
def test_a_stack_gives_axial_and_lateral_widths(planes):
    found = sim.estimate(sim.stack((planes, 80, 80), (6.5, 3.5, 3.5)), "gaussian")
    assert found.reliable
    assert found.psf.fwhm == pytest.approx((6.5, 3.5, 3.5), rel=0.06)


@pytest.mark.parametrize("planes", [2, 3, 8])
def test_a_thin_stack_is_doubted_and_errs_narrow(planes):
    found = sim.estimate(sim.stack((planes, 80, 80), (6.5, 3.5, 3.5)), "gaussian")
    assert "too-thin" in sim.codes(found)
    assert not found.reliable
    assert np.less(found.psf.fwhm, (6.5, 3.5, 3.5)).all()


def test_a_gaussian_is_doubted_for_a_widefield_stack():
    rng = np.random.default_rng(0)
    z, y, x = np.mgrid[-15:16, -30:31, -30:31]
    # A focused Gaussian beam, faded out along z because a cut there would fill the cone.
    spread = 1.5**2 * (1 + (z / 2) ** 2)
    beam = np.exp(-(y**2 + x**2) / (2 * spread)) / spread * np.cos(np.pi * z / 32) ** 2
    light = signal.fftconvolve(sim.stars(rng, (62, 140, 140), 0.004), beam, "valid")
    found = sim.estimate(sim.noisy(rng, light), "gaussian")
    assert not found.reliable
    assert "missing-cone" in sim.codes(found)


@pytest.fixture(scope="module")
def objective():
    return Widefield(1.1, 0.52, immersion_index=1.518, pixel_size=(0.25, 0.1, 0.1))


def test_leakage_into_the_missing_cone_does_not_hold_the_aperture_open(objective):
    stated = Widefield(1.4, 0.52, pixel_size=objective.pixel_size, refine=True)
    stacks = (sim.cells(objective.kernel(), 30, seed) for seed in (4, 5, 6))
    apertures = [sim.estimate(it, stated).psf.na for it in stacks]
    assert np.mean(apertures) == pytest.approx(1.1, abs=0.1)


@pytest.mark.parametrize("seed", [6, 10])
def test_a_dim_widefield_stack_is_right_or_doubted(objective, seed):
    found = sim.estimate(sim.cells(objective.kernel(), 30, seed), "widefield")
    assert not found.reliable or found.psf.fwhm == pytest.approx(objective.fwhm, rel=0.2)


def test_an_ellipse_is_no_line_however_likely_that_seemed():
    image = sim.observed(sim.cloud, sim.gaussian(5, 3), 10).astype(np.float32)
    odds = {"motion": 0.95, "anisotropic": 0.05}
    assert likeliest(measure_spectrum([image]), odds, None, image.var() / 11).name == "anisotropic"


@pytest.mark.parametrize("seed", range(2))
def test_a_cluster_that_single_pixels_hardly_show_is_judged_in_bins(seed):
    rng, kernel, scene = np.random.default_rng(seed), sim.gaussian(10), np.zeros((1024, 1024))
    np.add.at(scene, tuple(rng.normal(512, 70, (2, 200)).astype(int)), rng.uniform(0.25, 1.25, 200))
    light = sim.blurred(scene, kernel) * kernel.sum() / kernel.max()
    assert 6 < np.mean(sim.estimate(light + rng.normal(size=scene.shape)).psf.fwhm) < 10.5


def test_a_signal_gives_one_width():
    rng = np.random.default_rng(0)
    light = ndimage.gaussian_filter1d(sim.stars(rng, 4000, 0.03), 5 / sim.FWHM_PER_SIGMA)
    assert sim.estimate(sim.noisy(rng, light)).psf.fwhm == pytest.approx([5], rel=0.05)


def test_a_series_is_estimated_as_well_as_its_best_frame(lines):
    faint = (
        lines.mean()
        + 0.02 * (lines - lines.mean())
        + np.random.default_rng(1).normal(size=(5, *lines.shape))
    )
    found = sl.estimate_psf(np.concatenate([faint, [lines]]), axes="TYX")
    assert (found.reliable, found.psf.fwhm) == (True, pytest.approx([4.5, 4.5], rel=0.07))


@settings(max_examples=10)
@given(st.floats(-6, 6), st.floats(-300, 300), st.booleans())
def test_gain_offset_and_transposition_change_nothing(lines, decades, offset, turn):
    gain = 10**decades
    plain = sim.estimate(lines, "gaussian")
    other = sim.estimate(gain * ((lines.T if turn else lines) + offset), "gaussian")
    assert other.psf.fwhm == pytest.approx(plain.psf.fwhm, rel=0.01 if turn else 1e-4)
    assert other.noise.sigma == pytest.approx(gain * plain.noise.sigma, rel=0.01)


def test_row_noise_is_not_taken_for_detail(lines):
    stripes = np.random.default_rng(1).normal(size=(len(lines), 1))
    assert sim.estimate(lines + stripes).psf.fwhm == pytest.approx([4.5, 4.5], rel=0.05)


def test_gaps_do_not_bias_the_width(lines):
    holed = np.where(np.random.default_rng(1).random(lines.shape) < 0.005, np.nan, lines)
    holed[100:120, 60:90] = holed[:, 200] = np.nan
    found = sim.estimate(holed, "gaussian")
    assert found.reliable
    assert found.psf.fwhm == pytest.approx([4.5, 4.5], rel=0.05)


def test_a_wrong_stated_variance_is_questioned_and_not_used(lines):
    plain = sim.estimate(lines, "gaussian")
    found = sim.estimate(lines, "gaussian", noise=sl.Noise(2 * plain.noise.sigma))
    assert found.psf.fwhm == pytest.approx(plain.psf.fwhm, rel=1e-3)
    assert (found.reliable, sim.codes(found)) == (False, ["noise-overstated"])


def compressed(image):
    file = io.BytesIO()
    PIL.Image.fromarray((image * 250 / image.max()).astype(np.uint8)).save(file, "jpeg", quality=60)
    return np.array(PIL.Image.open(file))


def riddled(image):
    return np.where(np.random.default_rng(1).random(image.shape) < 0.3, np.nan, image)


@pytest.mark.parametrize(
    ("spoil", "fwhm"),
    [
        (lambda image: ndimage.shift(image, 0.5, order=1, mode="nearest"), np.hypot(4.5, 1.18)),
        (lambda image: ndimage.gaussian_filter(image, 0.6), np.hypot(4.5, 1.41)),
        (lambda image: ndimage.zoom(image, 2, grid_mode=True, mode="reflect"), 9),
        (lambda _: sim.observed(sim.filaments, sim.gaussian(4.5), np.inf), 4.5),
    ],
    ids=["shifted", "smoothed", "enlarged", "clean"],
)
def test_a_processed_frame_gives_its_width(lines, spoil, fwhm):
    found = sim.estimate(spoil(lines))
    assert found.reliable
    assert found.psf.fwhm == pytest.approx([fwhm] * 2, rel=0.08)


@pytest.mark.parametrize(
    ("spoil", "code"),
    [
        (riddled, "many-gaps"),
        (compressed, "compressed"),
        (lambda image: image + 10 * (np.indices(image.shape).sum(0) % 2), "pattern"),
        (lambda image: np.random.default_rng(0).normal(size=image.shape), "only-noise"),
        (np.ones_like, "flat"),
        (lambda image: image[:3, :3], "too-small"),
    ],
)
def test_a_spoilt_frame_is_doubted_for_its_reason(lines, spoil, code):
    found = sim.estimate(spoil(lines))
    assert not found.reliable
    assert code in sim.codes(found)
    assert max(found.psf.fwhm) < 1.1 * 4.5


def test_a_sharp_image_gets_no_blur():
    rng = np.random.default_rng(0)
    found = sim.estimate(sim.noisy(rng, sim.stars(rng)))
    assert not found.reliable
    assert max(found.psf.fwhm) < 1


@settings(max_examples=80)
@given(
    st.lists(st.sampled_from([1, 2, 3, 7, 30]), min_size=1, max_size=3),
    st.sampled_from([0, 1.5]),
    st.sampled_from([0, 0.2, 0.9]),
)
def test_awkward_input_gives_finite_numbers_and_no_warning(shape, blur, missing):
    rng = np.random.default_rng(0)
    image = ndimage.gaussian_filter(rng.normal(size=shape), blur).astype(np.float32)
    image.flat[1:] = np.where(rng.random(image.size - 1) < missing, np.nan, image.flat[1:])
    found = sim.estimate(image)
    assert np.isfinite([*found.psf.fwhm, found.noise.sigma, found.noise.gain]).all()
    assert found.reliable or found.notes


@pytest.mark.parametrize(("blur", "size"), [(sim.trail, 6), (sim.trail, 10), (sim.disc, 10)])
def test_stars_that_are_trailed_or_out_of_focus_are_not_taken_for_objects(blur, size):
    found = sim.estimate(sim.observed(lambda rng: sim.stars(rng, (384, 384)), blur(size), 20, 1))
    assert found.psf.fwhm == pytest.approx(sl.Measured(blur(size), background=0).fwhm, rel=0.1)
