"""A step of diffusion whose weight at each voxel follows the contrast there.

The contrast is the gradient of the square root of the light, in which photon noise is the same at
every level. Where it is no more than the noise, light moves freely between neighbours, and speckle
cannot grow. Across an edge or a spot little moves. This is the diffusion of Perona and Malik 1990,
"Scale-space and edge detection using anisotropic diffusion". It keeps the flux, and the sign.
"""

from functools import partial

import numpy as np

from napari_surelet.numerics.arrays import Indices, Pixels
from napari_surelet.numerics.compiled import compiled
from napari_surelet.numerics.threads import in_parts

# The largest share of a difference that moves in one step, and the squared gradient, in photons, at
# which half of that does. Twice this knee costs dim spots up to 1.4 dB, and half of it costs dim
# nuclei 0.2 dB.
RATE, KNEE = 0.07, 0.3
# A PSF is at least this many times as long as it is wide, while a scene is the same all ways.
ELONGATION = 2.0
ONE = np.float32(1)


def couplings(fwhm: tuple[float, ...]) -> Pixels:
    """For each axis, how closely neighbours agree: one over their squared distance, up to 1."""
    density = np.divide(fwhm, (ELONGATION, 1, 1))
    return np.asarray((density / density.max()) ** 2, np.float32)


def diffuse(light: Pixels, coupling: Pixels, photon: float, wraps: bool, out: Pixels) -> None:
    """Write the diffused light to `out`. It is periodic in Y and X, and in Z if it `wraps`."""
    weights, planes = np.empty_like(light), np.arange(len(light))
    before, after = (planes.take(planes + by, mode="wrap" if wraps else "clip") for by in (-1, 1))
    scales, rates = coupling / np.float32(2 * KNEE * photon), coupling * np.float32(RATE / 2)
    in_parts(lambda part: np.sqrt(light[part], out=out[part]), len(light))
    in_parts(partial(_conductance, out, before, after, scales, weights), len(light))
    in_parts(partial(_exchange, light, weights, before, after, rates, out), len(light))


@compiled
def _wrapped(row: Pixels, out: Pixels) -> None:
    for x in range(len(row)):
        out[x + 1] = row[x]
    out[0], out[-1] = row[-1], row[0]


@compiled
def _conductance(
    root: Pixels, before: Indices, after: Indices, scales: Pixels, out: Pixels, planes: slice
) -> None:
    (_, height, width), (deep, down, across) = root.shape, scales
    line = np.empty(width + 2, np.float32)
    for z in range(planes.start, planes.stop):
        for y in range(height):
            _wrapped(root[z, y], line)
            above, below = root[before[z], y], root[after[z], y]
            north, south, row = root[z, y - 1], root[z, (y + 1) % height], out[z, y]
            for x in range(width):
                own = line[x + 1]
                contrast = deep * ((above[x] - own) ** 2 + (below[x] - own) ** 2)
                contrast += down * ((north[x] - own) ** 2 + (south[x] - own) ** 2)
                contrast += across * ((line[x] - own) ** 2 + (line[x + 2] - own) ** 2)
                row[x] = ONE / (ONE + contrast)


@compiled
def _exchange(
    light: Pixels,
    weights: Pixels,
    before: Indices,
    after: Indices,
    rates: Pixels,
    out: Pixels,
    planes: slice,
) -> None:
    (_, height, width), (deep, down, across) = light.shape, rates
    line, shares = np.empty(width + 2, np.float32), np.empty(width + 2, np.float32)
    for z in range(planes.start, planes.stop):
        for y in range(height):
            _wrapped(light[z, y], line)
            _wrapped(weights[z, y], shares)
            row = out[z, y]
            for x in range(width):
                own, share = line[x + 1], shares[x + 1]
                west, east = (shares[x] + share) * (line[x] - own), line[x + 2] - own
                row[x] = own + across * (west + (shares[x + 2] + share) * east)
            for rate, k, j in (
                (deep, before[z], y),
                (deep, after[z], y),
                (down, z, (y - 1) % height),
                (down, z, (y + 1) % height),
            ):
                other, theirs = light[k, j], weights[k, j]
                for x in range(width):
                    row[x] += rate * (theirs[x] + shares[x + 1]) * (other[x] - line[x + 1])
