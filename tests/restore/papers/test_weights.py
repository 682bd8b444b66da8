"""The fast path against the paper's plain form, and SURE against the truth."""

import numpy as np
import pytest

from fields import blur, counted, filaments, filtered, gaussian, noisy, photograph, rms
from napari_surelet import Measured, Noise
from napari_surelet.imaging.blur import Blur
from napari_surelet.restore.model import EXPONENT, ImageModel
from napari_surelet.restore.papers import multi_wiener
from napari_surelet.restore.papers.expansion import blocks
from napari_surelet.restore.papers.weights import TileSums, fit_weights
from napari_surelet.restore.sure import BETA
from napari_surelet.restore.tile import NormalizedTile, PaddedTile
from reference import Reference, polynomial

STRENGTH = 0.02


def periodic(pixels):
    return NormalizedTile.whole(pixels.astype(np.float32))


def expansion(model, levels=3):
    unfitted = multi_wiener.MultiWienerParameters(
        levels=levels, weights=(), point_stop=24, least_dip=2
    )
    return multi_wiener.MultiWiener(model, unfitted)


def restored(method, y, weights):
    return method.restored(PaddedTile.around(periodic(y), method.model), weights)


def both(kernel, shape, levels):
    method = expansion(ImageModel(Blur(Measured(kernel)), Noise(1), STRENGTH, None), levels)
    strengths = STRENGTH * np.array(multi_wiener.STRENGTHS)
    return method, Reference(kernel, shape, strengths, levels, EXPONENT)


def to_fast_basis(plain, method):
    """The paper's theta1 and theta2 become their difference and theta2; low-passes, differences."""
    rows = plain.reshape(len(multi_wiener.STRENGTHS), -1, *plain.shape[1:]).copy()
    rows[:, :-1:2] -= rows[:, 1::2]
    rows[1:, -1] -= rows[0, -1]
    return rows.reshape(method.size, *plain.shape[1:])


@pytest.fixture(scope="module")
def case():
    truth, kernel = (photograph() - 128) / 2, gaussian(1.2, 1.2)
    return truth, kernel, noisy(blur(truth, kernel), 1)


@pytest.mark.parametrize(
    ("shape", "levels"), [((9000,), 4), ((150, 141), 3), ((36, 40, 35), 2)], ids=["1", "2", "3"]
)
def test_fast_elements_and_their_sum_equal_the_plain_ones(shape, levels):
    rng, kernel = np.random.default_rng(0), gaussian(*[0.8, 1.0, 1.2][: len(shape)])
    y = noisy(blur(rng.laplace(0, 8, shape), kernel), 1)
    method, reference = both(kernel, shape, levels)
    plain = to_fast_basis(reference.elements(y, STRENGTH, polynomial)[0], method)
    padded = PaddedTile.around(periodic(y), method.model)
    sources = method.prepare(padded)
    for block in blocks(padded.core, method.reach):
        fast = block.trimmed(method.elements(sources, block))
        np.testing.assert_allclose(fast, plain[:, *block.region], atol=5e-3)
    weights = rng.normal(size=method.size)
    total = restored(method, y, weights)
    np.testing.assert_allclose(total, np.tensordot(weights, plain, 1), atol=2e-2)


def test_the_papers_divergence_equals_finite_differences():
    kernel = gaussian(1, 1)
    y = noisy(blur(np.random.default_rng(0).laplace(0, 8, (8, 10)), kernel), 1)
    _, reference = both(kernel, y.shape, 2)
    images, divergences = reference.elements(y, 0.001)
    measured = np.zeros(len(images))
    for pulse in np.eye(y.size).reshape(-1, *y.shape):
        change = (reference.elements(y + 1e-6 * pulse, 0.001)[0] - images) / 1e-6
        measured += np.tensordot(change, filtered(pulse, reference.inverse(0.001)), 2)
    np.testing.assert_allclose(measured, divergences, rtol=1e-3, atol=1e-3)


def test_the_probe_measures_the_papers_divergence(case):
    _, kernel, y = case
    method, reference = both(kernel, y.shape, 3)
    measured = []
    for seed in range(24):
        patch = TileSums(periodic(y), method, 0.1, seed)
        patch.run_stages()
        measured.append(patch.divergence)
    exact = to_fast_basis(reference.elements(y, 0.1 * STRENGTH, polynomial)[1], method)
    error = np.std(measured, axis=0) / np.sqrt(len(measured))
    assert np.all(abs(np.mean(measured, axis=0) - exact) < 4 * error + 0.03 * abs(exact) + 0.5)


def test_sure_weights_come_near_the_oracles_and_the_papers(case):
    truth, kernel, y = case
    method, reference = both(kernel, y.shape, 3)
    weights = fit_weights([periodic(y)], method, BETA).weights
    error = rms(restored(method, y, weights) - truth)
    assert error < 1.04 * rms(reference.restore(y, 0.01 * STRENGTH, truth) - truth)
    assert error < 1.01 * rms(reference.restore(y, 0.01 * STRENGTH) - truth)


@pytest.mark.parametrize("photons", [False, True])
def test_sure_is_unbiased_over_noise_draws(photons):
    """This blur removes no frequency, so the risk covers the whole error."""
    kernel = gaussian(0.5, 0.5)
    truth = filaments((128, 128)) if photons else photograph() / 6
    noise = Noise(1, 1, 0) if photons else Noise(1)
    method = expansion(ImageModel(Blur(Measured(kernel)), noise, 0.01))
    ratios = []
    for seed in range(12):
        y = (counted if photons else noisy)(blur(truth, kernel), 1, 2 * seed)
        fit = fit_weights([periodic(y)], method, BETA)
        ratios.append(fit.errors().total[0] / rms(restored(method, y, fit.weights) - truth) ** 2)
    assert np.mean(ratios) == pytest.approx(1, abs=3 * np.std(ratios) / np.sqrt(12) + 0.08)


def test_sure_is_unbiased_under_correlated_noise():
    kernel, taps, truth = gaussian(0.5, 0.5), np.array([[1, 3, 1]]), photograph() / 6
    table = tuple((3 + 2 * np.cos(np.linspace(0, np.pi, 17))) ** 2)
    method = expansion(ImageModel(Blur(Measured(kernel)), Noise(1, spectrum=table), 0.01))
    ratios = []
    for seed in range(12):
        y = blur(truth, kernel) + blur(noisy(0 * truth, 5 / np.sqrt(11), seed), taps)
        fit = fit_weights([periodic(y)], method, BETA)
        ratios.append(fit.errors().total[0] / rms(restored(method, y, fit.weights) - truth) ** 2)
    assert np.mean(ratios) == pytest.approx(1, abs=3 * np.std(ratios) / np.sqrt(12) + 0.08)


def test_any_weights_keep_the_flux(case):
    _, kernel, y = case
    method = expansion(ImageModel(Blur(Measured(kernel)), Noise(1), STRENGTH, -70.0))
    weights = np.random.default_rng(0).normal(size=method.size)
    weights[method.anchor] = 1
    assert restored(method, y, weights).mean() == pytest.approx(y.mean(), abs=1e-3)
