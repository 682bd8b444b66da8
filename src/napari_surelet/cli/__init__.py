"""The ``surelet`` command. Each command imports what it needs, so that ``--help`` is instant."""

import atexit
import gc
from pathlib import Path
from typing import Any

import typer
from typer.core import TyperGroup

from napari_surelet.cli.flags import option, switch, with_options
from napari_surelet.options import Stage

OUTPUT = "A folder or, for one input, a file: .ome.tif, .tif (ImageJ), .ome.zarr, .fits or .xisf."
FORMAT = "For a folder: ome-tiff, imagej, ome-zarr, fits or xisf. By default each input's."
DTYPE = "float32 (the default), or uint16, int16 or uint8, which are scaled if need be."
VALUE_RANGE = "The values that an integer --dtype is to span. Every output records this scale."
ALIGNMENT = "Align the channels as in the recipe or the output of beads that were aligned."
PICTURE = "Write the before/after picture to this PNG file and open no window."
COMBINED = "The file to write: .fits, .xisf, .ome.tif, .tif (ImageJ) or .ome.zarr."
FRAME_AXES = "Those of one frame, as in ZYX, or with T those of a series. By default the file's."
PATTERN = "The pattern of raw frames, as in rggb, or none. By default each header's."
SERIES = option("Only this series or HDU, by number or name. By default all.", "N")
OVERWRITE = switch("Replace existing outputs. An input is never replaced.", "--overwrite")


class _Commands(TyperGroup):
    def invoke(self, ctx: Any) -> Any:
        try:
            return super().invoke(ctx)
        except Exception as error:
            if hasattr(error, "format_message"):
                # With its context, a usage error prints four lines for the one that matters.
                vars(error)["ctx"] = None
            raise


app = typer.Typer(
    cls=_Commands,
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
)


def _print_version(requested: bool) -> None:
    if requested:
        from importlib.metadata import version

        typer.echo(f"napari-surelet {version('napari-surelet')}")
        raise typer.Exit


@app.callback()
def main(
    version: bool = typer.Option(
        False, "--version", callback=_print_version, is_eager=True, help="Print the version."
    ),
) -> None:
    """Blind deconvolution of microscope and telescope images.

    \b
    Examples:
      surelet restore cells.tif -o sharp.tif
      surelet restore "last night" -o restored
      surelet combine "last night" -o deep.fits
      surelet psf m51.fits
    """
    # Python would search all that was imported for garbage as it ends, for a fifth of a second.
    atexit.register(gc.freeze)


@app.command()
@with_options(Stage.ALL)
def restore(
    inputs: list[str] = typer.Argument(metavar="INPUT", help='Files, folders or patterns: "*.tif"'),
    output: Path = option(OUTPUT, "PATH", "--output", "-o", default=...),
    series: str | None = SERIES,
    recipe: str | None = option("Treat all alike, by a saved recipe or an earlier output.", "FILE"),
    alignment: str | None = option(ALIGNMENT, "FILE"),
    workers: int | None = option("Restore in this many processes, and not in threads.", "N"),
    scheduler: str | None = option("Restore on a dask cluster that shares the files.", "ADDRESS"),
    file_format: str | None = option(FORMAT, "NAME", "--format"),
    dtype: str = option(DTYPE, "TYPE", default="float32"),
    value_range: str | None = option(VALUE_RANGE, "LOW,HIGH"),
    save_psf: bool = switch("Save the PSF beside each output, as NAME.psf.*", "--save-psf"),
    save_haze: bool = switch("Save the haze that was removed, as NAME.haze.*", "--save-haze"),
    report: bool = switch("Save the evidence beside each output, as NAME.report.html", "--report"),
    save_recipe: Path | None = option("Save one image's recipe as JSON.", "FILE"),
    summary: Path | None = option("The CSV summary. A folder gets surelet-summary.csv.", "FILE"),
    recursive: bool = switch("Take the folders within folders too.", "--recursive", "-r"),
    resume: bool = switch("Skip the inputs that an earlier run finished.", "--resume"),
    overwrite: bool = OVERWRITE,
    quiet: bool = switch("Print only errors and warnings.", "--quiet", "-q"),
    **options: Any,
) -> None:
    """Restore files, and keep their calibration.

    Whatever is not given is read from each file or estimated from its pixels. The exit status is 0
    if all were restored, 1 if some failed, and 2 for wrong usage.

    \b
    Examples:
      surelet restore cells.tif -o sharp.ome.tif
      surelet restore stack.czi -o sharp.ome.tif --psf widefield
      surelet restore stack.tif -o sharp.tif --axes ZYX --psf beads:beads.tif
      surelet restore "night/*.fits" -o restored --psf moffat --resume
      surelet restore control.tif -o sharp.tif --save-recipe recipe.json
      surelet restore treated -o restored --recipe recipe.json
    """
    flags = {**locals(), **options}
    from napari_surelet.cli.batch import restore_files

    raise typer.Exit(restore_files(flags))


