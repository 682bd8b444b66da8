"""One input of a batch: read it, restore its images, and write them with what goes beside them."""

import math
import time
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

from napari_surelet.cli import side_files, summary
from napari_surelet.cli.outputs import OutputNames
from napari_surelet.cli.parsing import ParsedFlags
from napari_surelet.cli.plan import FileJob, beside
from napari_surelet.cli.summary import SummaryRow
from napari_surelet.cli.terminal import ProgressBar, explained, in_flags
from napari_surelet.errors import Fault, InputError
from napari_surelet.io import Image, Record, lazy, staged
from napari_surelet.io.formats import FITS
from napari_surelet.io.reading import number_of, survey
from napari_surelet.io.record import Provenance
from napari_surelet.io.writing.files import Storage, output_format, write_restored
from napari_surelet.io.writing.restored import UNCERTAINTY_MARK
from napari_surelet.metadata.fingerprints import stamps_of
from napari_surelet.noise import BadPixels
from napari_surelet.pipeline import deconvolve
from napari_surelet.recipe import Result
from napari_surelet.tiling.cluster import current_client
from napari_surelet.tiling.scratch import sweep

TWICE = "The input is itself a restoration, so it has now been restored twice."
STALE = "{} is left from an earlier run, and does not describe this output."


class _Output(NamedTuple):
    """A file to write, with a row of the summary and a share of the work for each image."""

    target: Path
    images: list[Image]
    rows: list[SummaryRow]
    title: str
    weights: list[float]
    provenance: Provenance


@dataclass(frozen=True)
class _WrittenImage:
    """What is kept of an image once its pixels are on disk."""

    record: Record
    row: SummaryRow
    bad_pixels: BadPixels | None = None


