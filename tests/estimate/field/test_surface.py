import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from napari_surelet.estimate.field.surface import Support, best_surface

WANTED, SCATTER = Support(0.06), 0.02
CORNERS = np.array([[0, 0], [0, 1000], [1000, 0], [1000, 1000], [500, 500]], float)


def bowl(places):
    return 0.3 * np.sum((places / 500 - 1) ** 2, axis=1, keepdims=True) / 2


def fitted(places, values, rng):
    noisy = values + SCATTER * rng.normal(size=values.shape)
    return best_surface(places, noisy, np.full(len(places), SCATTER), WANTED)


@settings(max_examples=40)
@given(st.integers(0, 10**6), st.integers(0, 150))
def test_scatter_alone_gives_no_surface(seed, count):
    rng = np.random.default_rng(seed)
    assert fitted(rng.uniform(0, 1000, (count, 2)), np.zeros((count, 1)), rng) is None


@pytest.mark.parametrize("outliers", [0, 0.4])
def test_a_bowl_is_found_among_wider_outliers(outliers):
    rng = np.random.default_rng(1)
    places = rng.uniform(0, 1000, (150, 2))
    wider = (rng.random((150, 1)) < outliers) * rng.uniform(0.15, 0.8, (150, 1))
    surface = fitted(places, bowl(places) + wider, rng)
    np.testing.assert_allclose(surface(CORNERS), bowl(CORNERS), atol=0.04)
    assert not surface.members[wider[:, 0] > 0].any()


def test_far_from_its_measurements_a_surface_keeps_to_the_nearest():
    rng = np.random.default_rng(2)
    places = rng.uniform(0, [1000, 300], (80, 2))
    surface = fitted(places, (places[:, 1:] / 300) ** 2 / 4, rng)
    # The parabola itself would reach 2.8 there.
    assert 0.2 < surface(np.array([[500.0, 1000]]))[0, 0] < 0.36


def test_an_axis_without_change_gets_one_node():
    rng = np.random.default_rng(3)
    places = rng.uniform(0, 100, (60, 3))
    nodes = fitted(places, places[:, :1] / 400, rng).nodes((slice(0, 101),) * 3)
    assert nodes == ((0, 50, 100), (50,), (50,))
