"""The flags that the commands share.

A flag for an argument of `deconvolve` has that argument's name, and None for "not given". It then
reaches the core by itself; `settings.PARSERS` lists those whose text needs parsing.
"""

from typing import Annotated, Any, TypeAlias

import typer


def option(text: str, metavar: str | None = None, *names: str) -> Any:
    """A flag with a line of help."""
    return typer.Option(*names, help=text, metavar=metavar, show_default=False)


Psf: TypeAlias = Annotated[
    list[str] | None,
    option(
        "auto (the default); a family, with any fields, as in gaussian:fwhm=3; a file with a "
        "measured PSF; beads:FILE to average a file's beads or stars, or beads for the image's "
        "own. Repeat it to give one for each channel. 'surelet choices' lists the families.",
        "PSF",
        "--psf",
    ),
]
Axes: TypeAlias = Annotated[
    str | None,
    option(
        "A letter for each dimension, in place of the file's: T time, C channel, Z, Y, X, and "
        "S for RGB samples.",
        "ZYX",
    ),
]
PixelSize: TypeAlias = Annotated[
    str | None,
    option(
        "In place of the file's: micrometres, or arcseconds for FITS. One value is for Y and X.",
        "[Z,]Y,X",
    ),
]
Noise: TypeAlias = Annotated[
    list[str] | None,
    option(
        "auto (the default), or sigma=2,gain=0.5,offset=100 in the image's units. Repeat it to "
        "give one for each channel.",
        "MODEL",
    ),
]
Variance: TypeAlias = Annotated[
    str | None,
    option("An image of each pixel's noise variance, or none to ignore a FITS file's own.", "FILE"),
]
ByPlane: TypeAlias = Annotated[
    bool | None, option("Treat each Z plane by itself, with one 2-D PSF.", None, "--by-plane")
]
Mask: TypeAlias = Annotated[
    str | None, option("An image that is not 0 where pixels are to be ignored.", "FILE")
]
Saturation: TypeAlias = Annotated[
    str | None, option("Where pixels clip: auto (the default), a level, or none.", "LEVEL")
]
HotPixels: TypeAlias = Annotated[
    bool | None, option("Whether to fill in isolated hot and dead pixels. By default they are.")
]
Region: TypeAlias = Annotated[
    str | None,
    option(
        "The part to estimate from: START:STOP for each spatial axis, as in 0:512,100:612, or an "
        "image that is not 0 there.",
        "BOX",
    ),
]
Series: TypeAlias = Annotated[
    str | None, option("Only this series or HDU, by number or name. By default all.", "N")
]
Overwrite: TypeAlias = Annotated[
    bool, option("Replace existing outputs. An input is never replaced.", None, "--overwrite")
]
