"""Multi-Wiener SURE-LET as Xue, Luisier and Blu (2013) write it: float64, periodic, all by FFT.

The divergence is their closed form, where the package measures it with a probe.
"""

import itertools

import numpy as np

from fields import filtered, otf

THRESHOLDS = (4, 9)


def exponential(t):
    """The share of a coefficient that eq. 15 removes, and its derivative."""
    return np.exp(-t), -np.exp(-t)


def polynomial(t):
    """The package's stand-in for it."""
    return np.maximum(1 - t / 4, 0) ** 4, -(np.maximum(1 - t / 4, 0) ** 3)


def subbands(shape, levels):
    """Responses of the undecimated Haar analysis, a tight frame. The low-pass one is last."""
    omegas = np.meshgrid(*(2 * np.pi * np.fft.fftfreq(n) for n in shape), indexing="ij")
    low, bands = np.ones(shape, complex), []
    for level in range(levels):
        pairs = [(1 + np.multiply.outer([1, -1], np.exp(1j * 2**level * w))) / 2 for w in omegas]
        codes = [code[::-1] for code in itertools.product((0, 1), repeat=len(shape))]
        split = [
            low * np.prod([p[c] for p, c in zip(pairs, code, strict=True)], 0) for code in codes
        ]
        low, bands = split[0], bands + split[1:]
    return [*bands, low]


class Reference:
    """The elements for a blur, white noise of variance 1, and filters of the given strengths."""

    def __init__(self, kernel, shape, strengths, levels, exponent):
        self.h = otf(kernel, shape)
        omegas = np.meshgrid(*(2 * np.pi * np.fft.fftfreq(n) for n in shape), indexing="ij")
        self.roughness = sum(4 * np.sin(w / 2) ** 2 for w in omegas) ** (exponent / 2)
        self.strengths, self.bands = strengths, subbands(shape, levels)

    def inverse(self, strength):
        """Eq. 10."""
        return self.h.conj() / (abs(self.h) ** 2 + strength * self.roughness)

    def elements(self, y, beta, removed=exponential):
        """Eqs. 14 to 16: each element, and its divergence through the inverse of strength beta."""
        images, divergences = [], []
        for strength in self.strengths:
            for band in self.bands:
                analysis = band * self.inverse(strength)
                w = filtered(y, analysis)
                alpha = np.mean(analysis * band.conj() * self.inverse(beta).conj()).real
                if band is self.bands[-1]:
                    images.append(filtered(w, band.conj()))
                    divergences.append(alpha * y.size)
                    continue
                for factor in THRESHOLDS:
                    t = w**4 / (factor**2 * np.mean(abs(analysis) ** 2)) ** 2
                    share, slope = removed(t)
                    images.append(filtered(w * (1 - share), band.conj()))
                    divergences.append(alpha * np.sum(1 - share - 4 * t * slope))
        return np.array(images), np.array(divergences)

    def restore(self, y, beta, truth=None):
        """Eq. 9, or with the truth the oracle that it estimates."""
        images, divergences = self.elements(y, beta)
        rows = images.reshape(len(images), -1)
        if truth is None:
            side = rows @ filtered(y, self.inverse(beta)).ravel() - divergences
        else:
            side = rows @ truth.ravel()
        ridge = 50 * np.mean(abs(self.inverse(self.strengths[0])) ** 2) * np.eye(len(rows))
        return np.tensordot(np.linalg.solve(rows @ rows.T + ridge, side), images, 1)
