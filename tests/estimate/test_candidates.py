"""How measurements are pooled, and how candidates compete."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import napari_surelet as sl
from napari_surelet.estimate.candidates import Candidate, Measurements, Source
from napari_surelet.estimate.inspection.guess import Measure


def measure(fwhm, error):
    return Measure(np.log([fwhm]), np.array([error]))


def best(evidence, fwhm, error, trust=0.6):
    """Against sources of this width."""
    stars = Candidate(Source.STARS, sl.Gaussian(fwhm), measure(fwhm, error), trust)
    return evidence.best(sl.Gaussian(float(np.exp(evidence.size.value[0]))), stars)


@given(st.floats(1, 30), st.floats(0.01, 0.15), st.floats(0.01, 0.15))
def test_two_that_agree_give_their_size_and_no_larger_an_error_than_both(fwhm, first, second):
    size = Measurements(measure(fwhm, first), measure(fwhm, second)).size
    assert np.exp(size.value) == pytest.approx(fwhm, rel=0.005)
    assert size.error < max(first, second)


def test_the_more_certain_of_two_near_ones_counts_more():
    assert 4 < np.exp(Measurements(measure(4, 0.02), measure(4.4, 0.1)).size.value) < 4.05


def test_two_that_contradict_each_other_leave_a_large_error():
    assert Measurements(measure(3, 0.03), measure(6, 0.15)).size.error > 0.15


def test_the_optics_bound_a_vague_size_from_below_and_leave_a_clear_one_above_them():
    limit = np.log([4.0])
    assert np.exp(Measurements(measure(3, 0.4), limit=limit).size.value) > 0.98 * 4
    assert np.exp(Measurements(measure(6, 0.02), limit=limit).size.value) == pytest.approx(
        6, rel=0.02
    )


def test_scene_in_the_finest_detail_narrows_a_vague_size_and_not_a_clear_one():
    vague, clear = (Measurements(*[measure(3, it)] * 2, sharp=True) for it in (0.7, 0.03))
    assert np.exp(vague.size.value) < 1.6
    assert np.exp(clear.size.value) == pytest.approx(3, rel=0.01)


def test_clear_stars_win_over_a_spectrum_that_agrees_with_them():
    assert best(Measurements(measure(4, 0.05), measure(4, 0.05)), 4.1, 0.01).source is Source.STARS


def test_faint_stars_that_lose_still_draw_the_size_their_way():
    winner = best(Measurements(measure(4, 0.03), measure(4, 0.05)), 4.2, 0.04, trust=0.99)
    assert winner.source is Source.SPECTRUM
    assert 4.03 < np.exp(winner.size.value) < 4.1


def test_sources_far_wider_than_a_certain_blur_are_objects():
    winner = best(Measurements(measure(3, 0.03), measure(3, 0.05)), 8, 0.01)
    assert winner.source is Source.SPECTRUM
    assert winner.size.error < 0.1


def test_a_spectrum_that_shows_the_sources_is_no_proof_that_they_are_points():
    winner = best(Measurements(measure(6, 0.02), measure(4, 0.1)), 6, 0.01)
    assert winner.source is Source.SPECTRUM
    assert np.exp(winner.size.value) < 5


def test_sources_narrower_than_the_blur_refute_it():
    assert best(Measurements(measure(6, 0.03), measure(6, 0.1)), 3, 0.02).source is Source.STARS


def test_one_window_that_is_far_off_does_not_move_the_pooled_size():
    pooled = Measure.pooled(np.array([[1.0], [1.02], [0.98], [2.0]]), np.full((4, 1), 0.05))
    assert pooled.value == pytest.approx(1, abs=0.01)
    assert 0.05 / np.sqrt(3) < pooled.error < 0.05


def test_stars_with_uncertain_wings_set_the_width_and_leave_the_shape_to_the_spectrum():
    measured = Measurements(measure(4, 0.04), measure(4, 0.05))
    stars = Candidate(Source.STARS, sl.Gaussian(4.2), measure(4.2, 0.015), 0.99, wings=0.08)
    winner = measured.best(sl.Gaussian(4), stars)
    assert winner.source is Source.SPECTRUM
    assert np.exp(winner.size.value) == pytest.approx(4.2, rel=0.015)


def test_stars_with_uncertain_wings_win_by_a_shape_that_the_spectrum_lacks():
    trailed = sl.Gaussian((4, 7))
    stars = Candidate(Source.STARS, trailed, measure(5.3, 0.015), 0.99, wings=0.08)
    winner = Measurements(measure(4.2, 0.04), measure(4.2, 0.05)).best(sl.Gaussian(4.2), stars)
    assert winner.psf is trailed
