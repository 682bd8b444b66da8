"""``surelet combine``: combine the frames, save that with their table, and restore it."""

from collections import defaultdict
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Self

import numpy as np

from napari_surelet.cli import side_files, summary, terminal
from napari_surelet.cli.batch import print_row
from napari_surelet.cli.flags import flag_name
from napari_surelet.cli.parsing import ParsedFlags
from napari_surelet.cli.plan import FileJob, OutputNames, beside, files_of
from napari_surelet.cli.restoring import BatchRestorer
from napari_surelet.cli.summary import Outcome
from napari_surelet.cli.terminal import ProgressBar, say
from napari_surelet.coaddition import Combined, combine
from napari_surelet.coaddition.combination import COMBINING
from napari_surelet.coaddition.combined import COLOR_FILTERS
from napari_surelet.coaddition.sources import counting_order, is_own
from napari_surelet.errors import Fault, InputError, chosen
from napari_surelet.evidence import report
from napari_surelet.evidence.frames import frames_csv, frames_text
from napari_surelet.io import write
from napari_surelet.io.formats import FITS
from napari_surelet.io.reading import open_images
from napari_surelet.io.writing.atomic import check_free
from napari_surelet.io.writing.files import output_format
from napari_surelet.io.writing.rounding import Storage
from napari_surelet.metadata.axes import checked_axes
from napari_surelet.pipeline import estimate_psf

# The flags that are for the frames, and not for the restoration of their mean.
OF_FRAMES = ("axes", "color_filter", "mask", "saturation", "series")
# The share of the time that the frames take, roughly.
FRAMES_SHARE = 0.85
SAVED_VARIANCE = "SURELET VARIANCE"


@dataclass(frozen=True)
class CombinePlan:
    """The flags, checked before any frame is read."""

    files: list[Path]
    arguments: dict[str, Any]
    """Those of `combine`."""
    settings: ParsedFlags
    """For the restoration."""
    paths: dict[str, Path]
    """Of what is written before it."""

    @classmethod
    def of(cls, flags: Mapping[str, Any]) -> Self:
        target, restoring = flags["output"], not flags["no_restore"]
        kind = output_format(target)
        own = ParsedFlags.of({name: flags[name] for name in ("mask", "saturation", "series")})
        arguments = {
            **own.given,
            "axes": flags["axes"] and checked_axes(flags["axes"]),
            "color_filter": chosen("color_filter", flags["color_filter"], COLOR_FILTERS),
            "series": flags["series"],
        }
        settings = ParsedFlags.of({**flags, **dict.fromkeys(OF_FRAMES)})
        if not restoring and (surplus := sorted(settings.given.keys() - {"pixel_size"})):
            text = f"{flag_name(surplus[0])} is for the restoration; leave out it or --no-restore"
            raise Fault.CONFLICT(text)
        if not (files := sorted(files_of(flags["inputs"], target), key=counting_order)):
            raise Fault.NOT_FOUND(f"there is no image file in {', '.join(flags['inputs']):.200}")
        paths = {"combined": beside(target, ".combined") if restoring else target}
        paths["table"] = beside(target, ".frames", ".csv")
        if kind is not FITS:
            paths["variance"] = beside(target, ".variance")
        if flags["report"]:
            paths["report"] = beside(target, "", ".report.html")
        if flags["save_psf"]:
            paths["psf"] = beside(target, ".psf", None if kind.several else ".ome.tif")
        recorded, named = {**own.recorded, **settings.recorded}, own.files + settings.files
        settings = replace(settings, recorded=recorded, files=named)
        outputs = {path.resolve(): path for path in (target, *paths.values())}
        # An earlier output in the frames' folder is no frame.
        taken = [it for it in files if it.resolve() in outputs and not _is_earlier_output(it)]
        names = OutputNames([*taken, *named])
        for path in outputs.values():
            names.claim(path)
            check_free(path, flags["overwrite"])
        return cls(files, arguments, settings, paths)


def combine_files(flags: Mapping[str, Any]) -> int:
    """Run the command, and return its exit status."""
    status, bar = terminal.WRONG_USAGE, ProgressBar(1, flags["quiet"])
    try:
        plan = CombinePlan.of(flags)
        status = terminal.FAILED
        with terminal.command_run(), bar.shown():
            bar.begin(flags["output"].name, FRAMES_SHARE, COMBINING)
            frames = plan.files if len(plan.files) > 1 else plan.files[0]
            combined = combine(frames, **plan.arguments, progress=bar)
            combined = plan.settings.overridden(combined)
            names = OutputNames([*combined._origin.files, *plan.settings.files])
            _save(combined, plan, flags, bar)
            return 0 if flags["no_restore"] else _restore(combined, plan, flags, names, bar)
    except KeyboardInterrupt:
        say("Interrupted.", error=True)
        return terminal.INTERRUPTED
    except Exception as error:
        say(f"Error: {terminal.explained(error)}", error=True)
        return status


def _is_earlier_output(path: Path) -> bool:
    with suppress(InputError):
        return is_own(open_images(path)[0])
    return False


def _save(
    combined: Combined, plan: CombinePlan, flags: Mapping[str, Any], bar: ProgressBar
) -> None:
    """What outlasts a restoration that fails or is interrupted."""
    paths, overwrite = plan.paths, flags["overwrite"]
    write(paths["combined"], combined, overwrite=overwrite, progress=bar)
    side_files.save_text(paths["table"], frames_csv(combined.frames), overwrite)
    if path := paths.get("variance"):
        # `restore --variance` ignores the pixels that have none.
        variance = np.where(combined.mask, np.nan, combined.variance)
        write(path, replace(combined, data=variance, name=SAVED_VARIANCE), overwrite=overwrite)
    for note in combined.notes:
        say(f"Warning: {terminal.in_flags(note)}", error=True)
    if not flags["quiet"]:
        say(frames_text(combined.frames))
        say(f"Wrote {paths['combined']} and {paths['table']}")
    if flags["no_restore"] and ({"report", "psf"} & paths.keys()):
        found = estimate_psf(combined, progress=bar)
        if path := paths.get("report"):
            side_files.save_text(
                path, report(combined, found, name=flags["output"].name), overwrite
            )
        if path := paths.get("psf"):
            psfs = [channel.psf for channel in found.channels]
            write(path, side_files.psf_image(psfs, found.space, combined), overwrite=overwrite)


def _restore(
    combined: Combined,
    plan: CombinePlan,
    flags: Mapping[str, Any],
    names: OutputNames,
    bar: ProgressBar,
) -> int:
    """As ``surelet restore`` would with its other flags left out."""
    storage = Storage.checked("float32", None, flags["overwrite"])
    restorer = BatchRestorer(defaultdict(bool, flags), plan.settings, storage, names, bar)
    job = FileJob(plan.paths["combined"], flags["output"], combined)
    (row,) = restorer.rows(job, job.target.name, 1 - FRAMES_SHARE)
    told = set(map(terminal.in_flags, combined.notes))
    print_row(replace(row, notes=tuple(it for it in row.notes if it not in told)), flags["quiet"])
    if row.outcome is Outcome.FAILED:
        return terminal.FAILED
    for line in () if flags["quiet"] else ("", *summary.table([row])):
        say(line)
    return 0
