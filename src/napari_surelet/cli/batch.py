"""``surelet restore``: go through the inputs, past those that fail, and sum up."""

import logging
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

from napari_surelet.cli import summary, terminal
from napari_surelet.cli.parsing import ParsedFlags
from napari_surelet.cli.plan import BatchPlan, FileJob, OutputNames, plan
from napari_surelet.cli.restoring import BatchRestorer
from napari_surelet.cli.summary import Outcome, SummaryRow
from napari_surelet.cli.terminal import say
from napari_surelet.cli.values import numbers
from napari_surelet.errors import Fault, InputError, invalid
from napari_surelet.io.formats import PLUG_INS, named_format
from napari_surelet.io.writing.atomic import check_free
from napari_surelet.io.writing.rounding import Storage
from napari_surelet.metadata.fingerprints import stamps_of

SUMMARY = "surelet-summary.csv"
MOST_NOTES, MOST_IGNORED = 5, 5


def restore_files(flags: Mapping[str, Any]) -> int:
    """Run the command, and return its exit status."""
    with ExitStack() as stack:
        try:
            limits = flags["value_range"] and numbers("value_range", flags["value_range"])
            storage = Storage.checked(flags["dtype"], limits, flags["overwrite"])
            settings = ParsedFlags.of(flags)
            work = plan(flags["inputs"], flags["output"], flags["file_format"], flags["recursive"])
            names = OutputNames([*(job.source for job in work.jobs), *settings.files])
            _claim_summary_and_recipe(work, names, flags)
            csv = flags["summary"]
            if not csv and work.folder and any(job.source.exists() for job in work.jobs):
                csv = work.folder / SUMMARY
            stack.enter_context(cluster(flags["scheduler"], flags["workers"]))
        except Exception as error:
            say(f"Error: {terminal.explained(error)}", error=True)
            return terminal.WRONG_USAGE
        if not flags["quiet"]:
            _passed_over(work)
        sizes = [_size(job.source) for job in work.jobs]
        bar = terminal.ProgressBar(sum(sizes), flags["quiet"])
        rows = _run(BatchRestorer(flags, settings, storage, names, bar), work.jobs, sizes)
        return _summed_up(rows, csv, flags)


def _claim_summary_and_recipe(
    work: BatchPlan, names: OutputNames, flags: Mapping[str, Any]
) -> None:
    csv, recipe = flags["summary"], flags["save_recipe"]
    if csv and (named_format(csv) or csv.is_dir()):
        raise Fault.INVALID(f"--summary is {csv}, an image or a folder; end the name in .csv")
    if recipe and len(work.jobs) > 1:
        raise Fault.SEVERAL_IMAGES(
            f"--save-recipe saves the recipe of one image, and there are {len(work.jobs)}; "
            "each output records its own, which --recipe accepts"
        )
    if recipe and not recipe.name.lower().endswith(".json"):
        raise Fault.INVALID(f"--save-recipe is {recipe}; end the name in .json")
    for path in filter(None, (csv, recipe)):
        names.claim(path)
        check_free(path, flags["overwrite"] or flags["resume"])


def _size(source: Path) -> int:
    """The bytes of an input, as a measure of the work. An unreadable one fails in its turn."""
    with suppress(OSError):
        return sum(stamp.status.st_size for stamp in stamps_of([source])) or 1
    return 1


def _run(restorer: BatchRestorer, jobs: Sequence[FileJob], sizes: list[int]) -> list[SummaryRow]:
    """What became of each input. After an interruption, the rest are marked as not run."""
    rows, done = [], 0
    with suppress(KeyboardInterrupt), terminal.command_run(), restorer.bar.shown():
        for job, size in zip(jobs, sizes, strict=True):
            for row in restorer.rows(job, f"{done + 1}/{len(jobs)} {job.source.name}", size):
                rows.append(row)
                print_row(row, restorer.flags["quiet"])
            done += 1
    return rows + [SummaryRow(job.source, Outcome.NOT_RUN) for job in jobs[done:]]


