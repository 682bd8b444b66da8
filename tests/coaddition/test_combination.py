from dataclasses import replace

import numpy as np
import pytest
from scipy import ndimage

import napari_surelet as sl
import nights
from napari_surelet import io
from nights import DITHERED, SIDE, SKY, Shot

INNER = np.s_[12:-12, 12:-12]
VARIED = [
    Shot(fwhm=4.0),
    Shot((30.3, -41.6), 2, fwhm=2.4, scale=0.8, sky=350),
    Shot((-8.5, 3.2), 183, fwhm=6.0, scale=0.6, sky=150),
    Shot((4.4, 9.9), 67, 1.02, fwhm=3.0, scale=0.9),
    Shot((-2.5, -6.5), -1, 0.99, fwhm=5.0),
]


def ideal(combined, shots, draw=nights.stars):
    """The mean, under the same weights, of the frames as they would lie on the first."""
    images = [draw(Shot(fwhm=it.fwhm)) for it in shots]
    return SKY + np.average(images, 0, [it.weight for it in combined.frames])


def errors(combined, expected):
    return (combined.image - expected) / np.sqrt(combined.variance)


@pytest.fixture(scope="module")
def varied():
    return sl.combine(nights.frames(VARIED))


def test_stars_give_a_large_shift_a_rotation_a_flip_and_a_change_of_scale(varied):
    assert nights.misplacement(varied, VARIED) < 0.1
    np.testing.assert_allclose([it.rotation for it in varied.frames], [0, 2, 183, 67, -1], atol=0.1)
    np.testing.assert_allclose(
        [it.shift for it in varied.frames], [it.shift for it in VARIED], atol=0.06
    )


def test_each_frames_brightness_sky_and_seeing_are_measured(varied):
    for frame, shot in zip(varied.frames, VARIED, strict=True):
        assert frame.scale == pytest.approx(shot.scale, rel=0.03)
        assert frame.sky == pytest.approx(shot.sky, abs=10)
        assert frame.fwhm == pytest.approx(shot.fwhm, rel=0.08)


def test_the_weight_is_the_square_of_a_stars_signal_over_its_noise(varied):
    levels = [nights.stars(it).mean() + it.sky for it in VARIED]
    weights = np.array([(it.scale / it.fwhm) ** 2 for it in VARIED]) / levels
    np.testing.assert_allclose(
        [it.weight for it in varied.frames], weights / weights.sum(), rtol=0.2
    )


def test_no_core_is_clipped_and_the_variance_is_that_of_the_result(varied):
    assert sum(it.rejected for it in varied.frames) < 20
    deepest, expected = varied.coverage == len(VARIED), ideal(varied, VARIED)
    assert errors(varied, expected)[deepest].std() == pytest.approx(1, abs=0.1)
    cores = deepest & (expected > SKY + 1000)
    assert varied.image[cores].sum() == pytest.approx(expected[cores].sum(), rel=0.015)


def test_the_coverage_counts_the_frames_that_show_a_pixel(varied):
    places = np.moveaxis(np.indices((SIDE, SIDE)), 0, -1)
    inside = [(abs(it.moved(places) - nights.MIDDLE) < SIDE / 2).all(axis=-1) for it in VARIED]
    assert np.mean(varied.coverage == np.sum(inside, axis=0)) > 0.99
    assert not varied.mask.any()


def test_deconvolve_takes_the_result_with_its_psf_and_keeps_its_flux(varied):
    result = sl.deconvolve(varied)
    assert result.reliable
    assert result.psf.fwhm == pytest.approx(varied.psf.fwhm)
    assert 2.4 < result.psf.fwhm[0] < 4
    assert result.image[INNER].sum() == pytest.approx(varied.image[INNER].sum(), rel=0.003)


