"""The frame that all others are laid on, and what a few of them show of the seeing and the sky."""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np

from napari_surelet.coaddition.header import stated_transform
from napari_surelet.coaddition.reading import FrameReader, LoadedFrame
from napari_surelet.coaddition.sources import FrameSource, LeftOutError, unreadable
from napari_surelet.errors import Fault, InputError
from napari_surelet.numerics.arrays import Floats
from napari_surelet.pipeline import estimate_psf
from napari_surelet.series.frames.exposure import Camera, Exposure
from napari_surelet.series.frames.matching import BinnedFrame, Match
from napari_surelet.series.frames.projection import inverse

# So many frames, spread over the series, stand for all. Their mean has a third of one's noise.
PROBES = 9
# A frame is cloudy below this share of the transparency of the clearest quarter.
CLOUDY = 0.35
# No frame is taken to be sharper than this share of the sharpest probe.
SHARPEST = 0.6
# Hot pixels are told from light of this share of a frame's FWHM, and at most of the second figure.
SHARP_SHARE, SHARP = 0.7, 1.5
UNLIKE = "it does not show the field of the others, or is clouded over"


class Placed(NamedTuple):
    """A frame against the reference."""

    match: Match
    fwhm: float
    flux: float
    """That of an object over the reference's."""
    seconds: float | None


class Sharpest(NamedTuple):
    """A frame that the seeing is measured against, since a blur is best seen beside less of it."""

    binned: BinnedFrame
    transform: Floats


@dataclass(frozen=True, eq=False)
class Reference:
    """It keeps its frame on bins alone."""

    source: FrameSource
    reader: FrameReader
    camera: Camera
    binned: BinnedFrame
    wcs: Any
    seconds: float | None
    fwhm: float
    finest: float
    """The FWHM of the sharpest frame, which sets the bins."""
    sharpest: Sharpest | None = None
    clear: float = 0.0
    """The transparency of a clear frame over this one's."""
    blank: bool = False
    """Whether the frames show too little to be registered."""

    @classmethod
    def of(cls, source: FrameSource, reader: FrameReader) -> Self:
        """Its blind estimate gives the bins, and what to take for a hot pixel."""
        fwhm, camera = _estimated(reader.read(source, Camera()).exposure)
        return cls.on(source, reader, camera, fwhm, fwhm)

    @classmethod
    def on(
        cls, source: FrameSource, reader: FrameReader, camera: Camera, fwhm: float, finest: float
    ) -> Self:
        exposure, wcs, seconds = reader.read(source, camera)
        binned = BinnedFrame(exposure, finest)
        return cls(source, reader, camera, binned, wcs, seconds, fwhm, finest)

    def read(self, source: FrameSource) -> LoadedFrame:
        return self.reader.read(source, self.camera)

    def place(self, source: FrameSource, frame: LoadedFrame) -> Placed:
        if source is self.source:
            match = self.binned.identity
            return Placed(match, self._seeing(self.binned, match), 1.0, self.seconds)
        binned = BinnedFrame(frame.exposure, self.finest)
        match = self._match(binned, self._stated(frame))
        units = zip(match.scales, binned.units, self.binned.units, strict=True)
        flux = np.mean([scale * its.scale / ours.scale for scale, its, ours in units])
        flux *= abs(np.linalg.det(match.transform[-3:-1, -3:-1]))
        placed = Placed(match, self._seeing(binned, match), float(flux), frame.seconds)
        self.check_clear(placed)
        return placed

    def transparency(self, placed: Placed) -> float:
        """Over this frame's."""
        known = self.seconds and placed.seconds
        return placed.flux * (self.seconds / placed.seconds if known else 1)  # type: ignore[operator]

    def check_clear(self, placed: Placed) -> None:
        if (own := self.transparency(placed)) < CLOUDY * self.clear:
            raise LeftOutError(f"it is cloudy, with {own / self.clear:.0%} of a clear one's light")

    def _match(self, binned: BinnedFrame, stated: Floats | None) -> Match:
        if self.blank and binned.is_blank:
            match = self.binned.assumed(binned, stated)
        else:
            match = self.binned.match(binned, self.fwhm, stated)
        if match is None:
            raise LeftOutError(UNLIKE)
        return match

    def _stated(self, frame: LoadedFrame) -> Floats | None:
        shape = frame.exposure.shape
        return stated_transform(self.wcs, frame.wcs, shape) if len(shape) == 2 else None

    def _seeing(self, binned: BinnedFrame, match: Match) -> float:
        square = self.fwhm**2 + match.blur
        if self.sharpest:
            between = match.transform @ inverse(self.sharpest.transform)
            if (blur := self.sharpest.binned.blur_of(binned, between)) is not None:
                square = self.finest**2 + blur
        return math.sqrt(max(square, (SHARPEST * self.finest) ** 2))


