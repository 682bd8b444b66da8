"""A bounded sample of one channel, which depends on its pixels and not on its chunks."""

import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from napari_surelet.numerics.arrays import Region, Shape, everywhere, fitting_shape, shifted_region
from napari_surelet.numerics.progress import checkpoint
from napari_surelet.tiling.layout import Position
from napari_surelet.tiling.source import ImageSource, RawTile

# A plane or stack of up to this many pixels is one patch.
WHOLE = 600_000
# By number of dimensions: the pixels in a patch of a larger one, and in the whole sample.
PATCH_PIXELS = {1: 2**16, 2: 2**16, 3: 2**19}
SAMPLE_PIXELS = {1: 2**19, 2: 2**20, 3: 2**21}
# The weights are fitted on one part in this many of the image, but on no more pixels than this.
FIT_SHARE, MOST_FIT = 8, 96_000
# By number of dimensions: the fewest pixels for the fit, which cost 0.03 dB against all of a larger
# image, and the pixels in each part when a patch holds far more.
LEAST_FIT = {1: 64_000, 2: 64_000, 3: 300_000}
FIT_PATCH = {1: 2**15, 2: 128**2, 3: 2**17 + 2**15}
# The fewest pixels for the fit where time matters less.
GENEROUS_FIT = 200_000
# The most pixels in enlarged patches, unless a single one has more.
MOST_ENLARGED = 2**21
# The most patches in a sample, and the most samples' worth that are searched for signal.
MOST_PATCHES, MOST_ROUNDS = 64, 64
# A patch has signal when the means of `RUN` pixels vary this many times more than noise makes them.
SIGNAL, RUN = 1.5, 8


@dataclass(frozen=True)
class SamplePatch:
    """A region of one frame, its pixels, and how far they stand out from noise."""

    position: Position
    region: Region
    raw: RawTile
    contrast: float


