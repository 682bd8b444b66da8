"""The ``surelet`` command. Each command imports what it needs, so that ``--help`` is instant."""

from pathlib import Path
from typing import Annotated

import typer

app = typer.Typer(no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False)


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
    """Blind deconvolution of microscope and telescope images."""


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