@pytest.mark.parametrize(("draw", "far"), [(nights.surface, 30), (nights.planet, 22)])
def test_a_scene_without_points_is_registered_on_itself(draw, far):
    shots = [Shot(), Shot((far, -far), fwhm=4), Shot((3.3, 1.6), 180, scale=0.7), Shot((0, 5), 25)]
    combined = sl.combine(nights.frames(shots, draw))
    assert nights.misplacement(combined, shots, 15) < 0.2
    assert [it.scale for it in combined.frames] == pytest.approx([1, 1, 0.7, 1], rel=0.04)


@pytest.mark.parametrize("degrees", [7.3, 187.3])
def test_faint_markings_tell_which_way_up_a_banded_planet_lies(degrees):
    def banded(shot):
        y, x = np.moveaxis(shot.seen - nights.MIDDLE, -1, 0)
        disc = np.clip(1 - (y / 42) ** 2 - (x / 46) ** 2, 0, 1) ** 0.3
        light = disc * (20_000 + 3000 * np.cos(y / 4) + nights.surface(replace(shot, fwhm=3)))
        return ndimage.gaussian_filter(light, shot.fwhm / 2.355)

    shots = [Shot(fwhm=2.5), Shot((2, 3), degrees, fwhm=6), Shot((-3, 1), 4.4, fwhm=3)]
    assert nights.misplacement(sl.combine(nights.frames(shots, banded)), shots) < 0.3


def test_stars_that_hardly_stand_out_of_the_noise_are_registered():
    rng, shifts = np.random.default_rng(0), [(0, 0), (9, -4), (-6, 11), (3, 14)]
    light = ndimage.gaussian_filter(420.0 * (rng.random((320, 320)) < 0.0017), 2.3) + SKY
    combined = sl.combine([rng.poisson(np.roll(light, it, (0, 1))) for it in shifts])
    assert not combined.notes
    np.testing.assert_allclose([it.shift for it in combined.frames], shifts, atol=0.7)


def test_a_trail_beside_a_planet_does_not_hold_back_its_rotation():
    shots, (y, x) = [Shot(), Shot((2, 3), 1.5), Shot((-3, 1), -1.5)], np.indices((SIDE, SIDE))
    frames = nights.frames(shots, nights.planet)
    frames[1] += 600 * np.exp(-((y - 0.1 * x - 8) ** 2) / 5)
    frames[2] += 600 * np.exp(-((x - 0.1 * y - 105) ** 2) / 5)
    assert nights.misplacement(sl.combine(frames), shots, 20) < 0.2


def test_rays_a_satellite_and_a_gradient_leave_no_trace():
    frames, (y, x) = nights.frames(DITHERED), np.indices((SIDE, SIDE))
    # Both are as broad as the stars, so no frame shows them by itself.
    frames[0] += 300 * np.exp(-((y - 0.6 * x - 20) ** 2) / 5)
    frames[2] += 2000 * np.exp(-((y - 70) ** 2 + (x - 40) ** 2) / 4)
    frames[3] += 0.8 * x
    frames[:, 30, 90] += 5000
    combined = sl.combine(frames)
    expected = SKY + nights.stars(Shot())
    left = ndimage.gaussian_filter(errors(combined, expected), 1.5)[INNER]
    assert abs(left[expected[INNER] < SKY + 20]).max() < 1.2
    assert [it.rejected > 20 for it in combined.frames] == [True, False, True, False, False]


def test_a_satellite_leaves_no_trace_on_the_slope_of_a_galaxy():
    def galaxy(shot):
        distances = np.sum((shot.seen - nights.MIDDLE) ** 2, axis=-1)
        return nights.stars(shot, nights.catalogue(count=70)) + 6000 * np.exp(-distances / 900)

    frames, (y, x) = nights.frames(DITHERED, galaxy), np.indices((SIDE, SIDE))
    frames[1] += 600 * np.exp(-((y - 0.1 * x - 40) ** 2) / 5)
    combined = sl.combine(frames)
    left = ndimage.gaussian_filter(errors(combined, SKY + galaxy(Shot())), 1.5)
    assert np.quantile(abs(left[INNER]), 0.995) < 1


