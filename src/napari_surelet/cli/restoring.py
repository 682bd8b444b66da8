"""One input of a batch: read it, restore its images, and write them with what goes beside them."""

import math
import time
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, NamedTuple

from napari_surelet.cli import side_files
from napari_surelet.cli.parsing import ParsedFlags
from napari_surelet.cli.plan import FileJob, OutputNames, beside
from napari_surelet.cli.summary import Outcome, SummaryRow
from napari_surelet.cli.terminal import ProgressBar, explained, in_flags
from napari_surelet.errors import Fault, InputError
from napari_surelet.io import Image, Record, lazy, staged
from napari_surelet.io.formats import FITS, OME_ZARR
from napari_surelet.io.reading import number_of, open_images
from napari_surelet.io.record import Provenance
from napari_surelet.io.writing.atomic import check_free
from napari_surelet.io.writing.files import output_format, write_restored
from napari_surelet.io.writing.restored import COMPANIONS
from napari_surelet.io.writing.rounding import Storage
from napari_surelet.metadata.fingerprints import stamps_of
from napari_surelet.pipeline import deconvolve
from napari_surelet.recipe import Result
from napari_surelet.tiling.cluster import current_client
from napari_surelet.tiling.scratch import sweep

TWICE = "The input is itself a restoration, so it has now been restored twice."
STALE = "{} is left from an earlier run, and does not describe this output."


class _OutputFile(NamedTuple):
    """A file to write. Each of its images has a row of the summary and a share of the work."""

    target: Path
    images: list[Image]
    rows: list[SummaryRow]
    weights: list[float]
    title: str
    provenance: Provenance


