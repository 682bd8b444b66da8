"""Hot pixels, cosmic rays, bad lines, and saturation that a pipeline has disguised."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import ndimage, special

import napari_surelet as sl
import simulated as sim
from fields import rms
from napari_surelet.noise import outliers

SCENE = 6 * sim.filaments(np.random.default_rng(0), (160, 160))
LIGHT, TRUTH = sim.blurred(SCENE, sim.gaussian(4)), sim.blurred(SCENE, sim.gaussian(2)) + 100
FRAME = np.random.default_rng(1).poisson(LIGHT) + 100.0


def hot_pixels(frame):
    frame[20::30, 15::30] += 900


def clusters(frame):
    for y, x in ((0, 0), (0, 1), (1, 0), (1, 1)):
        frame[20 + y :: 50, 25 + x :: 50] += 700 + 200 * y - 100 * x


def rays(frame):
    steps = np.arange(9)
    frame[30 + steps, 40 + steps // 2] += 1500
    frame[100 + steps // 3, 90 + steps] += 600


def dead_column(frame):
    frame[:, 70] = 0


def warm_row(frame):
    frame[90] += 100


def column_from_a_trap(frame):
    frame[60:, 33:35] += 300


def star_field(fwhm, centred, seed=0):
    """Gaussian stars of this width before the pixels collect their light."""
    rng = np.random.default_rng(seed)
    places = np.mgrid[12:190:16, 12:190:16].reshape(2, -1).T + rng.uniform(-3, 3, (144, 2))
    places = places.round() if centred else places
    edges = (np.arange(201) - 0.5 - places[..., None]) * sim.FWHM_PER_SIGMA / fwhm
    lines, fluxes = np.diff(special.ndtr(edges)), 10 ** rng.uniform(3, 5, 144)
    light = np.einsum("n,ny,nx->yx", fluxes, lines[:, 0], lines[:, 1])
    return rng.poisson(light + 80).astype(float), places.round().astype(int)


@pytest.fixture(scope="module")
def intact():
    return sl.deconvolve(FRAME, resolution=2)


@pytest.mark.parametrize(
    ("spoil", "kinds"),
    [
        (hot_pixels, ["hot"]),
        (clusters, ["hot", "rays"]),
        (rays, ["rays"]),
        (dead_column, ["lines"]),
        (warm_row, ["lines"]),
        (column_from_a_trap, ["lines"]),
    ],
)
def test_a_defect_is_counted_by_its_kind_and_harms_neither_psf_nor_result(intact, spoil, kinds):
    spoil(frame := FRAME.copy())
    result, count = sl.deconvolve(frame, resolution=2), np.count_nonzero(frame != FRAME)
    assert sum(getattr(result.bad_pixels, it) for it in kinds) == pytest.approx(count, rel=0.15)
    assert result.reliable
    assert result.psf.fwhm == pytest.approx([4, 4], rel=0.06)
    assert rms(result.image - TRUTH) < 1.2 * rms(intact.image - TRUTH)


def test_an_intact_frame_has_none(intact):
    assert intact.bad_pixels.total == 0


@pytest.mark.parametrize("centred", [False, True])
@pytest.mark.parametrize("fwhm", [0.7, 1.2, 2])
@pytest.mark.parametrize("psf", ["auto", sl.Gaussian(1.5)], ids=["blind", "given"])
@pytest.mark.filterwarnings("ignore::napari_surelet.ReliabilityWarning")
def test_undersampled_stars_are_neither_defects_nor_noise(psf, fwhm, centred):
    result = sl.deconvolve(star_field(fwhm, centred)[0], psf)
    assert result.bad_pixels.total <= 1
    assert result.noise.variance(80) == pytest.approx(80, rel=0.15)


def test_hot_pixels_are_found_among_undersampled_stars():
    frame, _ = star_field(1.3, False)
    frame[4::32, 4::32] += 2000
    assert sl.deconvolve(frame).bad_pixels.hot == pytest.approx(49, abs=3)


def saturated_stars():
    scene = np.full((160, 160), 300.0)
    scene[20::40, 20::40] += np.geomspace(2e4, 6e6, 16).reshape(4, 4)
    return np.random.default_rng(0).poisson(sim.blurred(scene, sim.moffat(3.5))).astype(float)


def test_stars_that_saturated_before_a_flat_field_are_counted_and_not_hollow():
    raw, y = saturated_stars(), np.linspace(0, 1, 160)[:, None]
    flat = np.random.default_rng(1).normal(1 - 0.1 * y, 0.01, raw.shape)
    result = sl.deconvolve(np.minimum(raw * flat, 25000) / flat)
    assert result.bad_pixels.saturated == pytest.approx(np.sum(raw * flat > 25000), rel=0.25)
    assert (
        result.image[20::40, 20::40] == ndimage.maximum_filter(result.image, 9)[20::40, 20::40]
    ).all()


def test_saturated_cores_that_were_set_to_zero_are_filled():
    raw = saturated_stars()
    result = sl.deconvolve(np.where(raw > 25000, 0, raw))
    assert result.bad_pixels.saturated >= 0.9 * np.sum(raw > 25000)
    assert result.image[20::40, 20::40][raw[20::40, 20::40] > 25000].min() > 25000


def test_tiles_find_the_same_outliers_as_the_whole_frame():
    frame = FRAME.copy()
    for spoil in (hot_pixels, rays, dead_column, warm_row):
        spoil(frame)
    whole = sl.deconvolve(frame, sl.Gaussian(4))
    assert whole.recipe.apply(frame, tile_shape=(50, 70)).bad_pixels == whole.bad_pixels


@settings(max_examples=10)
@given(st.integers(0, 99), st.floats(1, 8), st.integers(5, 40), st.integers(5, 40))
def test_the_quick_test_is_its_plain_definition(seed, fwhm, height, width):
    rng = np.random.default_rng(seed)
    pixels = rng.standard_t(2, (height, width)).astype(np.float32)
    pixels[:, 2] += 3
    line = 16.0 ** -((np.arange(-2, 3) / fwhm) ** 2) @ [1, -4, 6, -4, 1] / 6
    share = np.clip(outliers.MARGIN * line, outliers.LEAST_SHARE, outliers.MOST_SHARE)
    expected = np.zeros(pixels.shape, bool)
    for axis in (0, 1):
        fourth = ndimage.correlate1d(pixels, [1, -4, 6, -4, 1], axis, mode="mirror")
        high, low = (
            ndimage.maximum_filter1d(it, 5, axis, mode="mirror") for it in (pixels, -pixels)
        )
        scores = fourth / np.sqrt(70) * (abs(fourth) > 6 * share * (high + low))
        lines, own = np.moveaxis(pixels, axis, 0), np.moveaxis(scores, axis, 0)
        for four, outer in ((lines[:4], own[:2]), (lines[-4:], own[-2:])):
            allowed = 2 * share * np.ptp(four, axis=0) + outliers.SLOPE * np.sqrt(20)
            outer *= abs(np.diff(four, 3, 0)) > allowed
        along = ndimage.correlate1d(scores.clip(-2, 2), np.ones(9) / 3, 1 - axis, mode="constant")
        expected |= np.maximum(abs(scores), abs(along) - 1e-5) > outliers.SUSPICIOUS
    found = outliers.suspects(pixels, sl.Noise(1), None, fwhm)
    np.testing.assert_array_equal(found, np.flatnonzero(expected))


def test_the_dark_edge_of_a_sensor_is_not_taken_for_zeroed_cores():
    frame = np.random.default_rng(0).normal(400, 1.5, (160, 160)).round()
    frame[:, 0] -= 40
    assert sl.deconvolve(frame, sl.Gaussian(2.5)).bad_pixels.saturated == 0


@pytest.mark.parametrize("step", [60, 100, 150])
def test_a_blurred_edge_at_the_border_is_no_bad_column(step):
    rng = np.random.default_rng(step)
    scene = 200 + sim.stars(rng, (200, 240))
    scene[:, 200:] -= step
    frame = sim.blurred(scene, sim.gaussian(4.7))[:, :200] + rng.normal(0, 2, (200, 200))
    assert sl.deconvolve(frame, sl.Gaussian(4.7)).bad_pixels.lines == 0
    frame[:, 0] -= 40
    assert sl.deconvolve(frame, sl.Gaussian(4.7)).bad_pixels.lines == pytest.approx(200, abs=10)