@pytest.mark.parametrize("crossed", [0, 2])
def test_a_trail_that_outshines_all_stars_does_not_pass_for_a_bright_frame(crossed):
    (places, _), (y, x) = nights.catalogue(), np.indices((SIDE, SIDE))
    frames = nights.frames(DITHERED, lambda it: nights.stars(it, (places, np.full(220, 1500))))
    frames[crossed] += 600 * np.exp(-((y - 0.4 * x - 30) ** 2) / 6)
    assert [it.scale for it in sl.combine(frames).frames] == pytest.approx([1] * 5, rel=0.15)


def test_a_hot_pixel_goes_even_if_the_frames_are_not_dithered():
    frames, expected = nights.frames([Shot()] * 3), SKY + nights.stars(Shot())
    place = np.unravel_index(ndimage.uniform_filter(expected, 9)[INNER].argmin(), (104, 104))
    frames[:, *np.add(place, 12)] += 5000
    assert sl.combine(frames).image[INNER][place] == pytest.approx(SKY, abs=50)


def test_single_photons_are_not_rejected():
    light = nights.stars(Shot(fwhm=5), nights.catalogue(count=600)) / 1000 + 0.02
    frames = np.random.default_rng(0).poisson(light, (8, SIDE, SIDE)).astype(np.uint8)
    combined = sl.combine(frames)
    assert sum(it.rejected for it in combined.frames) < 0.003 * frames.sum()
    # The first frame sets the units, and its own 3,000 photons scatter by 2 %.
    assert combined.image.mean() == pytest.approx(light.mean(), rel=0.05)


def test_a_frames_mask_variance_and_saturation_are_heeded():
    frames, expected = nights.frames([Shot()] * 3), SKY + nights.stars(Shot())
    mask, variance = np.zeros(expected.shape, bool), expected.copy()
    # These faults are too weak to be rejected.
    mask[:, 20:24], variance[60:90] = True, 25 * expected[60:90]
    frames[0, mask] -= 30
    frames[1, 60:90] += np.random.default_rng(1).normal(0, np.sqrt(24 * expected[60:90]))
    header = nights.header(Shot(), SATURATE=2500)
    images = [
        io.Image(frames[0], "YX", mask=mask),
        io.Image(frames[1], "YX", variance=variance),
        io.Image(np.minimum(frames[2], 2500), "YX", header=header),
    ]
    combined = sl.combine(images)
    assert errors(combined, expected)[mask].mean() == pytest.approx(0, abs=0.25)
    assert np.median(combined.variance[60:90] / expected[60:90]) == pytest.approx(
        1 / 2.04, rel=0.15
    )
    assert errors(combined, expected)[60:90].std() == pytest.approx(1, abs=0.1)
    cores = expected > 3000
    assert combined.image[cores].sum() == pytest.approx(expected[cores].sum(), rel=0.02)


def test_what_is_saturated_or_masked_in_every_frame_is_masked():
    dead, expected = np.zeros((SIDE, SIDE), bool), SKY + nights.stars(Shot())
    dead[50:53, 60] = True
    combined = sl.combine(np.minimum(nights.frames([Shot()] * 3), 2500), mask=dead, saturation=2500)
    assert combined.mask[(expected > 2800) | dead].all()
    assert not combined.mask[(expected < 2200) & ~dead].any()
    assert np.isfinite(combined.image).all()


def test_bad_frames_are_left_out_by_name_and_the_next_gives_the_pixels():
    frames = list(nights.frames([Shot((9, 9), scale=0.1), *DITHERED]))
    other = nights.frames([Shot()], lambda it: nights.stars(it, nights.catalogue(5)))[0]
    combined = sl.combine([other, *frames, np.full_like(other, np.nan)])
    reasons = [it.left_out for it in combined.frames]
    assert ("field" in reasons[0], "cloudy" in reasons[1], "NaN" in reasons[-1]) == (True,) * 3
    assert [note[:16] for note in combined.notes] == [f"Left out frame {it}" for it in (0, 1, 7)]
    assert nights.misplacement(replace(combined, frames=combined.frames[2:-1]), DITHERED) < 0.05
    assert sum(it.weight for it in combined.frames[2:-1]) == pytest.approx(1)


