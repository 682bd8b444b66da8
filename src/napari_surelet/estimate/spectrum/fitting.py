"""Least squares within bounds, and the residuals that make it a Whittle likelihood."""

from collections.abc import Callable

import numpy as np
from scipy import optimize

from napari_surelet.numerics.arrays import Floats
from napari_surelet.numerics.progress import checkpoint

# Relative change of the cost at which a fit stops. A likelihood's cost is about the number of
# bins, a thousand at most, so the second is a small part of one standard error.
TOLERANCE = 1e-5
LIKELIHOOD_TOLERANCE = 2e-4
# Good fits take 5 to 15 steps; one that needs more is wandering along a flat valley.
MOST_STEPS = 30
# The share of all frequencies from which the floor is first guessed.
FAINT_SHARE = 0.05
# Among those, power beyond this multiple of the median is a spike.
SPIKE = 5.0
# Noise below this share of that guess is hidden by the signal everywhere, so no fit goes lower.
LOWEST_FLOOR = 0.02
# How far, as a share, the spectra of real scenes and of real noise stray from any smooth model.
SCENE_SCATTER = 0.1
NOISE_SCATTER = 0.02
# Residuals beyond this many standard deviations count linearly: stripes and patterns make spikes.
OUTLIER = 3.0


def tempered_weights(counts: Floats, power: Floats, floor: float) -> Floats:
    """Inverse relative errors of binned power, each error at least the model's own scatter."""
    signal_share = np.clip(1 - floor / power, 0, 1)
    return np.asarray((1 / counts + (SCENE_SCATTER * signal_share) ** 2 + NOISE_SCATTER**2) ** -0.5)


def softened(residuals: Floats) -> Floats:
    """Residuals whose squares are the soft L1 loss of the given ones."""
    return np.asarray(residuals * np.sqrt(2 / (1 + np.sqrt(1 + (residuals / OUTLIER) ** 2))))


def deviance(power: Floats, expected: Floats) -> Floats:
    """Residuals whose squares sum to twice the negative Whittle log-likelihood, per count."""
    ratio = power / expected
    return np.copysign(np.sqrt(2 * abs(ratio - 1 - np.log(ratio))), ratio - 1)


def whittle_residuals(power: Floats, expected: Floats, weights: Floats) -> Floats:
    """Residuals of the likelihood, of variance 1 if the model holds and tolerant of spikes."""
    return softened(weights * deviance(power, expected))


def whittle_slopes(power: Floats, expected: Floats, weights: Floats) -> Floats:
    """The derivative of each of `whittle_residuals` by its expected power."""
    plain = deviance(power, expected)
    excess = power / expected - 1
    steepness = np.divide(excess, plain, out=np.ones_like(plain), where=abs(plain) > 1e-4)
    root = np.sqrt(1 + (weights * plain / OUTLIER) ** 2)
    return np.asarray(-weights * steepness * np.sqrt((1 + root) / 2) / (root * expected))


def cost(residuals: Floats) -> float:
    """The sum of squares."""
    return float(residuals @ residuals)


def lowest_power(power: Floats, counts: Floats, signal: Floats) -> float:
    """The mean power of the frequencies with the least `signal`: a first guess at the floor."""
    order = np.argsort(signal, kind="stable")
    total = np.cumsum(counts[order])
    faint = order[: np.searchsorted(total, FAINT_SHARE * total[-1]) + 1]
    # A colour mosaic puts a spike at the highest frequencies, which must not count.
    level = np.minimum(power[faint], SPIKE * np.median(power[faint]))
    return float(np.average(level, weights=counts[faint]))


def solve(
    residuals: Callable[[Floats], Floats],
    start: Floats,
    lower: Floats,
    upper: Floats,
    free: slice | list[int] = slice(None),
    slopes: Callable[[Floats], Floats] | None = None,
    tolerance: float = TOLERANCE,
) -> Floats:
    """The numbers between `lower` and `upper` that minimise the sum of squared residuals.

    Only those at the indices `free` leave their `start`. `slopes` gives the derivatives of the
    residuals, a row for each free number; without it they are taken by differences.
    """
    checkpoint()
    lower, upper = lower[free], upper[free]

    def numbers(values: Floats) -> Floats:
        trial = start.copy()
        trial[free] = values
        return trial

    first = np.clip(start[free], lower, upper)
    # A noise-free image can have no power at all in a bin, which leaves nothing to minimise.
    if not np.isfinite(residuals(numbers(first))).all():
        return numbers(first)
    result = optimize.least_squares(
        lambda values: residuals(numbers(values)),
        first,
        jac=(lambda values: slopes(numbers(values)).T) if slopes else "2-point",
        bounds=(lower, upper),
        x_scale=(upper - lower) / 2,
        ftol=tolerance,
        xtol=TOLERANCE,
        max_nfev=MOST_STEPS,
    )
    return numbers(result.x)
