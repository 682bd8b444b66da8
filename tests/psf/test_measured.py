import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage, special

from napari_surelet import psf_from_beads
from napari_surelet.errors import InputError
from napari_surelet.psf.airy import Airy
from napari_surelet.psf.confocal import Confocal
from napari_surelet.psf.families import resolve_psf
from napari_surelet.psf.interpolation import resampled
from napari_surelet.psf.measured import Measured
from napari_surelet.psf.moffat import Moffat
from napari_surelet.psf.widefield import Widefield

VOXEL = (0.25, 0.1, 0.1)


def spot(shape, sigma=1.5, centre=None):
    centre = np.array(shape) // 2 if centre is None else centre
    grid = np.indices(shape).T
    values = np.exp(-0.5 * (((grid - centre) / sigma) ** 2).sum(axis=-1)).T
    return values / values.sum()


def middle(kernel, shape):
    kernel = np.pad(kernel, [(size, size) for size in shape])
    corner = (np.array(kernel.shape) - shape) // 2
    return kernel[tuple(map(slice, corner, corner + shape))]


def widefield():
    return middle(Widefield(1.4, 0.52, pixel_size=VOXEL).kernel(), (21, 41, 41))


RADIUS = np.hypot(*np.mgrid[-7:8, -7:8])
CLEAN = {
    "gaussian": lambda: spot((21, 21)),
    "cut gaussian": lambda: spot((9, 9), 3),
    "line": lambda: spot((31,)),
    "box": lambda: np.ones((9, 9)),
    "disc": lambda: RADIUS < 5,
    "ring": lambda: (RADIUS < 7) & (RADIUS > 3),
    "streak": lambda: np.eye(15),
    "rational": lambda: 1 / (1 + RADIUS**2),
    "slow wings": lambda: 1 / (1 + RADIUS),
    "negative lobes": lambda: np.sinc(RADIUS / 2.5),
    "one pixel": lambda: np.ones((1, 1)),
    "padded pixel": lambda: RADIUS == 0,
    "raised middle": lambda: np.array([[1, 1, 1], [1, 8, 1], [1, 1, 1]]),
    "moffat": lambda: middle(Moffat(4, 1.5).kernel(), (21, 21)),
    "airy": lambda: middle(Airy(1.5, 0.4).kernel(), (25, 25)),
    "widefield": widefield,
    "narrow widefield": lambda: middle(widefield(), (21, 11, 11)),
    "confocal": lambda: Confocal(1.4, 0.52, pixel_size=VOXEL).kernel(),
}


@pytest.mark.parametrize("name", CLEAN)
def test_a_clean_kernel_is_only_normalised(name):
    kernel = CLEAN[name]()
    psf = Measured(7 * kernel)
    np.testing.assert_allclose(psf.kernel(), kernel / kernel.sum(), rtol=1e-12)
    assert psf.notes == ()


