"""One input of a batch: read it, restore its images, and write them with what goes beside them."""

import math
import time
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, NamedTuple

from napari_surelet.cli import summary
from napari_surelet.cli.outputs import OutputNames
from napari_surelet.cli.parsing import ParsedFlags
from napari_surelet.cli.plan import FileJob, beside
from napari_surelet.cli.side_files import page, psf_image
from napari_surelet.cli.summary import SummaryRow
from napari_surelet.cli.terminal import ProgressBar, explained, in_flags
from napari_surelet.errors import Fault, InputError
from napari_surelet.io import Image, Record, lazy, staged, write
from napari_surelet.io.reading import number_of, survey
from napari_surelet.io.scratch import whole
from napari_surelet.io.writing import output_format, write_restored
from napari_surelet.noise import BadPixels
from napari_surelet.pipeline import deconvolve
from napari_surelet.recipe import Recipe, Result
from napari_surelet.recipe.channel import gathered
from napari_surelet.tiling.runner import current_client
from napari_surelet.tiling.scratch import sweep


class _Output(NamedTuple):
    """A file to write, with a row of the summary and a share of the work for each image."""

    target: Path
    images: list[Image]
    rows: list[SummaryRow]
    title: str
    weights: list[float]


@dataclass(frozen=True)
class _WrittenImage:
    """What is kept of an image once its pixels are on disk."""

    recipe: Recipe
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
            images = self._images(job)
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
                yield from self._output(_Output(target, group, rows, title, weights))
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
        (target, images, rows, _, weights), stored_psf = output, None
        if self.flags["save_psf"]:
            kind = output_format(target)
            stored_psf = beside(target, ".psf", ".ome.tif" if "zarr" in kind.result else None)
        marks = [f"_s{number_of(image)}" * (len(images) > 1) for image in images]
        pages = [beside(target, m, ".report.html") for m in marks if self.flags["report"]]
        for path in filter(None, (target, stored_psf, *pages)):
            self.outputs.claim(path)
        if records := self._earlier(target, rows[0].source, len(images)):
            self.bar.drop(sum(weights))
            done = list(map(_skipped, images, rows, records))
        else:
            for path in filter(None, (target, stored_psf, *pages, self.flags["save_recipe"])):
                self.outputs.check_free(path)
            done = self._restored(output)
        if stored_psf and not (records and stored_psf.exists()):
            pairs = zip((each.recipe for each in done), images, strict=True)
            psfs = [psf_image([c.psf for c in it.channels], it.space, image) for it, image in pairs]
            write(stored_psf, psfs, overwrite=self.outputs.overwrite)
        if (path := self.flags["save_recipe"]) and not (records and path.exists()):
            with whole(path, self.outputs.overwrite) as draft:
                draft.write_text(done[0].recipe.to_json() + "\n", "ascii")
        for path, image, each in zip(pages, images, done, strict=False):
            if not (records and path.exists()):
                name = replace(each.row, source=Path(each.row.source.name)).title
                text = page(self.settings, image, each.recipe, name, each.bad_pixels)
                with whole(path, self.outputs.overwrite) as draft:
                    draft.write_text(text, "utf-8")
        return [each.row for each in done]

    def _earlier(self, target: Path, source: Path, count: int) -> list[Record]:
        """The records of `target`, if resuming and it is what this run would write."""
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
        wanted = (source.name, self.settings.recorded)
        if len(records) == count and all((r.source, r.settings) == wanted for r in records):
            return records
        if self.outputs.overwrite:
            return []
        raise Fault.EXISTS(
            f"{target} exists but was not made from this input with these options; "
            "add --overwrite to make it again"
        )

    def _restored(self, output: _Output) -> list[_WrittenImage]:
        target, images, rows, title, weights = output
        done: list[_WrittenImage] = []
        times: list[float] = []

        def restore(image: Image, folder: Path) -> Result:
            row, notes = rows[len(done)], list(image.notes)
            times.append(time.perf_counter())
            self.bar.begin(title, weights[len(done)])
            # A cluster's workers read even a small image themselves.
            if not current_client() or _pixels(image) > lazy.IN_MEMORY_PIXELS:
                image = staged(image, folder, self.bar)
            apply: Any = self.settings.recipe.apply if self.settings.recipe else deconvolve
            arguments = self.settings.arguments(image, notes)
            result: Result = apply(image.data, **arguments, progress=self.bar)
            told = tuple(dict.fromkeys(map(in_flags, [*gathered(result.channels), *notes])))
            found = summary.found_in(image, result.recipe)
            row = replace(row, notes=told, channels=found, reliable=result.reliable)
            done.append(_WrittenImage(result.recipe, replace(row, outcome=summary.RESTORED)))
            return result

        how = self.flags["dtype"], self.outputs.overwrite, self.bar, self.settings.recorded
        written = write_restored(target, images, restore, *how)
        times.append(time.perf_counter())
        for number, (each, counts) in enumerate(zip(done, written._counts, strict=True)):
            row = replace(
                each.row,
                notes=(*(written.notes if number == len(done) - 1 else ()), *each.row.notes),
                seconds=times[number + 1] - times[number],
                bad_pixels=counts.bad_pixels.total,
                clipped=counts.clipped,
            )
            done[number] = replace(each, row=row, bad_pixels=counts.bad_pixels)
        return done


def _skipped(image: Image, row: SummaryRow, record: Record) -> _WrittenImage:
    recipe = record.recipe
    found = summary.found_in(image, recipe)
    notes = tuple(map(in_flags, record.notes))
    row = replace(row, notes=notes, channels=found, reliable=record.reliable)
    return _WrittenImage(recipe, replace(row, outcome=summary.SKIPPED))


def _pixels(image: Image) -> int:
    return math.prod(map(int, image.data.shape))
