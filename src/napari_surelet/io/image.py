"""An image with what its file says about it."""

import json
import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from napari_surelet.errors import Fault, InputError, Message, invalid
from napari_surelet.metadata.axes import (
    SPACE,
    ambiguous,
    channel_places,
    checked_axes,
    restored_axes,
    spatial_axes,
)
from napari_surelet.metadata.fingerprints import Stamp
from napari_surelet.metadata.frames import FrameSummary
from napari_surelet.metadata.optics import ChannelInfo
from napari_surelet.metadata.units import ARCSECOND, MICROMETRE, is_number_above, positive
from napari_surelet.noise.defects import StatedSaturation
from napari_surelet.psf.model import PSF
from napari_surelet.recipe import Recipe

BAYER_CARDS = ("BAYERPAT", "COLORTYP", "FILTER")
SATURATION_CARDS = ("SATURATE", "SATLEVEL")
# The colours of a filter array, row by row. Bayer's has four places and X-Trans 36.
FILTER_ARRAY = re.compile("RGGB|BGGR|GRBG|GBRG|(?=.*C)(?=.*Y)[CMYG]{4}|[RGB]{16,}")


@dataclass(frozen=True, kw_only=True)
class Record:
    """How an image was restored.

    Attributes
    ----------
    software
        The package and its version.
    source
        The name of the input file, if there was one.
    source_digest
        Identifies that file's content and the image in it, if the command restored it.
    settings
        The options that the command was given.
    reliable
        False if there is reason to doubt the image.
    notes
        The reasons, and anything else worth knowing.
    """

    software: str
    source: str
    source_digest: str = ""
    settings: Mapping[str, Any]
    reliable: bool
    notes: tuple[str, ...]
    _recipe: Any = field(repr=False)

    @property
    def recipe(self) -> Recipe:
        """The recipe that was applied."""
        return Recipe.from_json(json.dumps(self._recipe))


@dataclass(frozen=True)
class OtherHDU:
    """A part of a FITS file that is not restored."""

    number: int
    title: str
    span: tuple[int, int, int]
    """Where its header starts, where its data start, and where it ends."""
    owner: int | None
    """The number of the image that it goes with."""
    of_pixels: bool
    """Whether it describes the input's values, as a mask does, and so not those of a result."""
    name: str


