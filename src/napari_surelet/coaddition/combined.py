"""`combine`, and the image that it returns."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from napari_surelet.coaddition.combination import Combination, combination
from napari_surelet.coaddition.header import WCS_TABLES, combined_header
from napari_surelet.coaddition.reading import PATTERNS, FrameReader, channels_first
from napari_surelet.coaddition.sources import FrameSource, resolve_frames
from napari_surelet.errors import Message, chosen
from napari_surelet.io.image import Image
from napari_surelet.numerics.blas import single_threaded_blas
from napari_surelet.numerics.progress import Progress, resolve_progress
from napari_surelet.options import OPTIONS
from napari_surelet.pipeline import estimate_psf

COLOR_FILTERS = ("auto", "none", "bayer", *map(str.lower, PATTERNS))
# The notes name so many of the frames that were left out.
MOST_NAMED = 8
BLANK = Message(
    "The frames show no detail to register on, so they were averaged as they lie or as their WCS "
    "states.",
    "not-registered",
)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Combined(Image):
    """The mean of many frames, on the pixels and in the units of the first that was used.

    It is an `io.Image`, so `deconvolve` and `io.write` take it as it is.

    Attributes
    ----------
    variance
        The noise variance of each pixel.
    mask
        True where no frame covers a pixel, or where the frames are saturated.
    coverage
        How many frames each pixel is the mean of.
    psf
        Estimated from the image, as `deconvolve` does. With several channels, a list.
    frames
        A `FrameSummary` for each frame, in their order.
    notes
        The frames that were left out, and what was assumed.
    """

    coverage: Any = None

    @property
    def image(self) -> Any:
        """The pixels, as float32. Bayer frames give red, green and blue along a last axis."""
        return self.data


def combine(
    frames: Any,
    *,
    axes: str | None = None,
    series: int | str | None = None,
    color_filter: str = "auto",
    mask: Any = None,
    saturation: float | str | None = "auto",
    progress: Progress | None = None,
) -> Combined:
    """Register calibrated frames, match them, reject what only one shows, and average them.

    A frame's weight is ``scale**2 / (variance * fwhm**2)``. One that is cloudy, of another field or
    unreadable is left out. The frames are read one at a time, so memory does not grow with them.

    Parameters
    ----------
    frames
        An array with the frames first, a folder, a file that holds a series, or a sequence of
        arrays, files or `io.Image`. Each brings its own mask, variance, saturation level and WCS.
    axes
        Those of one frame, such as ``"YXS"`` or ``"ZYX"``. With T, those of a whole series.
    series
        The number or name of the HDU or series to take from each file, if they hold several.
    color_filter
        The pattern of raw frames, such as ``"rggb"``, or ``"none"``. By default each header's.
    mask
        True where a pixel of the camera is to be ignored in every frame.
    saturation
        The level from which pixels are clipped, ``"auto"`` to detect it, or None.
    progress
        Called with ``(stage, done, total)``. Raising from it cancels.

    Raises
    ------
    InputError
        If the frames differ in size or filter, or fewer than two can be used.

    References
    ----------
    B. Zackay and E. O. Ofek (2017), "How to coadd images? I. Optimal source detection and
    photometry using ensembles of images", doi:10.3847/1538-4357/836/2/187

    Examples
    --------
    >>> import napari_surelet as sl
    >>> from napari_surelet.samples import night
    >>> combined = sl.combine(night().observed)
    >>> [number for number, frame in enumerate(combined.frames) if frame.left_out]
    [6]
    """
    level, report = (
        OPTIONS["saturation"].kind.check("saturation", saturation),
        resolve_progress(progress),
    )
    reader = FrameReader(chosen("color_filter", color_filter, COLOR_FILTERS), mask, level)
    sources = resolve_frames(frames, axes, series, report)
    with single_threaded_blas():
        combined = _as_image(combination(sources, reader, report), sources)
    psfs = [channel.psf for channel in estimate_psf(combined, progress=report).channels]
    return replace(combined, psf=psfs if len(psfs) > 1 else psfs[0])


def _as_image(found: Combination, sources: Sequence[FrameSource]) -> Combined:
    """With the axes, the units and the calibration of the reference."""
    reference, means, frames = found
    first = reference.source.open()
    for mean, units in zip(means, reference.binned.units, strict=True):
        mean.pixels[...] = units.original(mean.pixels)
    # float32 cannot hold the square of every unit.
    squares = np.square([it.scale for it in reference.binned.units])
    squares = squares.astype(np.float32) if np.all(abs(np.log10(squares)) < 25) else squares
    means = [
        it._replace(variance=it.variance * own) for it, own in zip(means, squares, strict=True)
    ]
    raw = bool(reference.reader.pattern(first))
    data, variance, mask, coverage = (
        _as_stored(own, first, raw) for own in zip(*means, strict=True)
    )
    origin = first._origin
    files = tuple(dict.fromkeys((*origin.files, *(it for own in sources for it in own.files))))
    tables = tuple(it for it in origin.others if it.name in WCS_TABLES)
    return Combined(
        data,
        "YXS" if raw else first.axes,
        **{name: getattr(first, name) for name in ("spacing", "unit", "position", "channels")},
        header=first.header and combined_header(first.header, frames, raw),
        variance=variance,
        mask=mask,
        coverage=coverage,
        frames=tuple(frames),
        notes=tuple(_notes(found, first)),
        _origin=replace(origin, files=files, others=tables),
    )


def _as_stored(channels: Sequence[Any], first: Image, raw: bool) -> Any:
    if raw:
        return np.stack(channels, axis=-1)
    order = channels_first(first)
    array = np.stack(channels) if len(channels) > 1 else channels[0]
    return array.reshape([first.shape[axis] for axis in order]).transpose(np.argsort(order))


def _notes(found: Combination, first: Image) -> Iterator[Message]:
    left = [it for it in found.frames if it.left_out]
    for frame in left[:MOST_NAMED]:
        yield Message(f"Left out {frame.name}: {frame.left_out}.", "frame-left-out")
    if len(left) > MOST_NAMED:
        yield Message(f"Left out {len(left) - MOST_NAMED} more frames.", "frame-left-out")
    if found.reference.blank:
        yield BLANK
    yield from (Message(note) for note in first.notes if Message(note).code == "axes-assumed")