def test_frames_of_different_fields_are_refused():
    frames = [nights.stars(Shot(), nights.catalogue(seed)) + SKY for seed in (1, 2)]
    with pytest.raises(sl.InputError, match=r"fewer than two frames .* one field"):
        sl.combine(np.random.default_rng(0).poisson(frames))


@pytest.mark.parametrize("unit", [1, 1e-20])
def test_frames_of_noise_alone_are_averaged_as_they_lie(unit):
    frames = unit * np.random.default_rng(0).normal(5, 2, (4, 96, 96))
    combined = sl.combine(frames)
    assert np.std(combined.image / unit - frames.mean(axis=0) / unit) < 0.25
    assert np.mean(combined.variance / unit**2) == pytest.approx(1, rel=0.1)
    assert "no detail" in combined.notes[0]


def test_frames_without_noise_give_their_scene():
    combined = sl.combine([nights.stars(it) for it in DITHERED[:3]])
    expected = nights.stars(Shot())
    assert abs(combined.image - expected)[INNER].max() < 0.01 * expected.max()


def test_bayer_frames_keep_their_colours_through_a_flip():
    shots, colour = [*DITHERED[:3], Shot((1, 2), 180)], np.array([1.0, 0.6, 0.25])
    shots, cells = (
        [replace(it, fwhm=5) for it in shots],
        np.tile(colour[[[1, 0], [2, 1]]], (64, 64)),
    )
    combined = sl.combine(
        nights.frames(shots, lambda it: cells * nights.stars(it)), color_filter="grbg"
    )
    assert (combined.axes, combined.image.shape) == ("YXS", (SIDE, SIDE, 3))
    assert nights.misplacement(combined, shots) < 0.15
    expected = nights.stars(shots[0])[INNER]
    slopes = np.tensordot(expected, combined.image[INNER] - SKY) / np.sum(expected**2)
    np.testing.assert_allclose(slopes, colour, rtol=0.04)


def test_each_colour_has_its_own_transparency():
    def coloured(shot):
        return nights.stars(shot)[..., None] * (1, 0.8, 0.6 if any(shot.shift) else 1)

    combined = sl.combine(nights.frames(DITHERED[:3], coloured))
    expected = nights.stars(Shot())[INNER]
    slopes = np.tensordot(expected, combined.image[INNER] - SKY) / np.sum(expected**2)
    np.testing.assert_allclose(slopes, (1, 0.8, 1), rtol=0.02)


def test_stacks_are_registered_along_z_too():
    rng, shape, shifts = np.random.default_rng(0), (20, 48, 48), [(0, 0, 0), (2.4, -3.3, 1.5)]
    beads = rng.uniform(-3, np.add(shape, 3), (120, 3))

    def stack(shift):
        lines = (
            np.exp(-((np.arange(n) - at[:, None]) ** 2) / 4)
            for n, at in zip(shape, (beads + shift).T, strict=True)
        )
        return rng.poisson(20 + 400 * np.einsum("nz,ny,nx->zyx", *lines))

    combined = sl.combine([stack(it) for it in shifts], axes="ZYX")
    np.testing.assert_allclose([it.shift for it in combined.frames], shifts, atol=0.1)
    assert (combined.coverage[5, 20, 20], combined.coverage[-1, 20, 20]) == (2, 1)


@pytest.mark.parametrize("stage", ["Comparing a few frames", "Making a template", "Combining"])
def test_raising_from_the_progress_cancels_and_leaves_no_file(stage, tmp_path, monkeypatch):
    def progress(name, done, total):
        if name == stage and (done or not total):
            raise OSError("stop")

    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    with pytest.raises(OSError, match="stop"):
        sl.combine(nights.frames(DITHERED[:2]), progress=progress)
    assert list(tmp_path.iterdir()) == []