@dataclass(frozen=True)
class Origin:
    """The file that an image came from."""

    files: tuple[Path, ...] = ()
    """The file that was opened, then any others that hold its pixels. Empty for an array."""
    series: int = 0
    """The image's number in the file, from 0. In FITS it is that of its HDU."""
    primary: Any = None
    """The primary header of a FITS file, if it has no data."""
    others: tuple[OtherHDU, ...] = ()
    unpacked: tuple[Stamp, object] | None = None
    """The file that holds those, and what keeps it there if it is temporary."""
    inverted: bool = False
    """Whether the file asks that high values be drawn dark, as ImageJ's inverting LUT does."""
    bounds: tuple[float, float] | None = None
    """The values that an XISF file states for black and white."""
    properties: tuple[str, ...] = ()
    """Its properties, such as a plate solution, as XML."""


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Image:
    """Pixels and their calibration. Change one with `dataclasses.replace`.

    `deconvolve`, and every other function that takes an image, takes one in place of an array.

    Attributes
    ----------
    data
        A numpy array, or a lazy dask array if the file is large.
    axes
        A letter for each dimension, as for `deconvolve`. None if the file does not say.
    spacing
        The size of a pixel in `unit`, for those of Z, Y and X along which it is known.
    unit
        ``"µm"`` or ``"arcsec"``.
    position
        Of the first pixel in `unit`, for those of Z, Y and X along which it is known.
    interval
        Seconds from one time point to the next.
    channels
        The name, colour and optics of each index along C. Empty if the file names none.
    name
        Of the series or HDU.
    header
        The `astropy.io.fits.Header` of an image that is or was FITS.
    variance
        The noise variance of each pixel, if the file has it.
    mask
        True where the file marks a pixel as bad, if it has a mask or weights.
    psf
        The PSF that the file holds, or a list with one for each channel. See also `beam`.
    record
        How the image was restored, if it is an output of this package.
    frames
        What became of each frame, if it is what `combine` made, or a restoration of that.
    notes
        What the reader assumed or left out, in sentences.
    """

    data: Any = field(kw_only=False)
    axes: str | None = field(default=None, kw_only=False)
    spacing: Mapping[str, float] = field(default_factory=dict)
    unit: str = MICROMETRE
    position: Mapping[str, float] = field(default_factory=dict)
    interval: float | None = None
    channels: tuple[ChannelInfo, ...] = ()
    name: str = ""
    header: Any = None
    variance: Any = None
    mask: Any = None
    psf: Any = None
    record: Record | None = None
    frames: tuple[FrameSummary, ...] = ()
    notes: tuple[str, ...] = ()
    _origin: Origin = field(default_factory=Origin)

    def __post_init__(self) -> None:
        if not hasattr(self.data, "shape") or self.data.dtype.kind not in "iuf":
            kind = getattr(self.data, "dtype", type(self.data).__name__)
            raise Fault.NOT_INTENSITIES(
                f"the pixels have the type {kind}; only real numbers can be used"
            )
        if self.axes is not None:
            object.__setattr__(self, "axes", checked_axes(self.axes, self.shape))
        if self.unit not in (MICROMETRE, ARCSECOND):
            raise invalid("unit", self.unit, f'"{MICROMETRE}" or "{ARCSECOND}"')
        _check_lengths("spacing", self.spacing, 0)
        _check_lengths("position", self.position, -math.inf)
        if self.interval is not None and not is_number_above(self.interval, 0):
            raise invalid("interval", self.interval, "positive seconds, or None")
        if self.axes and self.channels and len(self.channels) != self.sizes.get("C", 1):
            raise Fault.MISMATCH(
                f"channels lists {len(self.channels)} but the image has "
                f"{self.sizes.get('C', 1)} along C; pass one for each, or none"
            )

    @property
    def shape(self) -> tuple[int, ...]:
        """That of `data`."""
        return tuple(self.data.shape)

    @property
    def sizes(self) -> dict[str, int]:
        """The length of each axis, by its letter."""
        return dict(zip(self.named_axes(), self.data.shape, strict=True))

    @property
    def pixel_size(self) -> tuple[float, ...] | None:
        """The spacing as `deconvolve` takes it, or None unless it is known along every axis."""
        space = spatial_axes(self.sizes) if "Z" in self.spacing else restored_axes(self.sizes)
        return tuple(self.spacing[a] for a in space) if set(space) <= set(self.spacing) else None

    @property
    def beam(self) -> PSF | None:
        """The PSF of a radio map, from `BMAJ`, `BMIN` and `BPA`, or None if it states none."""
        if self.header is None or not self.axes or restored_axes(self.sizes) != "YX":
            return None
        from napari_surelet.io.fits.beam import beam_of

        return beam_of(self.header)

    @property
    def filter_array(self) -> str:
        """The colours that the header states for a raw frame's pixels, row by row, as in "RGGB"."""
        stated = (str(it).upper() for it in self._cards(BAYER_CARDS))
        planar = self.axes and len(channel_places(self.sizes)) == 1 and self.axes.endswith("YX")
        return next(filter(FILTER_ARRAY.fullmatch, stated), "") if planar else ""

    @property
    def color_filter(self) -> str:
        """``"bayer"`` if the header says that this is a colour camera's raw frame, or "auto".

        A filter array of more than 2 by 2 pixels, such as X-Trans, raises an `InputError`.
        """
        if len(pattern := self.filter_array) > 4:
            raise Fault.INVALID.naming(
                "its colour filter's pattern has {count} pixels, and only 4 can be kept apart; "
                'demosaic it first, or pass {color_filter="none"} and lose its colours',
                count=len(pattern),
            )
        return "bayer" if pattern else "auto"

    @property
    def saturation(self) -> float | str:
        """The level in `SATURATE` or `SATLEVEL`, as `deconvolve` takes it, or else "auto"."""
        levels = filter(None, map(positive, self._cards(SATURATION_CARDS)))
        return next(map(StatedSaturation, levels), "auto")

    def card(self, *keys: str) -> Any:
        """The value of the first of these keywords that its header or its file's has, or None."""
        return next((it for it in self._cards(keys) if it is not None), None)

    def _cards(self, keys: tuple[str, ...]) -> list[Any]:
        """The values of some keywords in its header, and then in its file's primary one."""
        headers = self.header or {}, self._origin.primary or {}
        return [it.get(key) for it in headers for key in keys]

    def named_axes(self) -> str:
        """`axes`, or an error that asks for them."""
        if self.axes is None:
            reasons = [note for note in self.notes if Message(note).code == Fault.AMBIGUOUS_AXES]
            raise InputError(reasons[0]) if reasons else ambiguous(self.shape)
        return self.axes

    def __repr__(self) -> str:
        spacing = ", ".join(f"{axis} {size:.4g} {self.unit}" for axis, size in self.spacing.items())
        return (
            f"Image({self.name!r}, {self.data.dtype} {self.shape}, axes={self.axes!r}, "
            f"{spacing or 'uncalibrated'})"
        )


def with_note(image: Image, note: str) -> Image:
    """The image with one more note."""
    return replace(image, notes=(*image.notes, note))


def with_channels(image: Image, channels: Sequence[ChannelInfo]) -> Image:
    """The image with these channels, provided that there is one for each index along C."""
    fitting = image.axes and len(channels) == image.sizes.get("C", 1)
    return replace(image, channels=tuple(channels)) if fitting else image


def without_pixels(image: Image) -> Image:
    """The image with an array of its shape that takes no memory."""
    return replace(image, data=np.broadcast_to(np.uint8(0), image.shape))


def left_out(text: str) -> Message:
    """A note on what a reader or a writer could not take along."""
    return Message(text, "left-out")


def is_bottom_up(image: Image) -> bool:
    """Whether row 0 is the lowest, as in FITS unless ROWORDER says otherwise."""
    return image.header is not None and row_order(image) != "TOP-DOWN"


def is_rgb(image: Image) -> bool:
    """Whether its samples are red, green and blue, and not the Stokes parameters of a cube."""
    kinds = (str(value).upper() for key, value in (image.header or {}).items() if "CTYPE" in key)
    return image.sizes.get("S") == 3 and "STOKES" not in kinds


def are_opposed(*images: Image | None) -> bool:
    """Whether some images state opposite orders of their rows."""
    return {row_order(image) for image in images if image} >= {"TOP-DOWN", "BOTTOM-UP"}


def row_order(image: Image) -> str:
    """What its ROWORDER card says, in capitals."""
    return str((image.header or {}).get("ROWORDER")).upper()


def _check_lengths(name: str, lengths: Any, least: float) -> None:
    if not isinstance(lengths, Mapping) or not all(
        axis in tuple(SPACE) and is_number_above(length, least) for axis, length in lengths.items()
    ):
        raise invalid(name, lengths, 'lengths by axis, such as {"Y": 0.1, "X": 0.1}')
