"""The flags that the commands share, made from the table of options."""

import inspect
from collections.abc import Callable
from typing import Any, TypeVar

import typer

from napari_surelet.options import (
    OPTIONS,
    AutoSwitch,
    Choice,
    Map,
    Numbers,
    PerChannel,
    Stage,
    Switch,
    options_of,
)

Command = TypeVar("Command", bound=Callable[..., None])
# What the command line adds to an option's help, where its text has a syntax of its own.
SYNTAX = {
    "psf": "Pass auto; a family, with any fields, as in gaussian:fwhm=3; a file with a measured "
    "PSF; beads:FILE to average a file's beads or stars, or beads for the image's own. "
    "'surelet choices' lists the families.",
    "axes": "By default the file's.",
    "pixel_size": "By default the file's. One value is for Y and X.",
    "uncertainty": "FITS gets it as an extension, other formats as NAME.uncertainty.*",
    "align_channels": "For colocalisation, align beads and pass their output as --alignment.",
    "method": "'surelet choices' lists them.",
    "region": "Or pass START:STOP for each spatial axis, as in 0:512,100:612.",
    "mask": "It adds to a FITS file's own; pass none to ignore that.",
    "variance": "Pass none to ignore a FITS file's own.",
    "noise": "Pass auto, or sigma=2,gain=0.5,offset=100 in the image's units.",
}
METAVARS = {Choice: "NAME", AutoSwitch: "WORD", Map: "FILE"}


def option(text: str, metavar: str | None = None, *names: str, default: Any = None) -> Any:
    """A flag with a line of help."""
    return typer.Option(default, *names, help=text, metavar=metavar, show_default=False)


def switch(text: str, *names: str) -> Any:
    """A flag that takes no value."""
    return option(text, None, *names, default=False)


def flag_name(name: str) -> str:
    """An argument's name on the command line."""
    return "--" + name.replace("_", "-")


def with_options(stages: Stage, *without: str) -> Callable[[Command], Command]:
    """Give a command a flag for each option of these stages, after its required arguments."""

    def decorated(command: Command) -> Command:
        *own, _ = inspect.signature(command).parameters.values()
        required = sum(parameter.default.default is ... for parameter in own)
        own[required:required] = [_flag(it) for it in options_of(stages) if it not in without]
        vars(command)["__signature__"] = inspect.Signature(own)
        return command

    return decorated


def _flag(name: str) -> inspect.Parameter:
    """It is None unless it is given, and it stays text until `parsing` reads it."""
    row, names = OPTIONS[name], flag_name(name)
    kind: Any = str
    metavar, text = METAVARS.get(type(row.kind), name.upper()), row.help
    match row.kind:
        case Switch():
            kind, names = bool, f"{names}/{flag_name(f'no_{name}')}" if row.default else names
        case PerChannel():
            kind, text = list[str], f"{text} Repeat the flag to give one for each channel."
        case Numbers(per_axis=per_axis):
            metavar = "[Z,]Y,X" if per_axis else "NUMBER"
        case Map(marks=True):
            text += " The file is an image that is not 0 there."
    unit = row.unit and f"It is in {row.unit}."
    default = row.default and f"The default is {'on' if row.default is True else row.default}."
    text = " ".join(filter(None, (text, unit, SYNTAX.get(name), default)))
    flag = option(text, None if kind is bool else metavar, names)
    place = inspect.Parameter.POSITIONAL_OR_KEYWORD
    return inspect.Parameter(name, place, default=flag, annotation=kind | None)
