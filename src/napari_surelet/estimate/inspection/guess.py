"""What the windows of a sample say of its blur together."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np
from scipy import special

from napari_surelet.estimate.inspection import windows
from napari_surelet.estimate.inspection.windows import Inspector, Outputs
from napari_surelet.estimate.patches import Patches
from napari_surelet.numerics.arrays import Floats, Indices

# The errors of the networks follow Student's t with so many degrees of freedom.
FREEDOM = 3
# The windows of one image have one kind of scene, so they share this much of their squared error.
SHARED = 0.7
# By number of dimensions: coarser bins are tried if the lateral FWHM may be over so many pixels,
# while the field has so many bins. In a smaller one, a large object would pass for the PSF.
WIDE, FEWEST_BINS = {2: 6.0, 3: 4.0}, {2: 48, 3: 32}
# A pixel adds the square of this FWHM to that of a blur.
PIXEL = 0.68


class Measure(NamedTuple):
    """Some numbers, with their standard errors."""

    value: Floats
    error: Floats

    @classmethod
    def pooled(cls, values: Floats, errors: Floats) -> "Measure":
        """Of rows of measurements. One that is far from the rest counts for little."""
        errors = np.broadcast_to(errors, values.shape)
        apart = (values[:, None] - values) / errors
        start = np.log1p(apart**2 / FREEDOM).sum(axis=1).argmin(axis=0)
        value = np.take_along_axis(values, start[None], 0)[0]
        for _ in range(8):
            weights = (FREEDOM + 1) / (FREEDOM * errors**2 + (values - value) ** 2)
            value = (weights * values).sum(axis=0) / weights.sum(axis=0)
        weights = 1 / (errors**2 + (values - value) ** 2 / FREEDOM)
        usual = weights.sum(axis=0) / np.sum(weights**2, axis=0)
        return cls(value, np.sqrt(SHARED * usual + (1 - SHARED) / weights.sum(axis=0)))


@dataclass(frozen=True, eq=False)
class Guess:
    """A size is the logarithm of a FWHM. A stack has two, the axial and the lateral one."""

    families: Sequence[str]
    said: Outputs
    """For each window. "size" and its error have the axes (window, family, size)."""
    step: int
    """The side of the coarsest bins that were shown."""

    @classmethod
    def of(cls, families: Sequence[str], said: Outputs, step: int = 1) -> Self:
        """From a network's outputs for bins of this side."""
        sizes, errors = (
            said[name].reshape(len(said[name]), len(families), -1)
            for name in ("size", "size_error")
        )
        sizes, errors = sizes + 1, errors.copy()
        squares = (step * np.exp(sizes[..., -1])) ** 2
        own = np.maximum(squares - PIXEL**2 * (step**2 - 1), squares / 9)
        sizes[..., -1], errors[..., -1] = np.log(own) / 2, errors[..., -1] * squares / own
        # A stack's shear is in pixels for each plane, and a plane's is a ratio of widths.
        scale = step if sizes.shape[-1] == 2 else 1
        shears = {"shear": scale * said["shear"] / 4, "shear_error": scale * said["shear_error"]}
        places = said["place"] * np.array([1, step, step])[-said["place"].shape[1] :]
        own_pixels = {"size": sizes, "size_error": errors, "place": places}
        return cls(families, said | shears | own_pixels, step)

    def with_bins(self, inspector: Inspector, patches: Patches, count: int) -> Self:
        """With more windows from ever coarser bins, while the blur may be wide even in those."""
        (sizes, errors), step, ndim = self.size(), 2 * self.step, len(patches.shape)
        wide = np.exp(sizes[-1] + 2 * errors[-1]) > WIDE[ndim] * self.step
        if not wide or min(patches.shape[-2:]) < step * FEWEST_BINS[ndim]:
            return self
        if not (said := inspector(windows.detailed(windows.binned(patches, step), count))):
            return self
        more = self.of(self.families, said, step).said
        both = {name: np.concatenate([rows, more[name]]) for name, rows in self.said.items()}
        return replace(self, said=both, step=step).with_bins(inspector, patches, count)

    def of_windows(self, numbers: Indices) -> Self:
        """From some of the windows."""
        return replace(self, said={name: rows[numbers] for name, rows in self.said.items()})

    @property
    def odds(self) -> dict[str, float]:
        """The probability of each family. Windows count as far as they show the width."""
        weights = self.by_window().error[:, -1] ** -2
        count = weights.sum() ** 2 / (weights @ weights)
        logs = np.average(special.log_softmax(self.said["family"], axis=1), 0, weights)
        shares = special.softmax(logs / (SHARED + (1 - SHARED) / count) ** 0.5)
        return dict(zip(self.families, shares.tolist(), strict=True))

    def size(self, family: str | None = None) -> Measure:
        """If the PSF is of this family, or whichever it is of."""
        return Measure.pooled(*self.by_window(family))

    def by_window(self, family: str | None = None) -> Measure:
        """The same with a row for each window."""
        sizes, errors = self.said["size"], self.said["size_error"]
        if family:
            return Measure(*(it[:, self.families.index(family)] for it in (sizes, errors)))
        odds = special.softmax(self.said["family"], axis=1)[..., None]
        mean = np.sum(odds * sizes, axis=1)
        return Measure(mean, np.sum(odds * np.hypot(errors, sizes - mean[:, None]), axis=1))

    def measure(self, name: str) -> Measure:
        """Another of the network's outputs. One without an error is as good as the width."""
        errors = self.said.get(f"{name}_error", self.by_window().error[:, -1:])
        return Measure.pooled(self.said[name], errors)