@dataclass
class BatchRestorer:
    """Restores the inputs of one run."""

    flags: Mapping[str, Any]
    settings: ParsedFlags
    storage: Storage
    names: OutputNames
    bar: ProgressBar
    _covered: dict[Path, Path] = field(default_factory=dict)
    """For each further file of a set, the input that it was read with."""

    def rows(self, job: FileJob, title: str, weight: float) -> Iterator[SummaryRow]:
        """Restore an input, and tell what became of each of its images. It raises no error."""
        if first := self._covered.get(job.source.resolve()):
            self.bar.drop(weight)
            yield SummaryRow(job.source, Outcome.SKIPPED, (f"It is part of the image in {first}.",))
            return
        try:
            self.bar.begin(title, 0)
            images, provenance = self._opened(job)
        except Exception as error:
            self.bar.drop(weight)
            yield SummaryRow(job.source, Outcome.FAILED, (explained(error),))
            return
        several, pixels = len(images) > 1, sum(math.prod(image.shape) for image in images)
        apart = several and not output_format(job.target).several
        for group in [[image] for image in images] if apart else [images]:
            target = beside(job.target, f"_s{number_of(group[0])}") if apart else job.target
            numbers = (number_of(image) if several else None for image in group)
            rows = [SummaryRow(job.source, Outcome.SKIPPED, (), it, target) for it in numbers]
            weights = [weight * math.prod(image.shape) / pixels for image in group]
            try:
                yield from self._made(_OutputFile(target, group, rows, weights, title, provenance))
            except Exception as error:
                series = rows[0].series if apart else None
                yield SummaryRow(job.source, Outcome.FAILED, (explained(error),), series)

    def _opened(self, job: FileJob) -> tuple[list[Image], Provenance]:
        if job.image:
            return [self.settings.overridden(job.image)], Provenance(self.settings.recorded)
        stamps = stamps_of([job.source])
        nearest = next(folder for folder in job.target.absolute().parents if folder.exists())
        images = self.settings.images(job.source, nearest)
        if self.flags["save_recipe"] and len(images) > 1:
            raise Fault.SEVERAL_IMAGES(
                f"it holds {len(images)} images; pass --series with --save-recipe"
            )
        others = sorted({file for image in images for file in image._origin.files[1:]})
        self._covered |= dict.fromkeys(others, job.source)
        return images, Provenance(self.settings.recorded, stamps + stamps_of(others))

    def _made(self, output: _OutputFile) -> list[SummaryRow]:
        """Make an output and the files beside it, as far as no earlier run did."""
        target, images, flags = output.target, output.images, self.flags
        kind, overwrite = output_format(target), self.storage.overwrite
        psf = beside(target, ".psf", ".ome.tif" if kind is OME_ZARR else None)
        companions = {name: beside(target, f".{name}") for name in COMPANIONS}
        marks = [f"_s{number_of(image)}" if len(images) > 1 else "" for image in images]
        pages = [beside(target, mark, ".report.html") for mark in marks]
        wanted = {psf: flags["save_psf"], companions["haze"]: flags["save_haze"]}
        wanted[companions["uncertainty"]] = flags["uncertainty"] and kind is not FITS
        wanted |= dict.fromkeys(pages, flags["report"])
        paths = [target, *(path for path in wanted if wanted[path])]
        for path in paths:
            self.names.claim(path)

        if earlier := self._earlier(output):
            self.bar.drop(sum(output.weights))
            rows = list(map(SummaryRow.described, output.rows, images, earlier))
            records = earlier
        else:
            for path in filter(None, (*paths, flags["save_recipe"])):
                check_free(path, overwrite)
            stale = [STALE.format(it.name) for it in wanted if not wanted[it] and it.exists()]
            rows, records = self._restored(output, stale)

        recipes = [record.recipe for record in records]
        for name, path in companions.items():
            if wanted[path] and not (earlier and path.exists()):
                side_files.save_companion(
                    name, path, self.settings, images, recipes, overwrite, self.bar
                )
        if wanted[psf]:
            side_files.save_psfs(psf, recipes, images, overwrite)
        if flags["save_recipe"]:
            side_files.save_recipe(flags["save_recipe"], recipes[0], overwrite)
        for page, image, record, row in zip(pages, images, records, rows, strict=True):
            if wanted[page]:
                side_files.save_report(page, self.settings, image, record, row, overwrite)
        return rows

    def _earlier(self, output: _OutputFile) -> list[Record]:
        """The records of the target, if resuming and it is what this run would write."""
        target, images, resume = output.target, output.images, self.flags["resume"]
        if resume and target.exists():
            sweep(target.parent)
            with suppress(InputError):
                records = [it.record for it in open_images(target, target.parent) if it.record]
                if len(records) == len(images) and all(
                    map(output.provenance.matches, images, records)
                ):
                    return records
        if self.storage.overwrite or not target.exists():
            return []
        if not resume:
            raise Fault.EXISTS(f"{target} exists; pass --resume to keep it, or --overwrite")
        raise Fault.EXISTS(
            f"{target} exists but was not made from this input with these options; "
            "add --overwrite to make it again"
        )

    def _restored(
        self, output: _OutputFile, stale: list[str]
    ) -> tuple[list[SummaryRow], list[Record]]:
        target, images, rows, weights, title, provenance = output
        apply: Any = self.settings.recipe.apply if self.settings.recipe else deconvolve
        times: list[float] = []

        def restore(image: Image, folder: Path) -> Result:
            self.bar.begin(title, weights[len(times)])
            times.append(time.perf_counter())
            # A cluster's workers read even a small image themselves.
            if not current_client() or math.prod(image.shape) > lazy.IN_MEMORY_PIXELS:
                image = staged(image, folder, self.bar)
            arguments = self.settings.arguments(image)
            if output_format(target) is not FITS:
                arguments["uncertainty"] = False  # It gets a file of its own afterwards.
            result: Result = apply(image, **arguments, progress=self.bar)
            return result

        written = write_restored(target, images, restore, self.storage, self.bar, provenance)
        times.append(time.perf_counter())
        done, records = [], []
        for number, (image, stored) in enumerate(zip(images, written._stored, strict=True)):
            assert stored.record
            last = number == len(images) - 1
            warnings = ([TWICE] if image.record else []) + (stale if last else [])
            losses = written.notes if last else ()
            # Only the first notes are printed, so the reader's come after those on any loss.
            findings = [note for note in stored.record.notes if note not in image.notes]
            notes = map(in_flags, (*warnings, *findings, *losses, *stored.record.notes))
            row = replace(
                rows[number].described(image, stored.record),
                outcome=Outcome.RESTORED,
                notes=tuple(dict.fromkeys(notes)),
                warnings=tuple(warnings),
                seconds=times[number + 1] - times[number],
                bad_pixels=stored.bad_pixels,
                clipped=stored.clipped.outside,
            )
            done.append(row)
            records.append(stored.record)
        return done, records
