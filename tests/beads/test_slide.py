import numpy as np
import pytest

from napari_surelet.beads.slide import psf_from_beads
from napari_surelet.errors import InputError
from napari_surelet.psf.families import resolve_psf

PLACES = np.mgrid[25:160:50, 25:160:50].reshape(2, -1).T + np.linspace(-2.3, 2.4, 18).reshape(9, 2)


def spots(shape, places, sigma=1.5):
    grid = np.indices(shape).T
    return sum(np.exp(-0.5 * (((grid - p) / sigma) ** 2).sum(axis=-1)).T for p in places)


def recorded(light):
    return np.random.default_rng(0).poisson(2000 * light + 20) + 100


def field(places=PLACES, sigma=1.5):
    return spots((160, 160), places, sigma)


def error(psf, sigma=1.5):
    kernel = psf.kernel()
    true = spots(kernel.shape, [np.array(kernel.shape) // 2], sigma)
    return abs(kernel / kernel.sum() * true.sum() - true).max()


def distances(found, places):
    return np.linalg.norm(found[:, None] - places, axis=-1).min(axis=1)


@pytest.mark.parametrize("sigma", [1.0, 1.5, 3.0])
def test_stars_are_found_aligned_and_averaged(sigma):
    psf = psf_from_beads(recorded(field(sigma=sigma)))
    assert len(psf.positions) == 9
    assert distances(psf.positions, PLACES).max() < 0.06
    assert error(psf, sigma) < 0.03
    assert resolve_psf(psf, 2) is psf
    assert psf.notes == ("The PSF is the mean of 9 point sources.",)


def test_beads_in_a_thin_stack_with_a_drifting_background():
    places = np.c_[[8.2, 10.6, 9.5, 11.1], PLACES[[0, 1, 3, 4]]]
    drift = np.linspace(0, 30, 20)[:, None, None]
    psf = psf_from_beads(recorded(spots((20, 100, 100), places, (2.2, 1.4, 1.4))) + drift)
    assert len(psf.positions) == 4
    assert distances(psf.positions, places).max() < 0.05
    assert error(psf, (2.2, 1.4, 1.4)) < 0.03


@pytest.mark.parametrize("given", [None, PLACES])
def test_saturated_stars_clumps_and_hot_pixels_are_left_out(given):
    light = field(PLACES[2:]) + 5 * field(PLACES[:1]) + field(PLACES[1:2], 2.6)
    image = np.minimum(recorded(light), 4095)
    image[[50, 100, 131], [50, 12, 130]] = 3000
    psf = psf_from_beads(image, given)
    assert len(psf.positions) >= 6
    assert distances(psf.positions, PLACES[2:]).max() < 0.1
    assert error(psf) < 0.03
    assert given is None or len(psf.rejected) == 2


def test_rough_and_repeated_positions_snap_to_their_stars():
    psf = psf_from_beads(recorded(field()), [PLACES[0] + 2, PLACES[0] - 2, PLACES[4] + (3, -1)])
    assert len(psf.positions) == 2
    assert distances(psf.positions, PLACES[[0, 4]]).max() < 0.06
    assert "few" in psf.notes[1]


def test_a_neighbour_and_the_border_stay_out_of_the_psf():
    psf = psf_from_beads(recorded(field([(8.3, 40), (12, 52.5)])), [(8, 40)])
    assert error(psf) < 0.05


def test_a_tail_stays_on_its_side():
    kernel = psf_from_beads(recorded(field() + 0.15 * field(np.add(PLACES, (2, 3))))).kernel()
    y, x = np.unravel_index(kernel.argmax(), kernel.shape)
    assert kernel[y + 3, x + 4] > 5 * kernel[y - 3, x - 4]


def test_masked_stars_are_not_used():
    image = np.ma.masked_array(recorded(field()), field(PLACES[:3]) > 0.5)
    assert len(psf_from_beads(image).positions) == 6


def test_unlike_sources_are_doubted():
    light = sum(field([p], s) for p, s in zip(PLACES, np.linspace(1.2, 3.5, 9), strict=True))
    assert "may not be points" in psf_from_beads(recorded(light), PLACES).notes[-1]


def test_a_few_stars_win_over_more_galaxies():
    psf = psf_from_beads(recorded(field(PLACES[:2]) + 0.5 * field(PLACES[4:], 2.6)))
    assert distances(psf.positions, PLACES[:2]).max() < 0.06
    assert error(psf) < 0.03
    assert "galaxies" in psf.notes[-1]
    assert len(psf.rejected) == 5


def test_narrow_tracks_raise_a_doubt_but_do_not_replace_the_stars():
    psf = psf_from_beads(recorded(field(PLACES[:2], (0.8, 1.4)) + field(PLACES[4:], 2.0)))
    assert error(psf, 2.0) < 0.03
    assert "narrower" in psf.notes[-1]


def test_the_pixel_size_carries_over():
    psf = psf_from_beads(recorded(field()), pixel_size=0.1)
    finer = resolve_psf(psf, 2, (0.05, 0.05))
    assert finer.fwhm == pytest.approx([2 * 1.5 * 2.355] * 2, rel=0.04)


@pytest.mark.parametrize(
    ("image", "options", "words"),
    [
        (recorded(np.zeros((64, 64))), {}, "no isolated"),
        (recorded(np.zeros((64, 64))), {"positions": [(30, 30)]}, "no usable source"),
        (recorded(field()), {"saturation": 1000}, "no isolated"),
        (np.ones((64, 64)), {}, "flat"),
        (np.full((64, 64), np.nan), {}, "missing"),
        (np.ones((64, 64, 3)), {}, "one channel"),
        (np.ones(64), {}, "YX or ZYX"),
        (np.broadcast_to(1.0, (10**5, 10**5)), {}, "crop it"),
        (field(), {"positions": [(1, 2, 3)]}, "row of 2"),
        (field(), {"positions": np.empty((0, 2))}, "row of 2"),
        (field(), {"positions": [(20, 400)]}, "outside"),
        (field(), {"positions": [(20, np.nan)]}, r"is \[\(20, nan\)\]; pass a row of 2"),
    ],
)
def test_what_cannot_give_a_psf_is_refused(image, options, words):
    with pytest.raises(InputError, match=words):
        psf_from_beads(image, **options)
