"""The spectrum of noise that is correlated between pixels: its colour.

A table holds the power at evenly spaced frequencies from 0 to Nyquist along each axis. Its
logarithm is interpolated, and only its shape counts: the variance of a pixel is stated elsewhere.
"""

from collections.abc import Sequence
from functools import lru_cache
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray
from scipy import fft

from napari_surelet.errors import invalid
from napari_surelet.numerics import fourier
from napari_surelet.numerics.arrays import Floats, Pixels, Shape

Table: TypeAlias = tuple[Any, ...]
"""Nested tuples in ZYX order. Along leading axes that it lacks the noise is white, as for `()`."""

# The most values along an axis, and the largest ratio between two of them.
LONGEST, WIDEST_RANGE = 65, 1e12
# The side of the grid on which a table's mean is taken.
GRID = 64


def checked(value: object) -> Table:
    """A table, from any array."""
    if value is None or (isinstance(value, tuple) and not value):
        return ()
    wanted = f"positive powers within a factor of {WIDEST_RANGE:g}, at most {LONGEST} along each"
    error = invalid("noise spectrum", value, f"an array of {wanted} of 1 to 3 axes")
    try:
        table = np.asarray(value)
    except ValueError:
        raise error from None
    if table.shape == (0,):
        return ()
    if table.dtype.kind not in "iuf" or not 1 <= table.ndim <= 3 or not table.size:
        raise error
    if max(table.shape) > LONGEST or not 0 < table.max() / WIDEST_RANGE < table.min():
        raise error
    return _nested(table.astype(float))


def rounded(power: Floats) -> tuple[Table, float]:
    """A table of mean 1 to three digits, and the variance that these powers make."""
    power = np.maximum(power, 10 * power.max() / WIDEST_RANGE)
    variance = _mean_power(_nested(power))
    return _nested(np.vectorize(lambda x: float(f"{x:.3g}"))(power / variance)), variance


@lru_cache(maxsize=12)
def on_grid(table: Table, shape: Shape) -> Pixels:
    """The power on the half spectrum of this shape, to broadcast. It is 1 on average."""
    power = _interpolated(table, [omega.ravel() for omega in fourier.frequencies(shape)])
    return np.asarray(power / _mean_power(table), np.float32)


def binned(table: Table, steps: Sequence[float]) -> tuple[Table, float]:
    """The table of bins of `steps` pixels, and their variance over that under white noise.

    A step that is not whole crops the spectrum.
    """
    if not table or max(steps) == 1:
        return table, 1.0
    knots = np.linspace(0, np.pi, max(np.shape(table)))
    boxes = [np.arange(1 if step % 1 else step) for step in steps]
    aliases = [
        (knots[:, None] + 2 * np.pi * box) / step for box, step in zip(boxes, steps, strict=True)
    ]
    power = _interpolated(table, [omega.ravel() for omega in aliases]) / _mean_power(table)
    power = np.broadcast_to(power, [omega.size for omega in aliases])
    for omega, places in zip(aliases, boxes, strict=True):
        box = abs(np.exp(1j * omega[..., None] * places).mean(axis=-1)) ** 2
        power = np.einsum("ka...,ka->...k", power.reshape(*box.shape, *power.shape[1:]), box)
    return _nested(power), _mean_power(_nested(power))


def _nested(table: Floats) -> Table:
    return tuple(table.tolist() if table.ndim == 1 else map(_nested, table))


def _mean_power(table: Table) -> float:
    return float(_interpolated(table, [2 * np.pi * fft.fftfreq(GRID)] * np.ndim(table)).mean())


def _interpolated(table: Table, omegas: Sequence[NDArray[Any]]) -> Floats:
    """The values at every combination of some frequencies along each axis, in rad/px."""
    if not table:
        return np.ones((1,) * len(omegas))
    logs = np.log(table)
    for omega in omegas[len(omegas) - logs.ndim :]:
        places = np.arccos(np.cos(omega, dtype=float)) / np.pi * (len(logs) - 1)
        shares = np.maximum(1 - abs(places - np.arange(len(logs))[:, None]), 0)
        logs = np.tensordot(logs, shares, (0, 0))
    return np.array(np.exp(logs), ndmin=len(omegas))
