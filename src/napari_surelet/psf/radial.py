"""From a PSF that is tabulated by radius to its means over pixels and discs, and its OTF."""

import math

import numpy as np
from scipy import sparse, special

from napari_surelet.numerics.arrays import Floats

# Samples of a profile in each period of its highest frequency. Interpolation is good to 0.1 %.
SAMPLES_PER_PERIOD = 8


def quadrature(count: int, low: float, high: float) -> tuple[Floats, Floats]:
    """Gauss-Legendre nodes between `low` and `high`, and weights that sum to 1."""
    nodes, weights = special.roots_legendre(count)
    return low + (high - low) * (nodes + 1) / 2, weights / 2


def radii(reach: float, step: float) -> Floats:
    """Where a profile must be known for interpolation out to `reach`."""
    return step * np.arange(math.ceil(reach / step) + 4, dtype=np.float64)


def pixel_means(profiles: Floats, pixel: tuple[float, ...], reach: tuple[int, ...]) -> Floats:
    """Planes of pixels, one for each row of `profiles`, that extend `reach` from their centre.

    `pixel` is the height and width of a pixel, in steps of the profiles.
    """
    axes, weights = [], []
    for size, count in zip(pixel, reach, strict=True):
        nodes, share = quadrature(2 + int(2 * size / SAMPLES_PER_PERIOD), -0.5, 0.5)
        axes.append(size * (np.arange(count + 1)[:, None] + nodes))
        weights.append(share)
    distances = np.hypot(axes[0][:, None, :, None], axes[1][None, :, None, :])
    quadrant = _means(profiles, distances, np.outer(*weights))
    rows, columns = (abs(np.arange(-count, count + 1)) for count in reach)
    return np.maximum(quadrant, 0).take(rows, axis=1).take(columns, axis=2)


def disc_means(profiles: Floats, radius: float, count: int) -> Floats:
    """The first `count` samples of each profile after a blur by a disc of `radius` steps."""
    radius, centres = max(radius, 1e-3), np.arange(count)[:, None] + 1e-9
    nodes, weights = quadrature(10 + int(4 * radius / SAMPLES_PER_PERIOD), 0, 1)
    # Circles about the axis lie within the disc, and then cross its edge. The cosine takes the
    # square roots at both ends out of the second integral.
    whole, span = np.maximum(radius - centres, 0), np.minimum(centres, radius)
    within, crossing = whole * nodes, np.maximum(centres, radius) - span * np.cos(np.pi * nodes)
    cosines = (centres**2 + crossing**2 - radius**2) / (2 * centres * crossing)
    arcs = crossing * np.arccos(np.clip(cosines, -1, 1)) * span * np.sin(np.pi * nodes)
    shares = 2 * np.stack([within * whole, arcs], axis=1) * weights / radius**2
    return _means(profiles, np.stack([within, crossing], axis=1), shares)


def hankel(profiles: Floats, frequencies: Floats) -> Floats:
    """The 2-D Fourier transform of each profile, at frequencies in radians per step."""
    steps = np.arange(profiles.shape[-1], dtype=np.float64)
    # The first weight is the trapezoid rule's correction for the slope of r f(r) at 0.
    areas = np.maximum(steps, 1 / 12)
    return np.asarray(profiles @ (areas[:, None] * special.j0(np.outer(steps, frequencies))))


def cubic_taps(t: Floats) -> Floats:
    """Lagrange's weights, along a new last axis, of the samples at -1, 0, 1 and 2 for `t`."""
    outer, inner = t * (t - 1) / 6, (t + 1) * (t - 2) / 2
    return np.stack([outer * (2 - t), inner * (t - 1), -inner * t, outer * (t + 1)], axis=-1)


def _means(profiles: Floats, distances: Floats, weights: Floats) -> Floats:
    """Weighted sums, over the last two axes of `distances`, of the profiles' cubic interpolants."""
    below = distances.astype(np.intp)
    taps = weights[..., None] * cubic_taps(distances - below)
    columns = abs(below[..., None] + np.arange(-1, 3))
    starts = np.arange(0, taps.size + 1, 4 * math.prod(distances.shape[-2:]))
    matrix = sparse.csr_array((taps.ravel(), columns.ravel(), starts))
    means = (matrix @ profiles[:, : matrix.shape[1]].T).T
    return np.asarray(means).reshape(len(profiles), *distances.shape[:-2])
