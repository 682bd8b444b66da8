"""The ``surelet`` command. Each command imports what it needs, so that ``--help`` is instant."""

from pathlib import Path
from typing import Annotated, Any

import typer
from typer.core import TyperGroup

from napari_surelet.cli.flags import Overwrite, Series, option, with_options
from napari_surelet.options import Stage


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
    version: Annotated[
        bool,
        typer.Option(
            "--version", callback=_print_version, is_eager=True, help="Print the version and exit."
        ),
    ] = False,
) -> None:
    """Blind deconvolution of microscope and telescope images.

    \b
    Examples:
      surelet restore cells.tif -o sharp.tif
      surelet restore "last night" -o restored
      surelet psf m51.fits
    """


@app.command()
@with_options(Stage.ALL)
def restore(
    inputs: Annotated[
        list[str], typer.Argument(metavar="INPUT", help='Files, folders or patterns ("*.tif").')
    ],
    output: Annotated[
        Path,
        option(
            "A folder or, for one input, a file: .ome.tif, .tif (ImageJ), .ome.zarr or .fits.",
            "PATH",
            "--output",
            "-o",
        ),
    ],
    series: Series = None,
    recipe: Annotated[
        str | None,
        option("Treat every image alike, by a saved recipe or an earlier output's.", "FILE"),
    ] = None,
    workers: Annotated[
        int | None, option("Restore in this many processes, and not in threads.", "N")
    ] = None,
    scheduler: Annotated[
        str | None,
        option("Restore on a dask cluster, whose workers see the same files.", "ADDRESS"),
    ] = None,
    file_format: Annotated[
        str | None,
        option(
            "Of the outputs in a folder: ome-tiff, imagej, ome-zarr or fits. By default that of "
            "each input, or ome-tiff.",
            "NAME",
            "--format",
        ),
    ] = None,
    dtype: Annotated[
        str, option("float32 (the default), or uint16, int16 or uint8, which clip.", "TYPE")
    ] = "float32",
    save_psf: Annotated[
        bool, option("Save the PSF beside each output, as NAME.psf.*", None, "--save-psf")
    ] = False,
    report: Annotated[
        bool, option("Save the evidence beside each output, as NAME.report.html", None, "--report")
    ] = False,
    save_recipe: Annotated[Path | None, option("Save one image's recipe as JSON.", "FILE")] = None,
    summary: Annotated[
        Path | None,
        option("Where the CSV summary goes. A folder gets surelet-summary.csv.", "FILE"),
    ] = None,
    recursive: Annotated[
        bool, option("Take the folders within folders too.", None, "--recursive", "-r")
    ] = False,
    resume: Annotated[
        bool, option("Skip the inputs that an earlier run finished.", None, "--resume")
    ] = False,
    overwrite: Overwrite = False,
    quiet: Annotated[
        bool, option("Print only errors and warnings.", None, "--quiet", "-q")
    ] = False,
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


@app.command("psf")
@with_options(Stage.ESTIMATING)
def estimate(
    path: Annotated[str, typer.Argument(metavar="INPUT", help="An image file.")],
    as_json: Annotated[bool, option("Print JSON, for scripts.", None, "--json")] = False,
    output: Annotated[
        Path | None, option("Also save the PSF as an image.", "FILE", "--output", "-o")
    ] = None,
    series: Series = None,
    overwrite: Overwrite = False,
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
    from napari_surelet.restore import METHODS

    typer.echo(f"{families_text()}\n\nMethods, for --method: {', '.join(METHODS)}")


@app.command()
def demo(
    output: Annotated[
        Path | None,
        typer.Option(
            "--output",
            "-o",
            dir_okay=False,
            help="Write the before/after picture to this PNG file and open no window.",
        ),
    ] = None,
) -> None:
    """Restore a sample: in napari, or to surelet-demo.png where there is no display."""
    if output is not None and output.suffix.lower() != ".png":
        raise typer.BadParameter("the file's name must end in .png", param_hint="--output")
    from napari_surelet.cli.demonstration import demonstrate

    demonstrate(output)