@given(st.integers(20, 33), st.floats(-3, 3), st.floats(-3, 3))
def test_any_size_and_position_gives_the_centred_kernel(size, dy, dx):
    kernel = Measured(spot((size, size + 1), centre=(size / 2 + dy, size / 2 + dx))).kernel()
    assert all(length % 2 for length in kernel.shape)
    assert kernel.sum() == pytest.approx(1)
    assert ndimage.center_of_mass(kernel) == pytest.approx(np.array(kernel.shape) // 2, abs=0.06)
    np.testing.assert_allclose(kernel, spot(kernel.shape), atol=0.04 * kernel.max())


def test_centring_keeps_the_modulus_of_the_otf_and_does_not_ring_far():
    sharp = spot((41, 41), 0.7, (20.2, 19.7))
    kernel = Measured(sharp).kernel()
    np.testing.assert_allclose(abs(np.fft.fft2(kernel)), abs(np.fft.fft2(sharp)), atol=1e-12)
    assert abs(kernel[[0, -1]]).max() < 1e-5 * kernel.max()


@pytest.mark.parametrize("sizes", [None, (0.05, 0.07)])
def test_a_tail_stays_on_its_side(sizes):
    comet = spot((30, 30), centre=(12.3, 14)) + 0.3 * spot((30, 30), 2, (16, 19))
    kernel = Measured(1e5 * comet + 100, 0.1).resolve(2, sizes).kernel()
    peak = np.unravel_index(kernel.argmax(), kernel.shape)
    assert (np.subtract(ndimage.center_of_mass(kernel), peak) > 0.5).all()


def test_a_lopsided_psf_is_centred_on_its_centroid():
    kernel = Measured(spot((41, 41)) + 0.3 * spot((41, 41), 1.5, (22, 22.5)), background=0).kernel()
    assert ndimage.center_of_mass(kernel) == pytest.approx(np.array(kernel.shape) // 2, abs=0.02)


@pytest.mark.parametrize("pedestal", [100, 0, -30])
@pytest.mark.parametrize("noise", [0, 3])
@pytest.mark.parametrize("shape", [(201,), (48, 48), (24, 40, 40)])
def test_a_pedestal_and_its_noise_are_removed(pedestal, noise, shape):
    true = spot(shape)
    psf = Measured(np.random.default_rng(0).normal(3000 * true / true.max() + pedestal, noise))
    kernel = psf.kernel()
    np.testing.assert_allclose(kernel, spot(kernel.shape), atol=0.015 * true.max())
    assert len(psf.notes) == bool(pedestal or noise)
    assert not noise or kernel.size < true.size / 4


def test_the_cone_of_a_noisy_widefield_psf_survives():
    true = widefield()
    recorded = np.random.default_rng(0).poisson(1e6 * true + 20) + 100
    planes = middle(Measured(recorded).kernel(), true.shape).sum(axis=(1, 2))
    np.testing.assert_allclose(planes, true.sum(axis=(1, 2)) / true.sum(), atol=0.005)


def test_a_hot_pixel_beside_the_psf_is_dropped():
    recorded = np.random.default_rng(0).normal(1e5 * spot((64, 64)) + 100, 3)
    recorded[5, 9] += 2000
    assert max(Measured(recorded).kernel().shape) < 30


def test_a_stated_background_is_taken_at_its_word():
    raised = spot((21, 21)) + 0.01
    np.testing.assert_allclose(Measured(raised, background=0).kernel(), raised / raised.sum())
    np.testing.assert_allclose(
        Measured(raised, background=0.01).kernel(), spot((21, 21)), atol=1e-15
    )


def test_a_kernel_stored_for_an_fft_is_unwrapped():
    true = spot((15, 21))
    np.testing.assert_allclose(Measured(np.fft.ifftshift(true)).kernel(), true)


def test_a_one_sided_decay_is_not_taken_for_a_wrapped_kernel():
    kernel = Measured(decay := 0.3 ** np.arange(6)).kernel()
    np.testing.assert_allclose(abs(np.fft.fft(kernel)), abs(np.fft.fft(decay, 11)) / decay.sum())
    assert kernel[7] > 0.05 > abs(kernel[:4]).max()


@pytest.mark.parametrize("shape", [(1, 9, 11), (9, 11, 1), (1, 1, 1, 9, 11), (9, 1, 11)])
def test_surplus_axes_of_length_one_are_dropped(shape):
    psf = resolve_psf(Measured(spot((9, 11)).reshape(shape), (0.1, 0.2)), 2, (0.1, 0.2))
    np.testing.assert_allclose(psf.kernel(), spot((9, 11)))
    assert psf.pixel_size == (0.1, 0.2)


def test_a_single_plane_serves_a_stack():
    assert resolve_psf(spot((1, 9, 9)), 3).kernel().shape == (1, 9, 9)


@given(st.floats(0.4, 3), st.floats(0.4, 3))
def test_resampling_gives_what_the_other_pixels_would_have_collected(height, width):
    def collected(size, pixel):
        return np.diff(special.ndtr((np.arange(size + 1) - size / 2) * pixel / 2.5))

    fine = np.outer(collected(31, 1), collected(31, 1))
    kernel = Measured(fine, 1).resolve(2, (height, width)).kernel()
    expected = np.outer(*map(collected, kernel.shape, (height, width)))
    assert kernel.sum() == pytest.approx(1)
    np.testing.assert_allclose(kernel, expected, atol=0.021 * expected.max())


@given(st.floats(1.1, 3), st.integers(2, 4))
def test_a_point_is_resampled_alike_however_many_zeros_surround_it(ratio, reach):
    def middle(zeros):
        line = resampled(np.pad([1.0], zeros), np.array([ratio]))
        return line[len(line) // 2]

    assert middle(reach) == pytest.approx(middle(20), abs=0.01)


def test_planes_are_sampled_and_not_summed():
    psf = Measured(spot((45, 9, 9), (4.5, 1, 1)), (0.1, 0.1, 0.1)).resolve(3, (0.3, 0.1, 0.1))
    np.testing.assert_allclose(psf.kernel(), spot((15, 9, 9), (1.5, 1, 1)), atol=1e-6)
    assert "resampled" in psf.notes[0]
    assert psf.resolve(3, (0.3, 0.1, 0.1)) is psf


@pytest.mark.parametrize(("own", "other"), [(None, (1, 1)), (0.1, None), (0.1083, (0.108, 0.108))])
def test_nothing_is_resampled_without_two_different_sizes(own, other):
    psf = Measured(spot((9, 9)), own)
    assert psf.resolve(2, other) is psf


def test_the_array_is_neither_changed_nor_shared():
    array = spot((9, 9))
    psf = Measured(array)
    psf.kernel()[:] = array[:] = 0
    assert {psf} == {Measured(spot((9, 9)))}


def test_the_width_is_that_at_half_the_peak():
    assert Measured(spot((41, 41), (3, 4))).fwhm == pytest.approx((7.064, 9.419), rel=0.01)


@pytest.mark.parametrize(
    ("array", "words"),
    [
        (np.zeros((9, 9)), "sums to 0"),
        (-spot((21, 21)), "positive sum"),
        (np.full((3, 3), np.nan), "NaN"),
        (np.ma.masked_equal(np.eye(3), 0), "masked"),
        (np.ones((3, 3), complex), "real array"),
        (None, "family name"),
        ([[1, 2], [3]], "not an array"),
        (np.ones((2, 3, 3, 3)), "one channel"),
        (np.ones((3, 3, 3)), "3 dimensions but the image has 2"),
        (np.broadcast_to(1.0, (10**5, 10**5)), "over the limit"),
    ],
)
def test_an_unusable_array_is_refused(array, words):
    with pytest.raises(InputError, match=words):
        resolve_psf(array, 2)


def test_an_array_without_a_peak_is_kept_but_doubted():
    psf = Measured(np.random.default_rng(0).normal(100, 3, (32, 32)))
    assert psf.kernel().size >= 32 * 32
    assert "no clear peak" in psf.notes[0]


def test_pixel_sizes_in_different_units_are_refused():
    with pytest.raises(InputError, match="same unit"):
        Measured(spot((9, 9)), 100).resolve(2, (0.1, 0.1))


PROFILES = {
    "moffat": lambda radius: (1 + 4 * (2**0.4 - 1) * radius**2) ** -2.5,
    "airy": lambda radius: (special.j1(3.2327 * radius) / (1.61635 * radius)) ** 2,
    "gaussian": lambda radius: 16.0 ** -(radius**2),
}


@pytest.mark.parametrize(("side", "slope"), [(15, 0), (21, 10), (61, 10)])
@pytest.mark.parametrize("name", PROFILES)
@pytest.mark.parametrize("measured", [Measured, psf_from_beads])
def test_a_bead_keeps_its_wings_in_a_tight_crop_on_an_offset_and_a_slope(
    measured, name, side, slope
):
    def wings(image):
        radius = np.hypot(*(np.indices(image.shape).T - np.array(image.shape) // 2).T)
        return image[(radius > 4) & (radius <= 7)].sum() / image[radius <= 4].sum()

    y, x = np.indices((side, side)) - side // 2
    light = 2e4 * PROFILES[name](np.hypot(y - 0.2, x + 0.2) / 4) + slope * (x + side)
    kernel = measured(np.random.default_rng(0).poisson(light) + 500.0).kernel()
    assert wings(kernel) == pytest.approx(wings(PROFILES[name](np.hypot(y, x + 1e-9) / 4)), rel=0.1)


@pytest.mark.parametrize("shift", [3, 6, 9])
def test_a_lopsided_kernel_without_noise_is_not_taken_for_one_on_a_slope(shift):
    y, x = np.mgrid[-14:15, -14:15]
    kernel = sum(
        share * (1 + (y**2 + (x - at) ** 2) / 4) ** -3 for share, at in [(3, 0), (1, shift)]
    )
    psf = Measured(kernel)
    assert not psf.notes
    assert psf.kernel().sum(axis=1).max() == pytest.approx(kernel[14].sum() / kernel.sum(), 0.01)
