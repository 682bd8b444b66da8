"""Monte-Carlo SURE against the error that it estimates."""

import numpy as np
import pytest
from scipy import ndimage

from fields import photograph
from napari_surelet.restore.sure import Probe, Sure, unit_noise

TRUTH = np.float32(photograph() / 8)


@pytest.mark.parametrize("weighting", [lambda x: x, lambda x: ndimage.laplace(x, mode="wrap")])
def test_it_is_unbiased_for_a_nonlinear_filter_under_uneven_noise(weighting):
    rng, ratios = np.random.default_rng(0), []
    deviation = np.sqrt(1 + TRUTH / 8)

    def predicted(data):
        smooth = ndimage.gaussian_filter(data, 1.5, mode="wrap")
        return data - 3 * np.tanh((data - smooth) / 3)

    for seed in range(16):
        data = np.float32(TRUTH + deviation * rng.normal(size=TRUTH.shape))
        sure = Sure(data, Probe.of(deviation * unit_noise(data.shape, (), seed), data), weighting)
        risk = sure.risk(predicted(data), predicted(sure.perturbed))
        ratios.append(risk / np.sum(weighting(predicted(data) - TRUTH) ** 2))
    assert np.mean(ratios) == pytest.approx(1, abs=3 * np.std(ratios, dtype=float) / 4 + 0.01)


def test_the_risk_of_a_gain_on_no_signal_has_its_closed_form():
    """For the prediction g y, SURE is (1 - g)² |y|² + (2 g - 1) n."""
    data = unit_noise((32, 40), (), 1)
    sure = Sure(data, Probe.of(unit_noise(data.shape, ()), data), lambda x: x)
    assert sure.risk(0.3 * data, 0.3 * sure.perturbed) == pytest.approx(0.09 * data.size, rel=1e-3)


def test_a_probe_stays_resolved_on_bright_data_with_missing_pixels():
    data = np.float32([1e7, np.nan, -3e7])
    probe = Probe.of(np.ones(3, np.float32), data)
    np.testing.assert_allclose(
        probe.response(data, probe.added_to(data)), [1, np.nan, 1], rtol=0.02
    )
