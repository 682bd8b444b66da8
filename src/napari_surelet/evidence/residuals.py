"""What a restoration leaves unexplained, in standard deviations of the noise."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from napari_surelet.errors import Fault, codes
from napari_surelet.estimate.doubts import TOO_WIDE
from napari_surelet.estimate.noises import OVERSTATED, UNDERSTATED
from napari_surelet.evidence.subject import subject_of
from napari_surelet.inputs.region import resolve_region
from napari_surelet.numerics.progress import Progress, resolve_progress
from napari_surelet.options import Switch
from napari_surelet.recipe import Channel, Result
from napari_surelet.recipe.application import Residuals
from napari_surelet.recipe.checks import LARGE_RESIDUAL, OUTLIER
from napari_surelet.recipe.recipe import planned
from napari_surelet.tiling import draw_sample
from napari_surelet.tiling.source import ImageSource
from napari_surelet.tiling.storing import store_tiles

JUDGING = "Judging the residual"
# The codes of the doubts that a residual shows.
FAULTS = (TOO_WIDE, LARGE_RESIDUAL, OVERSTATED, UNDERSTATED, "other-noise")
# A residual with an rms up to this is at the level of the noise.
NOISE_LEVEL = 1.15


@dataclass(frozen=True)
class Verdict:
    """One line on a channel, and whether that is reliable."""

    consistent: bool
    text: str


@dataclass(frozen=True, eq=False, repr=False)
class Residual:
    """(data − blurred result) / noise, which looks like noise when the PSF and the noise are right.

    Attributes
    ----------
    image
        Float32 in the input's shape, with NaN at bad pixels. It is lazy if the input is.
    verdict
        What it shows, in one line.
    consistent
        Whether nothing speaks against the PSF or the noise of any channel. It is the result's
        `reliable`, for which the residual of a sample was judged.
    """

    image: Any
    _verdicts: tuple[Verdict, ...]

    @property
    def consistent(self) -> bool:
        return all(verdict.consistent for verdict in self._verdicts)

    @property
    def verdict(self) -> str:
        """That of the first channel with a fault, if there is one."""
        first = min(self._verdicts, key=lambda verdict: verdict.consistent)
        if len(self._verdicts) == 1:
            return first.text
        faulty = [str(n) for n, verdict in enumerate(self._verdicts) if not verdict.consistent]
        others = f" See also channel {', '.join(faulty[1:])}." if faulty[1:] else ""
        if not faulty:
            return f"Channel 0: {first.text} No other channel shows a fault."
        return f"Channel {faulty[0]}: {first.text}{others}"

    def __repr__(self) -> str:
        return f"Residual(verdict={self.verdict!r})"


def residual(
    image: Any,
    result: Result,
    *,
    axes: str | None = None,
    mask: Any = None,
    variance: Any = None,
    lazy: bool = False,
    progress: Progress | None = None,
) -> Residual:
    """The residual of a restoration in every channel, and a verdict from a bounded sample of it.

    The arguments are those of `examine`. With `lazy`, a numpy image gets a lazy residual too.

    References
    ----------
    [Checking a result](evidence.md#residual) has the verdicts.

    Examples
    --------
    >>> from napari_surelet import deconvolve, evidence, samples
    >>> image = samples.filaments().observed
    >>> evidence.residual(image, deconvolve(image)).consistent
    True
    """
    if not isinstance(result, Result):
        raise Fault.MISMATCH("result holds no restoration; pass what deconvolve returned")
    source, options = subject_of(image, result, axes=axes, mask=mask, variance=variance)
    layout, report = source.layout, resolve_progress(progress)
    tiled = planned(result.recipe, source, Residuals, None, {})
    if lazy := Switch().check("lazy", lazy) or source.lazy:
        pixels = tiled.lazily()
    else:
        pixels = np.empty(layout.shape, np.float32)
        store_tiles(tiled, pixels, report)

    def rms(part: ImageSource, number: int) -> float:
        check, squares = partial(report, JUDGING, number, layout.channels), []
        for patch in draw_sample(part, number, check).for_fitting():
            check()
            box, ignored = part.index(patch.position, patch.region), patch.raw.mask
            values = layout.spatial(tiled.part(box)[0] if lazy else pixels[box])
            known = np.isfinite(values) & (True if ignored is None else ~ignored)
            squares.append(values[known] ** 2)
        clipped = np.minimum(np.concatenate(squares), OUTLIER)
        return float(np.sqrt(clipped.sum() / max(clipped.size, 1)))

    verdicts, region = [], resolve_region(options["region"], source)
    for number, channel in enumerate(result.channels):
        figures = f"rms {(level := rms(source, number)):.2f}"
        if region is not source:
            figures += f" over the whole image, {rms(region, number):.2f} in the fitted region"
        verdicts.append(Verdict(channel.reliable, _verdict(channel, level, figures)))
    return Residual(pixels, tuple(verdicts))


def _verdict(channel: Channel, rms: float, figures: str) -> str:
    """The reason why the flag fell, if the residual shows it, or else what the residual is like."""
    for note, code in zip(channel.notes, codes(channel.notes), strict=True):
        if code in FAULTS:
            return f"{note.rpartition('; ')[0]} ({figures})."
    text = f"The residual is at the level of the noise ({figures})"
    if rms > NOISE_LEVEL:
        text = f"Structure remains ({figures}), as a restoration leaves it on bright detail"
    return text + ("." if channel.reliable else ", but the notes give other reasons for doubt.")
