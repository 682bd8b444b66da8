"""The one table of options. Validation, flags, forms, storage and the manual all read it."""

import math
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field
from enum import Flag, auto
from functools import cached_property
from typing import Annotated, Any, TypeAlias

from annotated_types import Gt, Interval, MaxLen

from napari_surelet.errors import chosen
from napari_surelet.metadata.axes import checked_axes
from napari_surelet.metadata.validation import TRUE_OR_FALSE, Rule, as_builtin

Options: TypeAlias = Mapping[str, Any]
"""Checked values by the names of their options."""

BOUNDARIES = ("auto", "periodic", "symmetric")
# In pixels. A wider Gaussian would need halos as large as tiles.
MOST_RESOLUTION = 200.0
# The options that only say how a restoration is shown, and so can follow a slider.
SHOWING = ("resolution", "denoise")

COUNT = Annotated[int, Gt(0)]
SIZE = Annotated[float, Interval(gt=0, lt=math.inf)]
WIDTH = Annotated[float, Interval(ge=0, le=MOST_RESOLUTION)]
SHARE = Annotated[float, Interval(ge=0, le=1)]
# Any number but NaN.
LEVEL = Annotated[float, Interval(le=math.inf)]
NO_SOURCE = Rule(bool, "True, False, a Recipe, a Result or an image")


class Kind:
    """The values that an option takes. A front end picks its flag or field by the subclass."""

    def check(self, name: str, value: Any) -> Any:
        """The value in its usual form. By default `inputs` checks it, against the image."""
        return value


class PerChannel(Kind):
    """A model, or a list with one for each channel."""


@dataclass(frozen=True)
class Map(Kind):
    """An array like the image. If it `marks` pixels, all that counts is where it is not 0."""

    marks: bool = True


class Switch(Kind):
    """True or False."""

    def check(self, name: str, value: Any) -> Any:
        return TRUE_OR_FALSE(name, value)


class SwitchOrSource(Switch):
    """True, False, or from a script what to take the result from."""

    def check(self, name: str, value: Any) -> Any:
        if getattr(value, "shape", ()) or hasattr(value, "channels"):
            return value
        return NO_SOURCE(name, value)


@dataclass(frozen=True)
class Choice(Kind):
    """One of some names. They are listed when needed, so that ``--help`` imports no method."""

    names: Callable[[], Collection[str]]

    def check(self, name: str, value: Any) -> Any:
        return chosen(name, value, self.names())


@dataclass(frozen=True)
class AutoSwitch(Choice):
    """True, False or "auto". A flag gives the first two as words."""

    names: Callable[[], Collection[str]] = lambda: ("auto", "true", "false")

    def check(self, name: str, value: Any) -> Any:
        word = super().check(name, str(value) if isinstance(as_builtin(value), bool) else value)
        return word if word == "auto" else word == "true"


@dataclass(frozen=True)
class Text(Kind):
    """None, or text that `parse` checks."""

    parse: Callable[[Any], Any]

    def check(self, name: str, value: Any) -> Any:
        return None if value is None else self.parse(value)


@dataclass(frozen=True)
class Numbers(Kind):
    """None, a `number`, one for each spatial axis, or what one of `words` stands for."""

    number: Any
    """The annotation of one number."""
    wanted: str
    per_axis: bool = False
    words: Mapping[str, str | None] = field(default_factory=dict)

    def check(self, name: str, value: Any) -> Any:
        if value is not None and not (isinstance(value, str) and value in self.words.values()):
            self._rule(name, value)
        # Not pydantic's copy, which would turn a `StatedSaturation` into a plain float.
        return as_builtin(value)

    def typed(self, text: str, numbers: Callable[[], Sequence[float]]) -> Any:
        """The value that a flag or a field states: one of the words, or else the text's numbers."""
        if (word := text.strip().lower()) in self.words:
            return self.words[word]
        whole = self.number is COUNT
        values = tuple(int(each) if whole and each % 1 == 0 else each for each in numbers())
        return values[0] if len(values) == 1 else values

    @cached_property
    def _rule(self) -> Rule:
        number = self.number
        several = Annotated[tuple[number, ...], MaxLen(3)]  # type: ignore[valid-type]
        return Rule(number | several if self.per_axis else number, self.wanted)