def _summed_up(rows: Sequence[SummaryRow], csv: Path | None, flags: Mapping[str, Any]) -> int:
    """Print the table, write the CSV, and return the exit status."""
    outcomes = {row.outcome for row in rows}
    if not flags["quiet"] and (len(rows) > 1 or rows[0].channels):
        for line in ("", *summary.table(rows)):
            say(line)
    try:
        if csv and flags["summary"] and flags["overwrite"]:
            summary.write_csv(csv, rows)
        elif csv:
            csv = summary.write_numbered_csv(csv, rows, flags["resume"] or flags["overwrite"])
        if csv and not flags["quiet"]:
            say(f"The summary is in {csv}")
    except (OSError, InputError) as error:
        outcomes.add(Outcome.FAILED)
        say(f"Error: {csv}: {terminal.explained(error)}", error=True)
    if Outcome.NOT_RUN in outcomes:
        say("Interrupted. Run the same command with --resume to go on.", error=True)
        return terminal.INTERRUPTED
    return terminal.FAILED if Outcome.FAILED in outcomes else 0


def print_row(row: SummaryRow, quiet: bool) -> None:
    """What became of an image, with its notes."""
    if row.outcome is Outcome.FAILED:
        say(f"Error: {row.title}: {row.notes[0]}", error=True)
        return
    shown, doubtful = row.outcome is Outcome.RESTORED and not quiet, row.reliable is False
    if shown:
        say(f"{row.title} -> {row.target}")
    if doubtful:
        say(f"Warning: {row.title}: the result is not reliable.", error=True)
    notes = [note for note in row.notes if note not in row.warnings] if shown or doubtful else []
    if len(notes) > MOST_NOTES:
        notes[MOST_NOTES:] = [f"... and {len(notes) - MOST_NOTES} more, which --summary lists."]
    for note in notes:
        say(f"  {note}", error=doubtful)
    for warning in row.warnings:
        say(f"Warning: {row.title}: {warning}", error=True)


def _passed_over(work: BatchPlan) -> None:
    groups = {"are outputs of surelet": list(work.earlier)}
    for path in work.ignored:
        plug_in = PLUG_INS.get(path.suffix.lower())
        why = f"need the package {plug_in}" if plug_in else "are not image files"
        groups.setdefault(why, []).append(path)
    for why, paths in groups.items():
        names = ", ".join(path.name for path in paths[:MOST_IGNORED])
        more = f" and {len(paths) - MOST_IGNORED} more" if len(paths) > MOST_IGNORED else ""
        if paths:
            say(f"Passed over, as they {why}: {names}{more}")


@contextmanager
def cluster(scheduler: str | None, workers: int | None) -> Iterator[None]:
    """Make it the current one. With neither flag, tiles are restored by this process's threads."""
    if scheduler is None and workers is None:
        yield
        return
    if scheduler is not None and workers is not None:
        raise Fault.CONFLICT("both --scheduler and --workers are given; pass one of them")
    if workers is not None and workers < 1:
        raise invalid("--workers", workers, "1 or more")
    try:
        from distributed import Client, LocalCluster
    except ImportError as error:
        raise Fault.MISSING_EXTRA(
            f'--{"workers" if workers else "scheduler"} needs the "distributed" extra: '
            'pip install "napari-surelet[distributed]"'
        ) from error
    with ExitStack() as stack:
        if workers:
            local = LocalCluster(
                n_workers=workers,
                threads_per_worker=1,
                host="127.0.0.1",
                dashboard_address=None,
                # Without a dashboard, the scheduler would still serve its health on port 8787.
                scheduler_kwargs={"dashboard_address": "127.0.0.1:0"},
                # The size of the tiles bounds a worker's memory, and it has nothing to spill.
                memory_limit=0,
                silence_logs=logging.CRITICAL,
            )
            stack.enter_context(Client(stack.enter_context(local)))
        else:
            try:
                if not (scheduler or "").strip():
                    raise ValueError("the address is empty")
                stack.enter_context(Client(scheduler))
            except (OSError, ValueError) as error:
                raise Fault.NOT_FOUND(
                    f"--scheduler {scheduler!r:.100} cannot be reached ({error!s:.100}); pass the "
                    "address that the scheduler printed, as in tcp://HOST:8786"
                ) from error
        yield
