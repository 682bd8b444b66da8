"""What became of each input: as a table for the terminal, and as CSV."""

import csv
import itertools
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from enum import StrEnum
from pathlib import Path
from typing import Any, Self

from napari_surelet.cli.terminal import in_flags
from napari_surelet.inputs.stated import channel_infos
from napari_surelet.io import Image, Record
from napari_surelet.io.writing.atomic import atomic_write
from napari_surelet.metadata.axes import SPACE
from napari_surelet.metadata.text import cell, printable
from napari_surelet.metadata.units import sizes_text
from napari_surelet.noise import BadPixels, Noise
from napari_surelet.psf.families import family_name
from napari_surelet.psf.model import PSF
from napari_surelet.psf.varying import at_centre

# A new column goes at the end, where it disturbs no script that reads the others by their places.
COLUMNS = (
    "input", "series", "channel", "channel_name", "output", "outcome", "reliable", "seconds",
    "psf", "fwhm_z_px", "fwhm_y_px", "fwhm_x_px", "fwhm_z", "fwhm_y", "fwhm_x", "unit",
    "noise_sigma", "noise_gain", "noise_offset", "bad_pixels", "clipped_pixels", "notes",
    "resolution_z_px", "resolution_y_px", "resolution_x_px",
)  # fmt: skip
# With more channels than this, the table gives their range.
MOST_LINES = 4


class Outcome(StrEnum):
    """What became of an image."""

    RESTORED = "restored"
    SKIPPED = "skipped"
    FAILED = "failed"
    NOT_RUN = "not run"


@dataclass(frozen=True)
class ChannelSummary:
    """The PSF and the noise of one channel, without its pixels or its kernel."""

    name: str
    family: str
    fwhm: dict[str, float]
    lengths: dict[str, float]
    unit: str
    noise: Noise | None
    resolution: dict[str, float]

    @classmethod
    def of(
        cls,
        name: str,
        image: Image,
        space: str,
        psf: PSF,
        noise: Noise | None,
        resolution: Sequence[float] = (),
    ) -> Self:
        """For a channel of `image`."""
        fwhm = dict(zip(space, map(float, psf.fwhm), strict=True))
        lengths = {a: width * image.spacing[a] for a, width in fwhm.items() if a in image.spacing}
        widths = dict(zip(space, resolution, strict=False))
        return cls(name, family_name(at_centre(psf)), fwhm, lengths, image.unit, noise, widths)

    def widths(self) -> str:
        """The FWHM in pixels, and in physical units where they are known."""
        text = f"{sizes_text(self.fwhm.values())} px"
        if self.lengths.keys() == self.fwhm.keys():
            text += f" ({sizes_text(self.lengths.values())} {self.unit})"
        return text

    def level(self) -> str:
        """The noise in a few words."""
        if self.noise is None:
            return ""
        gain = f", gain {self.noise.gain:.3g}" if self.noise.gain else ""
        return f"sigma {self.noise.sigma:.3g}{gain}"


@dataclass(frozen=True)
class SummaryRow:
    """One image of an input, or an input that failed."""

    source: Path
    outcome: Outcome
    notes: tuple[str, ...] = ()
    series: int | None = None
    target: Path | None = None
    channels: tuple[ChannelSummary, ...] = ()
    reliable: bool | None = None
    seconds: float | None = None
    bad_pixels: BadPixels | None = None
    clipped: int | None = None
    warnings: tuple[str, ...] = ()
    """Those of the notes that even a quiet run prints."""

    @property
    def title(self) -> str:
        """The input, with the series if it has several."""
        return f"{self.source}" + ("" if self.series is None else f"[{self.series}]")

    def described(self, image: Image, record: Record) -> Self:
        """The row with what the record of its image's restoration holds."""
        recipe = record.recipe
        channels = tuple(
            ChannelSummary.of(info.name, image, recipe.space, it.psf, it.noise, it.resolution)
            for info, it in zip(channel_infos(image), recipe.channels, strict=True)
        )
        notes = tuple(map(in_flags, record.notes))
        return replace(self, notes=notes, channels=channels, reliable=record.reliable)