@app.command()
@with_options(Stage.ALL, "axes", "color_filter", "variance", "across_time", "lazy")
def combine(
    inputs: list[str] = typer.Argument(metavar="FRAMES", help="A folder, files, or one series."),
    output: Path = option(COMBINED, "FILE", "--output", "-o", default=...),
    no_restore: bool = switch("Write the combined image, and do not restore it.", "--no-restore"),
    axes: str | None = option(FRAME_AXES, "AXES"),
    color_filter: str = option(PATTERN, "NAME", default="auto"),
    series: str | None = option("The series or HDU of each file, by number or name.", "N"),
    save_psf: bool = switch("Save the PSF beside the output, as NAME.psf.*", "--save-psf"),
    report: bool = switch("Save the evidence beside the output, as NAME.report.html", "--report"),
    overwrite: bool = OVERWRITE,
    quiet: bool = switch("Print only errors and warnings.", "--quiet", "-q"),
    **options: Any,
) -> None:
    """Combine calibrated frames into one image, and restore it.

    The frames are registered, matched and weighed, and rays and trails are rejected. Beside the
    output go NAME.combined.*, before restoration, and NAME.frames.csv. --mask and --saturation
    are for each frame. The exit status is 0 if the output was written, 1 if not, and 2 for wrong
    usage.

    \b
    Examples:
      surelet combine "last night" -o deep.fits --report
      surelet combine "night/m51_R_*.fits" -o m51_R.fits --no-restore
      surelet combine scans.tif -o sharp.ome.tif --axes TZYX
    """
    flags = {**locals(), **options}
    from napari_surelet.cli.combining import combine_files

    raise typer.Exit(combine_files(flags))


@app.command("psf")
@with_options(Stage.ESTIMATING)
def estimate(
    path: str = typer.Argument(metavar="INPUT", help="An image file."),
    as_json: bool = switch("Print JSON, for scripts.", "--json"),
    output: Path | None = option("Also save the PSF as an image.", "FILE", "--output", "-o"),
    series: str | None = SERIES,
    overwrite: bool = OVERWRITE,
    **options: Any,
) -> None:
    """Print the PSF and the noise that an image shows.

    \b
    Examples:
      surelet psf cells.tif
      surelet psf m51.fits --psf moffat --json
      surelet psf beads.tif --psf beads -o psf.tif
    """
    flags = {**locals(), **options}
    from napari_surelet.cli.estimating import print_estimate

    raise typer.Exit(print_estimate(flags))


@app.command()
def choices() -> None:
    """List the PSF families with their fields, and the methods."""
    from napari_surelet.cli.psf_flag import families_text
    from napari_surelet.cli.terminal import say
    from napari_surelet.restore import METHODS

    for line in (*families_text().splitlines(), "", f"Methods, for --method: {', '.join(METHODS)}"):
        say(line)


@app.command()
def demo(
    output: Path | None = typer.Option(None, "--output", "-o", dir_okay=False, help=PICTURE),
) -> None:
    """Restore a sample: in napari, or to surelet-demo.png where there is no display."""
    if output is not None and output.suffix.lower() != ".png":
        raise typer.BadParameter("the file's name must end in .png", param_hint="--output")
    from napari_surelet.cli.demonstration import demonstrate

    demonstrate(output)
