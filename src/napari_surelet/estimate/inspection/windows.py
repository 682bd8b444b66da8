"""Show a network the windows of a sample that hold the most detail, in bins that suit the blur."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial, reduce
from typing import TypeAlias

import numpy as np

from napari_surelet.estimate.inspection.detail import BLOCK, Detail
from napari_surelet.estimate.inspection.summary import LARGEST
from napari_surelet.estimate.patches import Patches
from napari_surelet.networks import classifiers
from napari_surelet.numerics.arrays import Floats, Pixels, Shape
from napari_surelet.numerics.progress import checkpoint
from napari_surelet.numerics.threads import side_by_side

Outputs: TypeAlias = dict[str, Floats]
"""By name, with a row for each window. "place" has their middles."""

# By number of dimensions, the smallest window that the networks know.
SMALLEST = {2: (16, 16), 3: (4, 16, 16)}
# A window of which more than this share is missing is not shown.
MOST_MISSING = 0.7
# The errors that a network states are its output less 1, as logarithms, and this much more.
LEAST_ERROR = 0.004


@dataclass(frozen=True)
class Inspector:
    """A trunk that reads the maps of a window, and a head that also reads its summary."""

    trunk: str
    head: str
    outputs: Mapping[str, int]
    """The name and the length of each part of the head's output."""
    summary: Callable[[Detail], tuple[Pixels, Outputs]]
    """Gives the summary, and anything else that was measured."""

    def __call__(self, windows: Patches | None) -> Outputs:
        """Nothing if there are none, or if all are flat or missing."""
        if windows is None:
            return {}
        places = windows.corners + (np.array(windows.shape) - 1) / 2
        rows = side_by_side(
            partial(self._seen, *each) for each in zip(windows.pixels, places, strict=True)
        )
        if not (seen := [row for row in rows if row]):
            return {}
        said = {name: np.array([row[name] for row in seen], float) for name in seen[0]}
        scores = classifiers.scores(self.head, said.pop("features").T.astype(np.float32)).T
        parts = np.split(scores.astype(float), np.cumsum([*self.outputs.values()])[:-1], axis=1)
        for name, part in zip(self.outputs, parts, strict=True):
            said[name] = LEAST_ERROR + np.exp(part.clip(-9, 3) - 1) if "error" in name else part
        return said

    def _seen(self, window: Pixels, place: Floats) -> Outputs:
        checkpoint()
        if np.isnan(window).mean() > MOST_MISSING or (detail := Detail.of(window)) is None:
            return {}
        summary, measured = self.summary(detail)
        features = np.r_[classifiers.pooled(self.trunk, detail.maps()), summary]
        return {"features": features, "place": place, **measured}


def window_shape(shape: Shape) -> Shape | None:
    """The largest that a network takes from a patch of this shape, if any."""
    if len(shape) not in SMALLEST or np.less(shape, SMALLEST[len(shape)]).any():
        return None
    *depth, rows, columns = np.minimum(shape, LARGEST[len(shape)]).tolist()
    return (*depth, rows // BLOCK * BLOCK, columns // BLOCK * BLOCK)


def detailed(patches: Patches, count: int) -> Patches | None:
    """Up to so many windows: those with the most detail, and others evenly from the better half."""
    if (shape := window_shape(patches.shape)) is None:
        return None
    windows = patches.cut(shape)
    if 2 * len(windows.pixels) <= count:
        # What lies in the middle of a small field would fall between its windows.
        windows = patches.cut(shape, 2)
    if len(windows.pixels) <= count:
        return windows
    ranked = np.argsort([-_detail(it) for it in windows.pixels], kind="stable")
    spare = max(len(ranked) // 2 - count, 0)
    ranks = np.arange(count) + spare * np.linspace(0, 1, count) ** 3
    return windows.some(ranked[ranks.astype(int)].tolist())


def binned(patches: Patches, step: int) -> Patches:
    """The means of squares of this side within each plane."""
    corners = patches.corners // np.array([1, step, step])[-patches.corners.shape[1] :]
    return Patches([_sums(it, step) / np.float32(step**2) for it in patches.pixels], [], corners)


def _sums(pixels: Pixels, step: int) -> Pixels:
    rows, columns = (size // step * step for size in pixels.shape[-2:])
    lines = reduce(np.add, (pixels[..., at:rows:step, :] for at in range(step)))
    return reduce(np.add, (lines[..., at:columns:step] for at in range(step)))


def _detail(window: Pixels) -> float:
    """A robust size of the differences at a middling scale, of which a few bad pixels have few."""
    coarse = _sums(window, 4)
    bends = np.diff(coarse[..., 1:-1, :], 2, -1), np.diff(coarse[..., 1:-1], 2, -2)
    return float(np.fmax(np.abs(bends), 0).sum() / bends[0].size)