@dataclass(frozen=True)
class Sample:
    """Patches of equal shape, from the most contrast to the least, and the channel's size."""

    patches: list[SamplePatch]
    pixels: int

    def for_fitting(self, generous: bool = False) -> list[SamplePatch]:
        """The fewer pixels that the weights need: the strongest part, and others evenly by rank."""
        shape = self.patches[0].raw.values.shape
        least, part = LEAST_FIT[len(shape)], fitting_shape(shape, FIT_PATCH[len(shape)])
        least = max(least, GENEROUS_FIT * generous)
        if len(self.patches) * math.prod(shape) < 1.6 * least:
            return self.patches
        wanted = max(min(self.pixels // FIT_SHARE, MOST_FIT), least)
        count = math.ceil(wanted / math.prod(part))
        # Parts that keep clear of the borders need nothing inferred around them.
        insets = [side // 4 * (size >= 3 * side) for size, side in zip(shape, part, strict=True)]
        inner = tuple(size - 2 * inset for size, inset in zip(shape, insets, strict=True))
        regions = [shifted_region(region, insets) for _, region in _scattered(1, inner, part)]
        parts = [_part(it, region) for it in _by_rank(self.patches, count) for region in regions]
        return _by_rank(_ranked(parts), count)

    def parts(self) -> list[SamplePatch]:
        """All of it in parts of the size for a fit, from the most contrast to the least."""
        shape = self.patches[0].raw.values.shape
        regions = [
            it for _, it in _scattered(1, shape, fitting_shape(shape, FIT_PATCH[len(shape)]))
        ]
        return _ranked([_part(patch, region) for patch in self.patches for region in regions])


def draw_sample(
    source: ImageSource, channel: int, check: Callable[[], object] = checkpoint
) -> Sample:
    """Look at patches spread over space and time until enough hold signal. `check` may cancel."""
    extent = source.layout.extent
    whole = math.prod(extent) <= WHOLE
    shape = extent if whole else fitting_shape(extent, PATCH_PIXELS[len(extent)])
    wanted = min(max(SAMPLE_PIXELS[len(extent)] // math.prod(shape), 1), MOST_PATCHES)
    places = _scattered(source.layout.frames, extent, shape)
    patches: list[SamplePatch] = []
    for _ in range(MOST_ROUNDS):
        check()
        batch = [(Position(channel, t), region) for t, region in itertools.islice(places, wanted)]
        raw_tiles = source.read([(at, tuple((part,) for part in region)) for at, region in batch])
        pairs = zip(batch, raw_tiles, strict=True)
        patches += [SamplePatch(*place, raw, _contrast(raw)) for place, raw in pairs]
        patches = _ranked(patches)[:wanted]
        if len(batch) < wanted or sum(patch.contrast > SIGNAL for patch in patches) >= wanted / 2:
            break
    return Sample(patches, source.layout.frames * math.prod(extent))


def enlarged(
    patches: Sequence[SamplePatch], zoom: Shape, extent: Shape
) -> list[tuple[Position, Region]]:
    """Where patches lie once their sides are `zoom` times as long, but for those that overlap."""
    if math.prod(zoom) == 1:
        return [(patch.position, patch.region) for patch in patches]
    shape = np.minimum(np.multiply(patches[0].raw.values.shape, zoom), extent)
    corners: list[tuple[Position, Shape]] = []
    for patch in patches:
        middle = np.array([(part.start + part.stop) // 2 for part in patch.region])
        corner = np.clip(middle - shape // 2, 0, extent - shape)
        if all(at != patch.position or (2 * abs(corner - it) > shape).any() for at, it in corners):
            corners.append((patch.position, tuple(corner.tolist())))
    whole, most = everywhere(tuple(shape.tolist())), max(MOST_ENLARGED // shape.prod(), 1)
    return [(at, shifted_region(whole, corner)) for at, corner in corners[:most]]


def central_patch(source: ImageSource, channel: int) -> SamplePatch:
    """A small one from the middle of a channel."""
    layout = source.layout
    sides = zip(layout.extent, fitting_shape(layout.extent, PATCH_PIXELS[2]), strict=True)
    region = tuple(slice((size - side) // 2, (size + side) // 2) for size, side in sides)
    at = Position(channel, layout.frames // 2)
    (raw,) = source.read([(at, tuple((part,) for part in region))])
    return SamplePatch(at, region, raw, _contrast(raw))


def _ranked(patches: list[SamplePatch]) -> list[SamplePatch]:
    """From the most contrast to the least, without the flat ones unless all are."""
    patches = sorted(patches, key=lambda patch: -patch.contrast)
    return [patch for patch in patches if patch.contrast > 0] or patches[:1]


def _by_rank(patches: list[SamplePatch], most: int) -> list[SamplePatch]:
    count = min(most, len(patches))
    return [patches[rank * len(patches) // count] for rank in range(count)]


def _part(patch: SamplePatch, region: Region) -> SamplePatch:
    raw = patch.raw[region]
    place = shifted_region(region, [outer.start for outer in patch.region])
    return SamplePatch(patch.position, place, raw, _contrast(raw))


def _scattered(frames: int, extent: Shape, shape: Shape) -> Iterator[tuple[int, Region]]:
    """Every patch once, in an order of which any beginning is spread evenly."""
    counts = [frames, *(-(-size // side) for size, side in zip(extent, shape, strict=True))]
    total = math.prod(counts)
    golden = round(total * (math.sqrt(5) - 1) / 2)
    stride = next(step for step in itertools.count(golden) if math.gcd(step, total) == 1)
    for number in range(total):
        frame, *index = map(int, np.unravel_index((total // 2 + number * stride) % total, counts))
        starts = [
            at * (size - side) // max(count - 1, 1)
            for at, size, side, count in zip(index, extent, shape, counts[1:], strict=True)
        ]
        yield frame, tuple(slice(at, at + side) for at, side in zip(starts, shape, strict=True))


def _contrast(raw: RawTile) -> float:
    """About 1 for noise alone, 0 for a flat patch, and -1 for one with no usable pixel."""
    rows = raw.values.reshape(-1, raw.values.shape[-1])
    step = 4 if len(rows) >= 64 else 1
    values = rows[::step].astype(np.float64)
    usable = abs(values) < np.finfo(np.float32).max
    if raw.mask is not None:
        usable &= ~raw.mask.reshape(rows.shape)[::step]
    line = values.ravel() if usable.all() else values[usable]
    if not line.size:
        return -1.0
    runs = line[: len(line) // RUN * RUN]
    if not runs.size or not (span := np.ptp(runs)):
        return 0.0
    runs = (runs - runs[0]) / span
    bends, means = np.diff(runs, 2), runs.reshape(-1, RUN) @ np.full(RUN, 1 / RUN)
    noise = bends @ bends / len(bends) / 6
    return float(RUN * means.var() / max(noise, 1e-30) * line.size / values.size)