class Survey(NamedTuple):
    """The probes that show the field of a witness, and those that do not."""

    witness: Reference
    alike: dict[FrameSource, Placed]
    unlike: int

    @classmethod
    def of(
        cls, witness: Reference, probes: Sequence[FrameSource], step: Callable[[], object]
    ) -> Self:
        alike = dict(_placed(witness, probes, {}, step))
        return cls(witness, alike, len(probes) - len(alike))

    @property
    def shares_detail(self) -> bool:
        return len(self.alike) > 1 and not self.witness.blank

    @property
    def decides(self) -> bool:
        """Whether half of them agree on some detail."""
        return self.shares_detail and len(self.alike) >= self.unlike

    @property
    def worth(self) -> tuple[bool, int]:
        """Frames without detail are all alike, so they win only if no two others are."""
        return self.shares_detail, len(self.alike)


def find_reference(
    sources: Sequence[FrameSource], reader: FrameReader, step: Callable[[], object]
) -> tuple[Reference, list[FrameSource]]:
    """The first clear frame of the field that most show, and the frames for a template."""
    probes = _spread(sources, PROBES)
    witness, alike, _ = _best_survey(probes, reader, step)
    clear = float(np.quantile([witness.transparency(it) for it in alike.values()], 0.75))
    witness = replace(witness, clear=clear)
    usable = dict(_placed(witness, list(alike), alike, step))
    source, first = next(_placed(witness, sources, alike, step))

    best = min(usable, key=lambda it: usable[it].match.blur)
    exposure = witness.read(best).exposure
    finest = witness.fwhm if best is witness.source else _estimated(exposure)[0]
    fwhm = math.sqrt(finest**2 + max(first.match.blur - usable[best].match.blur, 0))
    reference = Reference.on(source, reader, witness.camera, fwhm, finest)
    between = usable[best].match.transform @ inverse(first.match.transform)
    sharpest = Sharpest(BinnedFrame(exposure, finest), between)
    clear /= witness.transparency(first)
    # Probes that were of no use make room for others.
    others = (it for it in _spread(sources, 3 * PROBES) if it not in probes)
    probes = list(dict.fromkeys([source, *usable, *others]))
    return replace(reference, sharpest=sharpest, clear=clear, blank=witness.blank), probes


def _best_survey(
    probes: Sequence[FrameSource], reader: FrameReader, step: Callable[[], object]
) -> Survey:
    surveys, reasons = list[Survey](), []
    for probe in probes:
        step()
        if any(probe in it.alike for it in surveys):
            continue
        try:
            witness = Reference.of(probe, reader)
        except LeftOutError as error:
            reasons.append(f"{probe.name}: {error}")
            continue
        survey = Survey.of(witness, probes, step)
        if not survey.decides and witness.binned.is_blank:
            survey = Survey.of(replace(witness, blank=True), probes, step)
        surveys = [max([*surveys, survey], key=lambda it: it.worth)]
        if survey.decides:
            break
    if not surveys:
        raise Fault.NO_PIXELS(f"no frame can be used, as for {reasons[0]}; check the files")
    return surveys[0]


def _placed(
    reference: Reference,
    sources: Sequence[FrameSource],
    known: dict[FrameSource, Placed],
    step: Callable[[], object],
) -> Iterator[tuple[FrameSource, Placed]]:
    """The frames that can be used."""
    for source in sources:
        step()
        with suppress(LeftOutError):
            placed = known.get(source) or reference.place(source, reference.read(source))
            reference.check_clear(placed)
            yield source, placed


def _spread(sources: Sequence[FrameSource], count: int) -> list[FrameSource]:
    places = np.unique(np.linspace(0, len(sources) - 1, count).round().astype(int))
    return [sources[at] for at in places]


def _estimated(exposure: Exposure) -> tuple[float, Camera]:
    """A frame's lateral FWHM in its own pixels, and what it shows of the camera."""
    guide = exposure.channels[exposure.guides[0]]
    guides = [exposure.channels[at].pixels for at in exposure.guides]
    pixels, axes = sum(guides[1:], guides[0]), "ZYX"[-len(exposure.shape) :]
    saturated = guide.grids[0].saturated
    try:
        found = estimate_psf(pixels, axes=axes, mask=saturated, varying=False)
    except InputError as error:
        raise LeftOutError(unreadable(error)) from error
    fwhm = max(math.sqrt(math.prod(found.psf.fwhm[-2:])), 1)
    camera = Camera(min(SHARP_SHARE * fwhm, SHARP), found.noise.spectrum)
    return fwhm / guide.placement[-2, -2], camera
