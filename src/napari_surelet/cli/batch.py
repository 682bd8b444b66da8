"""``surelet restore``: go through the inputs, past those that fail, and sum up."""

from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Any

from napari_surelet.cli import summary, terminal
from napari_surelet.cli.cluster import cluster
from napari_surelet.cli.outputs import OutputNames
from napari_surelet.cli.parsing import ParsedFlags
from napari_surelet.cli.plan import BatchPlan, plan, size_of
from napari_surelet.cli.restoring import BatchRestorer
from napari_surelet.cli.summary import SummaryRow
from napari_surelet.cli.terminal import say
from napari_surelet.errors import Fault, InputError
from napari_surelet.io.formats import PLUG_INS, named_format
from napari_surelet.io.writing.files import checked_dtype
from napari_surelet.io.writing.rounding import check_value_range

SUMMARY = "surelet-summary.csv"
MOST_NOTES, MOST_IGNORED = 5, 5


def restore_files(flags: Mapping[str, Any]) -> int:
    """Run the command, and return its exit status."""
    with ExitStack() as stack:
        return _restore_files(flags, stack)


def _restore_files(flags: Mapping[str, Any], stack: ExitStack) -> int:
    quiet = flags["quiet"]
    try:
        dtype, settings = checked_dtype(flags["dtype"]), ParsedFlags.of(flags)
        check_value_range(dtype, settings.value_range)
        work = plan(flags["inputs"], flags["output"], flags["file_format"], flags["recursive"])
        outputs = OutputNames(
            [*(job.source for job in work.jobs), *settings.files], flags["overwrite"]
        )
        csv = _summary_path(work, outputs, flags)
        _check_recipe_path(work, outputs, flags)
        stack.enter_context(cluster(flags["scheduler"], flags["workers"]))
    except Exception as error:
        say(f"Error: {terminal.explained(error)}", error=True)
        return terminal.WRONG_USAGE
    if not quiet:
        _passed_over(work)

    rows, interrupted = _run(work, settings, outputs, flags)
    if not quiet and (len(rows) > 1 or rows[0].channels):
        for line in ("", *summary.table(rows)):
            say(line)
    failed = any(row.outcome == summary.FAILED for row in rows)
    if csv:
        try:
            if flags["summary"] and flags["overwrite"]:
                summary.write_csv(csv, rows)
            else:
                csv = summary.saved(csv, rows, flags["resume"] or flags["overwrite"])
            if not quiet:
                say(f"The summary is in {csv}")
        except (OSError, InputError) as error:
            failed = True
            say(f"Error: {csv}: {terminal.explained(error)}", error=True)
    if interrupted:
        say("Interrupted. Run the same command with --resume to go on.", error=True)
        return terminal.INTERRUPTED
    return terminal.FAILED if failed else 0


def _run(
    work: BatchPlan, settings: ParsedFlags, outputs: OutputNames, flags: Mapping[str, Any]
) -> tuple[list[SummaryRow], bool]:
    """What became of each input, and whether the run was interrupted."""
    weights = [size_of(job.source) for job in work.jobs]
    bar = terminal.ProgressBar(sum(weights), flags["quiet"])
    restorer = BatchRestorer(settings, outputs, bar, flags)
    rows: list[SummaryRow] = []
    done = 0
    try:
        with terminal.command_run(), bar.display:
            for job, weight in zip(work.jobs, weights, strict=True):
                title = f"{done + 1}/{len(work.jobs)} {job.source.name}"
                for row in restorer.rows(job, title, weight):
                    rows.append(row)
                    _report(row, flags["quiet"])
                done += 1
    except KeyboardInterrupt:
        return [*rows, *(SummaryRow(job.source, summary.NOT_RUN) for job in work.jobs[done:])], True
    return rows, False


def _report(row: SummaryRow, quiet: bool) -> None:
    if row.outcome == summary.FAILED:
        say(f"Error: {row.title}: {row.notes[0]}", error=True)
        return
    if row.outcome == summary.RESTORED and not quiet:
        say(f"{row.title} -> {row.target}")
    if row.outcome == summary.RESTORED or row.reliable is False:
        if doubtful := row.reliable is False:
            say(f"Warning: {row.title}: the result is not reliable.", error=True)
        if doubtful or not quiet:
            _list([note for note in row.notes if note not in row.warnings], error=doubtful)
    for warning in row.warnings:
        say(f"Warning: {row.title}: {warning}", error=True)


def _list(notes: Sequence[str], error: bool) -> None:
    for note in notes[:MOST_NOTES]:
        say(f"  {note}", error=error)
    if len(notes) > MOST_NOTES:
        say(f"  ... and {len(notes) - MOST_NOTES} more, which --summary lists.", error=error)


def _summary_path(work: BatchPlan, outputs: OutputNames, flags: Mapping[str, Any]) -> Path | None:
    path: Path | None = flags["summary"]
    if path is None:
        wanted = any(job.source.exists() for job in work.jobs)
        return work.folder / SUMMARY if work.folder and wanted else None
    if named_format(path) or path.is_dir():
        raise Fault.INVALID(f"--summary is {path}, an image or a folder; end the name in .csv")
    outputs.claim(path)
    outputs.check_free(path, flags["resume"])
    return path


def _passed_over(work: BatchPlan) -> None:
    groups = {"are outputs of surelet": list(work.earlier)}
    for path in work.ignored:
        plug_in = PLUG_INS.get(path.suffix.lower())
        why = f"need the package {plug_in}" if plug_in else "are not image files"
        groups.setdefault(why, []).append(path)
    for why, paths in groups.items():
        names = ", ".join(path.name for path in paths[:MOST_IGNORED])
        more = f" and {len(paths) - MOST_IGNORED} more" * (len(paths) > MOST_IGNORED)
        if paths:
            say(f"Passed over, as they {why}: {names}{more}")


def _check_recipe_path(work: BatchPlan, outputs: OutputNames, flags: Mapping[str, Any]) -> None:
    if path := flags["save_recipe"]:
        if len(work.jobs) > 1:
            raise Fault.SEVERAL_IMAGES(
                f"--save-recipe saves the recipe of one image, and there are {len(work.jobs)}; "
                "each output records its own, which --recipe accepts"
            )
        if not path.name.lower().endswith(".json"):
            raise Fault.INVALID(f"--save-recipe is {path}; end the name in .json")
        outputs.claim(path)
        outputs.check_free(path, flags["resume"])