def table(rows: Sequence[SummaryRow]) -> Iterator[str]:
    """Lines in columns, and a count of the outcomes."""
    lines = [("Input", "Outcome", "Reliable", "Time", "PSF", "FWHM", "Noise")]
    for row in rows:
        reliable = {True: "yes", False: "NO", None: ""}[row.reliable]
        seconds = "" if row.seconds is None else f"{row.seconds:.1f} s"
        start = (printable(row.title), row.outcome.value, reliable, seconds)
        for channel in _briefly(row.channels) if row.outcome != Outcome.NOT_RUN else ():
            lines.append((*start, *channel))
            start = ("", "", "", "")
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    if any(row.channels for row in rows):
        yield from ("  ".join(map(str.ljust, line, widths)).rstrip() for line in lines)
    counts = Counter(row.outcome for row in rows)
    doubtful = sum(row.reliable is False for row in rows)
    outcomes = ", ".join(f"{count} {outcome}" for outcome, count in counts.items())
    yield outcomes + (f"; {doubtful} not reliable." if doubtful else ".")


def _briefly(channels: Sequence[ChannelSummary]) -> list[tuple[str, str, str]]:
    if len(channels) <= MOST_LINES:
        return [(it.family, it.widths(), it.level()) for it in channels] or [("", "", "")]
    widths = [width for each in channels for width in each.fwhm.values()]
    sigmas = [each.noise.sigma for each in channels if each.noise]
    span = f"{min(widths):.3g} to {max(widths):.3g} px"
    return [(f"{len(channels)} channels", span, f"sigma {min(sigmas):.3g} to {max(sigmas):.3g}")]


def write_csv(path: Path, rows: Sequence[SummaryRow]) -> None:
    """A line for each channel. The byte-order mark tells Excel that it is UTF-8."""
    with (
        atomic_write(path, True) as draft,
        draft.open("w", encoding="utf-8-sig", newline="") as file,
    ):
        writer = csv.DictWriter(file, COLUMNS)
        writer.writeheader()
        for row in rows:
            writer.writerows({k: cell(v) for k, v in line.items()} for line in _lines(row))


def _is_superseded(path: Path, sources: Iterable[Path]) -> bool:
    """Whether a file is one that `write_csv` wrote, of no other inputs than these."""
    try:
        with path.open(encoding="utf-8-sig", newline="") as file:
            table = csv.DictReader(file)
            own = tuple(table.fieldnames or ()) == COLUMNS
            return own and {line["input"] for line in table} <= set(map(cell, sources))
    except (OSError, ValueError, csv.Error):
        return False


def write_numbered_csv(path: Path, rows: Sequence[SummaryRow], again: bool) -> Path:
    """Write to the first free one of `path` and its numbered siblings.

    A run that goes over its inputs `again` takes the place of their earlier summary.
    """
    path.parent.mkdir(parents=True, exist_ok=True)
    for number in itertools.count(1):
        place = path.with_stem(f"{path.stem}-{number}") if number > 1 else path
        if again and _is_superseded(place, (row.source for row in rows)):
            break
        with suppress(FileExistsError):
            # Another run may end at the same moment.
            place.touch(exist_ok=False)
            break
    write_csv(place, rows)
    return place


def _lines(row: SummaryRow) -> Iterator[dict[str, Any]]:
    shared = {
        "input": row.source,
        "series": row.series,
        "output": row.target,
        "outcome": row.outcome,
        "reliable": {True: "yes", False: "no", None: None}[row.reliable],
        "seconds": row.seconds and round(row.seconds, 2),
        "bad_pixels": row.bad_pixels and row.bad_pixels.total,
        "clipped_pixels": row.clipped,
        "notes": " ".join(row.notes),
    }
    if not row.channels:
        yield shared
    for number, channel in enumerate(row.channels):
        yield shared | {
            "channel": number,
            "channel_name": channel.name,
            "psf": channel.family,
            **{f"fwhm_{axis.lower()}_px": channel.fwhm.get(axis) for axis in SPACE},
            **{f"fwhm_{axis.lower()}": channel.lengths.get(axis) for axis in SPACE},
            **{f"resolution_{axis.lower()}_px": channel.resolution.get(axis) for axis in SPACE},
            "unit": channel.unit if channel.lengths else None,
            **{
                f"noise_{name}": getattr(channel.noise, name)
                for name in ("sigma", "gain", "offset")
            },
        }