class Stage(Flag):
    """The step that reads an option. A recipe settles the options of `ESTIMATE` and `FIT`."""

    IMAGE = auto()
    ESTIMATE = auto()
    FIT = auto()
    TILES = auto()
    ESTIMATING = IMAGE | ESTIMATE
    APPLYING = IMAGE | TILES
    ALL = IMAGE | ESTIMATE | FIT | TILES


@dataclass(frozen=True)
class Option:
    """An argument of `deconvolve`, which is also a flag and a field of the panel."""

    kind: Kind
    default: Any
    stage: Stage
    title: str
    """Its label in the panel."""
    help: str
    unit: str = ""
    recorded: bool = True
    """Whether an output records the flag. If not, a batch may resume with another value."""
    in_recipe: bool = False
    """Whether a recipe keeps it, for use on each tile. An older recipe gets the default."""


def _methods() -> Collection[str]:
    from napari_surelet.restore import METHODS

    return METHODS


def _bytes(memory: object) -> int:
    from napari_surelet.tiling.budget import byte_count

    return byte_count(memory)


def _device(name: object) -> str:
    from napari_surelet.numerics.gpus import checked_name

    return checked_name(name)


# fmt: off
OPTIONS: Mapping[str, Option] = {
    "psf": Option(
        PerChannel(), "auto", Stage.ESTIMATE, "PSF",
        "The blur. Unless it is given, its shape and its width are estimated from the image.",
    ),
    "axes": Option(
        Text(checked_axes), None, Stage.IMAGE, "Axes",
        "A letter for each dimension: T time, C channel, Z, Y and X space, S RGB sample.",
    ),
    "pixel_size": Option(
        Numbers(SIZE, "positive numbers, with a decimal point", per_axis=True),
        None, Stage.IMAGE, "Pixel size",
        "The size of a pixel, for PSFs that are given in physical units.", "µm or arcsec",
    ),
    "resolution": Option(
        Numbers(
            WIDTH, f"auto, or widths from 0 to {MOST_RESOLUTION:g} pixels",
            per_axis=True, words={"auto": "auto"},
        ),
        "auto", Stage.TILES, "Sharpness",
        "The FWHM of the result's own Gaussian PSF: auto, or 0 for as sharp as the data allow.",
        "px",
    ),
    "denoise": Option(
        Numbers(SHARE, "a share from 0 to 1"), 1.0, Stage.TILES, "Denoise",
        "The share of the fine noise that is removed, from 0 to 1. At 0 the input's noise stays.",
    ),
    "remove_haze": Option(
        Switch(), False, Stage.FIT, "Remove haze",
        "Take the out-of-focus light out of a widefield plane or a thin stack.", in_recipe=True,
    ),
    "across_time": Option(
        Switch(), False, Stage.FIT, "Denoise across time",
        "Let each frame of a time lapse draw on its neighbours, where they show the same thing.",
    ),
    "align_channels": Option(
        SwitchOrSource(), False, Stage.FIT, "Align channels",
        "Measure each channel's shift and magnification, and lay it on the first.",
    ),
    "quality": Option(
        Choice(lambda: ("standard", "best")), "standard", Stage.FIT, "Quality",
        "Standard, or best: a larger network and a second stage, for several times the time.",
    ),
    "method": Option(
        Choice(_methods), "adaptive", Stage.FIT, "Method",
        "Adaptive holds a small trained network. The other methods hold nothing trained.",
    ),
    "varying": Option(
        AutoSwitch(), "auto", Stage.ESTIMATE, "Varying PSF",
        "Let the PSF change over the field and with depth: true, false, or auto where it does.",
    ),
    "uncertainty": Option(
        Switch(), False, Stage.TILES, "Uncertainty",
        "Also give each pixel's standard deviation due to noise, for up to six times the time.",
    ),
    "boundary": Option(
        Choice(lambda: BOUNDARIES), "auto", Stage.FIT, "Borders",
        "The scene beyond the borders: auto infers it, periodic and symmetric state it.",
    ),
    "region": Option(
        Map(), None, Stage.ESTIMATE, "Estimate from",
        "The part to estimate and fit from. The whole image is restored all the same.",
    ),
    "mask": Option(
        Map(), None, Stage.IMAGE, "Ignore",
        "Pixels to ignore and fill in, such as dust, trails or bad columns.",
    ),
    "variance": Option(
        Map(marks=False), None, Stage.IMAGE, "Variance map",
        "The noise variance of each pixel, in place of a noise model.", "ADU²",
    ),
    "noise": Option(
        PerChannel(), "auto", Stage.ESTIMATE, "Noise",
        "The noise model. Unless it is given, it is estimated from the image.",
    ),
    "saturation": Option(
        Numbers(LEVEL, "a level, auto or None", words={"auto": "auto", "none": None}),
        "auto", Stage.ESTIMATE, "Saturation",
        "The level from which pixels are clipped and filled in: a number, auto or none.", "ADU",
    ),
    "hot_pixels": Option(
        Switch(), True, Stage.ESTIMATE, "Repair hot pixels",
        "Find hot and dead pixels, cosmic rays and bad lines, and fill them in.", in_recipe=True,
    ),
    "flicker": Option(
        Switch(), True, Stage.FIT, "Correct flicker",
        "In a widefield stack, even out a lamp's flicker from plane to plane.",
    ),
    "bleaching": Option(
        Switch(), False, Stage.FIT, "Correct bleaching along Z",
        "Even out a steady fading from plane to plane. Time points keep their brightness.",
    ),
    "by_plane": Option(
        Switch(), False, Stage.ESTIMATE, "Plane by plane",
        "Treat each Z plane by itself, with one 2-D PSF for all.",
    ),
    "color_filter": Option(
        Choice(lambda: ("auto", "bayer", "none")), "auto", Stage.ESTIMATE, "Colour filter",
        "With bayer, each colour of a raw frame is restored in its own pixels. Auto heeds a file.",
        in_recipe=True,
    ),
    "nonnegative": Option(
        Switch(), False, Stage.FIT, "No negative pixels",
        "Leave no pixel below zero, while each object keeps its flux.", in_recipe=True,
    ),
    "tile_shape": Option(
        Numbers(COUNT, "positive whole numbers", per_axis=True),
        None, Stage.TILES, "Tile size",
        "The sides of the tiles: one value, or one for each spatial axis.", "px",
    ),
    "memory": Option(
        Text(_bytes), None, Stage.TILES, "Memory",
        "What the tiles in work may take, as in 500MB. It sets their size.", recorded=False,
    ),
    "device": Option(
        Text(_device), "auto", Stage.TILES, "Device",
        "Where the default method restores a stack: cpu, or with the extra gpu cuda or mps. "
        "With auto, a large stack goes to a CUDA GPU if there is one.",
        recorded=False,
    ),
    "lazy": Option(
        Switch(), False, Stage.TILES, "Stream the result to disk",
        "Restore even a small image tile by tile, as it is read or written.", recorded=False,
    ),
}
# fmt: on


def options_of(stages: Stage) -> dict[str, Option]:
    """The part of the table that these stages read."""
    return {name: option for name, option in OPTIONS.items() if option.stage in stages}


def checked_options(arguments: Mapping[str, Any], stages: Stage) -> dict[str, Any]:
    """The value of each option of these stages: the one in `arguments`, or else its default."""
    return {
        name: option.kind.check(name, arguments.get(name, option.default))
        for name, option in options_of(stages).items()
    }