@dataclass
class BatchRestorer:
    """Restores the inputs of one run."""

    settings: ParsedFlags
    outputs: OutputNames
    bar: ProgressBar
    flags: Mapping[str, Any]
    _covered: dict[Path, Path] = field(default_factory=dict)
    """For each file that holds part of another's image, that other."""

    def rows(self, job: FileJob, title: str, weight: float) -> Iterator[SummaryRow]:
        """Restore an input, and tell what became of each of its images. It raises no error."""
        if first := self._covered.get(job.source.resolve()):
            self.bar.drop(weight)
            yield SummaryRow(job.source, summary.SKIPPED, (f"It is part of the image in {first}.",))
            return
        try:
            self.bar.begin(title, 0)
            stamps = stamps_of([job.source])
            images = self._images(job)
            others = {file for it in images if it._origin for file in it._origin.files[1:]}
            provenance = Provenance(self.settings.recorded, stamps + stamps_of(sorted(others)))
        except Exception as error:
            self.bar.drop(weight)
            yield SummaryRow(job.source, summary.FAILED, (explained(error),))
            return
        several, pixels = len(images) > 1, sum(map(_pixels, images))
        apart = several and not output_format(job.target).several
        for group in [[image] for image in images] if apart else [images]:
            target = beside(job.target, f"_s{number_of(group[0])}") if apart else job.target
            numbers = (number_of(image) if several else None for image in group)
            rows = [SummaryRow(job.source, "", (), number, target) for number in numbers]
            weights = [weight * _pixels(image) / pixels for image in group]
            try:
                yield from self._output(_Output(target, group, rows, title, weights, provenance))
            except Exception as error:
                series = rows[0].series if apart else None
                yield SummaryRow(job.source, summary.FAILED, (explained(error),), series)

    def _images(self, job: FileJob) -> list[Image]:
        nearest = next(folder for folder in job.target.absolute().parents if folder.exists())
        images = self.settings.images(job.source, nearest)
        if self.flags["save_recipe"] and len(images) > 1:
            raise Fault.SEVERAL_IMAGES(
                f"it holds {len(images)} images; pass --series with --save-recipe"
            )
        for image in images:
            for file in image._origin.files[1:] if image._origin else ():
                self._covered[file] = job.source
        return images

    def _output(self, output: _Output) -> list[SummaryRow]:
        """Make one output, or find that an earlier run did."""
        target, images, overwrite = output.target, output.images, self.outputs.overwrite
        psf = beside(target, ".psf", ".ome.tif" if "zarr" in output_format(target).result else None)
        marks = [f"_s{number_of(image)}" * (len(images) > 1) for image in images]
        pages = [beside(target, mark, ".report.html") for mark in marks]
        errors, apart = beside(target, UNCERTAINTY_MARK), self._uncertainty_apart(target)
        asked = [psf] * self.flags["save_psf"] + pages * self.flags["report"] + [errors] * apart
        for path in (target, *asked):
            self.outputs.claim(path)
        if records := self._earlier(output):
            self.bar.drop(sum(output.weights))
            done = list(map(_skipped, images, output.rows, records))
        else:
            for path in filter(None, (target, *asked, self.flags["save_recipe"])):
                self.outputs.check_free(path)
            stale = [it for it in (psf, errors, *pages) if it not in asked and it.exists()]
            done = self._restored(output, [STALE.format(it.name) for it in stale])
        if apart and not (records and errors.exists()):
            recipes = [each.record.recipe for each in done]
            side_files.save_uncertainty(errors, self.settings, images, recipes, overwrite, self.bar)
        if self.flags["save_psf"]:
            side_files.save_psfs(psf, [each.record.recipe for each in done], images, overwrite)
        if path := self.flags["save_recipe"]:
            side_files.save_recipe(path, done[0].record.recipe, overwrite)
        for path, image, each in zip(pages * self.flags["report"], images, done, strict=False):
            name = replace(each.row, source=Path(each.row.source.name)).title
            subject = self.settings, image, each.record.recipe, name, each.bad_pixels
            side_files.save_page(path, each.record, partial(side_files.page, *subject), overwrite)
        return [each.row for each in done]

    def _uncertainty_apart(self, target: Path) -> bool:
        """Whether it was asked for, and needs a file of its own."""
        return bool(self.flags["uncertainty"]) and output_format(target) is not FITS

    def _earlier(self, output: _Output) -> list[Record]:
        """The records of the target, if resuming and it is what this run would write."""
        target, images = output.target, output.images
        if not target.exists():
            return []
        if not self.flags["resume"]:
            if self.outputs.overwrite:
                return []
            raise Fault.EXISTS(f"{target} exists; pass --resume to keep it, or --overwrite")
        sweep(target.parent)
        try:
            records = [image.record for image in survey(target, target.parent) if image.record]
        except InputError:
            records = []
        if len(records) == len(images) and all(map(output.provenance.made, images, records)):
            return records
        if self.outputs.overwrite:
            return []
        raise Fault.EXISTS(
            f"{target} exists but was not made from this input with these options; "
            "add --overwrite to make it again"
        )

    def _restored(self, output: _Output, warnings: list[str]) -> list[_WrittenImage]:
        target, images, rows, title, weights, provenance = output
        times: list[float] = []

        def restore(image: Image, folder: Path) -> Result:
            times.append(time.perf_counter())
            self.bar.begin(title, weights[len(times) - 1])
            # A cluster's workers read even a small image themselves.
            if not current_client() or _pixels(image) > lazy.IN_MEMORY_PIXELS:
                image = staged(image, folder, self.bar)
            apply: Any = self.settings.recipe.apply if self.settings.recipe else deconvolve
            arguments = self.settings.arguments(image)
            arguments |= {"uncertainty": False} if self._uncertainty_apart(target) else {}
            result: Result = apply(image, **arguments, progress=self.bar)
            return result

        storage = Storage(self.flags["dtype"], self.settings.value_range, self.outputs.overwrite)
        written, done = write_restored(target, images, restore, storage, self.bar, provenance), []
        times.append(time.perf_counter())
        for number, (image, stored) in enumerate(zip(images, written._stored, strict=True)):
            last = number == len(images) - 1
            own = (*[TWICE] * bool(image.record), *warnings * last)
            # Only the first notes are printed, so the reader's come after those on any loss.
            first = [note for note in stored.record.notes if note not in image.notes]
            notes = (*own, *first, *written.notes * last, *stored.record.notes)
            row = replace(
                _described(rows[number], image, stored.record),
                outcome=summary.RESTORED,
                notes=tuple(dict.fromkeys(map(in_flags, notes))),
                warnings=own,
                seconds=times[number + 1] - times[number],
                bad_pixels=stored.bad_pixels.total,
                clipped=stored.clipped,
            )
            done.append(_WrittenImage(stored.record, row, stored.bad_pixels))
        return done


def _described(row: SummaryRow, image: Image, record: Record) -> SummaryRow:
    found, notes = summary.found_in(image, record.recipe), tuple(map(in_flags, record.notes))
    return replace(row, notes=notes, channels=found, reliable=record.reliable)


def _skipped(image: Image, row: SummaryRow, record: Record) -> _WrittenImage:
    return _WrittenImage(record, replace(_described(row, image, record), outcome=summary.SKIPPED))


def _pixels(image: Image) -> int:
    return math.prod(map(int, image.data.shape))
