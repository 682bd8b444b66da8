"""From frames to their mean: a reference, a template of a few, and then each frame in its turn."""

import math
from collections.abc import Callable, Collection, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from napari_surelet.coaddition.reading import FrameReader
from napari_surelet.coaddition.reference import (
    PROBES,
    Placed,
    Reference,
    find_reference,
)
from napari_surelet.coaddition.sources import FrameSource, LeftOutError
from napari_surelet.errors import Fault
from napari_surelet.metadata.frames import FrameSummary
from napari_surelet.numerics.arrays import Shape
from napari_surelet.numerics.progress import Progress, cancellable
from napari_surelet.series.frames.exposure import Exposure
from napari_surelet.series.frames.mean import MeanImage, RunningMean
from napari_surelet.series.frames.projection import mapped
from napari_surelet.series.frames.template import LaidChannel, PhotonNoise, Template, lay
from napari_surelet.tiling.raw import RawArray
from napari_surelet.tiling.scratch import Scratch

SURVEYING, PREPARING, COMBINING = "Comparing a few frames", "Making a template", "Combining"
MOST_NAMED = 3


class Combination(NamedTuple):
    """The mean of each channel, in the reference's working units."""

    reference: Reference
    channels: list[MeanImage]
    frames: list[FrameSummary]


def combination(
    sources: Sequence[FrameSource], reader: FrameReader, report: Progress
) -> Combination:
    summaries = {it: FrameSummary(it.name, it.left_out) for it in sources}
    usable = [it for it in sources if not it.left_out]
    _check_enough(summaries.values())
    with cancellable(step := partial(report, SURVEYING, 0, 0)):
        reference, probes = find_reference(usable, reader, step)
    means, known = _empty_means(reference, probes, partial(report, PREPARING))
    for number, source in enumerate(usable):
        with cancellable(step := partial(report, COMBINING, number, len(usable))):
            step()
            try:
                summaries[source] = _added(source, reference, known.get(source), means)
            except LeftOutError as error:
                summaries[source] = FrameSummary(source.name, str(error))
    _check_enough(summaries.values())
    report(COMBINING, len(usable), len(usable))
    total = sum(it.weight for it in summaries.values())
    frames = [replace(it, weight=it.weight / total) for it in summaries.values()]
    return Combination(reference, [it.finished() for it in means], frames)


def _empty_means(
    reference: Reference, probes: Sequence[FrameSource], report: Callable[[int, int], object]
) -> tuple[list[RunningMean], dict[FrameSource, Placed]]:
    """With their templates, and where the probes lie. Those wait on disk for their median."""
    scratch, placed = Scratch(), dict[FrameSource, Placed]()
    laid: list[list[LaidChannel]] = [[] for _ in reference.binned.channels]
    try:
        for source in probes:
            if len(placed) < PROBES:
                step = partial(report, len(placed), min(len(probes), PROBES))
                with cancellable(step), suppress(LeftOutError):
                    step()
                    frame = reference.read(source)
                    placed[source] = found = reference.place(source, frame)
                    for number, channel in enumerate(frame.exposure.channels):
                        array = _empty(scratch, f"{len(placed)}-{number}", frame.exposure.shape)
                        lay(channel, found.match, number, array)
                        noise = PhotonNoise.of(channel.noise, found.match.scales[number])
                        laid[number].append(LaidChannel(array, noise, found.fwhm))
        return [RunningMean(Template.of(own)) for own in laid], placed
    finally:
        scratch.remove()


def _empty(scratch: Scratch, name: str, shape: Shape) -> RawArray:
    (path := scratch.path / name).touch()
    return RawArray(path, 0, shape, np.dtype(np.float32))


def _added(
    source: FrameSource, reference: Reference, placed: Placed | None, means: list[RunningMean]
) -> FrameSummary:
    frame = reference.read(source)
    placed = placed or reference.place(source, frame)
    # The square of a faint star's signal over its noise. In working units that of a pixel is 1.
    weight = float(np.mean(np.square(placed.match.scales))) / placed.fwhm**2
    rejected = sum(
        mean.add(channel, placed.match, number, placed.fwhm, weight)
        for number, (mean, channel) in enumerate(zip(means, frame.exposure.channels, strict=True))
    )
    return replace(_summary(source.name, frame.exposure, placed), weight=weight, rejected=rejected)


def _summary(name: str, exposure: Exposure, placed: Placed) -> FrameSummary:
    transform, middle = placed.match.transform, np.subtract(exposure.shape, 1) / 2
    return FrameSummary(
        name,
        transform=tuple(map(tuple, transform.tolist())),
        shift=tuple((mapped(transform, middle) - middle).tolist()),
        scale=placed.flux,
        sky=math.fsum(it.units.level for it in exposure.channels) / len(exposure.channels),
        fwhm=placed.fwhm,
        exposure=placed.seconds,
    )


def _check_enough(frames: Collection[FrameSummary]) -> None:
    left = [f"{it.name} ({it.left_out})" for it in frames if it.left_out]
    if len(frames) - len(left) < 2:
        more = f" and {len(left) - MOST_NAMED} more" if len(left) > MOST_NAMED else ""
        text = f"fewer than two frames are left without {', '.join(left[:MOST_NAMED])}{more}"
        raise Fault.NO_PIXELS(f"{text}; pass frames of one field")
