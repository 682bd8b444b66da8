"""What a file states about its image, as arguments. The command, the panel and scripts share this.

An argument that the caller gives overrules the file, except that two masks add up.
"""

from collections.abc import Mapping, Sequence
from dataclasses import asdict, replace
from typing import Any, Protocol, TypeGuard, TypeVar, cast

import numpy as np

from napari_surelet.errors import Fault, InputError, Message, codes, message
from napari_surelet.inputs.image import is_list_of_psfs, like_image
from napari_surelet.inputs.optics import FamilyFields, auto_psf, psf_from_fields
from napari_surelet.metadata.axes import (
    SPACE,
    channel_places,
    checked_axes,
    in_zyx_order,
    restored_axes,
)
from napari_surelet.metadata.optics import ChannelInfo
from napari_surelet.options import Options
from napari_surelet.psf.families import FAMILIES
from napari_surelet.tiling import Layout

BAYER = Message("It is a Bayer frame, so each colour is restored in its own pixels.", "bayer")
COLOURS_LOST = Message(
    "It is a Bayer frame and the recipe is not for one, so its colours are lost.", "colours-lost"
)
OWN_PSF = 'The PSF is {source}; to estimate it, pass {psf="gaussian"}.'


class StatedImage(Protocol):
    """What is read here of an `io.Image`, which this layer cannot import."""

    @property
    def shape(self) -> tuple[int, ...]: ...
    @property
    def axes(self) -> str | None: ...
    @property
    def sizes(self) -> dict[str, int]: ...
    @property
    def spacing(self) -> Mapping[str, float]: ...
    @property
    def unit(self) -> str: ...
    @property
    def pixel_size(self) -> tuple[float, ...] | None: ...
    @property
    def channels(self) -> tuple[ChannelInfo, ...]: ...
    @property
    def mask(self) -> Any: ...
    @property
    def variance(self) -> Any: ...
    @property
    def psf(self) -> Any: ...
    @property
    def frames(self) -> Sequence[object]: ...
    @property
    def beam(self) -> Any: ...
    @property
    def color_filter(self) -> str: ...
    @property
    def saturation(self) -> float | str: ...
    @property
    def notes(self) -> tuple[str, ...]: ...
    def named_axes(self) -> str: ...


AnyImage = TypeVar("AnyImage", bound=StatedImage)
AnyResult = TypeVar("AnyResult")


def stated_options(
    image: Any, given: Options, estimating: bool = False
) -> tuple[dict[str, Any], list[str]]:
    """The options for a fit, completed from an `io.Image`, and notes on what was taken from it.

    When `estimating`, the file's own PSF is not used, and its optics are only a starting point.
    """
    if not _is_stated(image):
        return dict(given), []
    image = with_axes(image, given["axes"])
    options, notes = _pixel_options(image, given, given["by_plane"])
    own = None if estimating else own_psf(image, given["psf"], given["by_plane"])
    if own:
        options["psf"], source = own
        notes.append(message("psf-stated", OWN_PSF, source=source))
    else:
        unit = image.unit if image.spacing or given["pixel_size"] else None
        options["psf"], assumed = _with_optics(given["psf"], channel_infos(image), unit, estimating)
        notes += assumed
    if given["saturation"] == "auto":
        options["saturation"] = image.saturation
    if given["color_filter"] == "auto" and image.color_filter == "bayer":
        options["color_filter"] = "bayer"
        notes.append(BAYER)
    return options, notes


def unit_of(image: Any) -> str:
    """That of its pixel size. Only a file tells a microscope from a telescope."""
    return image.unit if _is_stated(image) and image.spacing else "µm or arcsec"


def stated_options_for_recipe(
    image: Any, given: Options, axes: str, space: str, bayer: bool
) -> tuple[dict[str, Any], list[str]]:
    """Likewise for a recipe that has these `axes` and this `space`, and may be for Bayer frames."""
    if not _is_stated(image):
        return dict(given), []
    image = with_axes(image, given["axes"], axes)
    options, notes = _pixel_options(image, given, "Z" not in space)
    try:
        if image.color_filter == "bayer":
            notes.append(BAYER if bayer else COLOURS_LOST)
    except InputError:
        # A larger pattern, such as X-Trans, is refused only if it would be taken for Bayer's.
        if bayer:
            raise
        notes.append(COLOURS_LOST)
    return options, notes


def with_stated_notes(result: AnyResult, notes: Sequence[str]) -> AnyResult:
    """A result or an estimate with the notes in each channel. A recipe does not keep them."""
    found: Any = result
    channels = tuple(replace(it, notes=(*it.notes, *notes)) for it in found.channels)
    return cast(AnyResult, replace(found, channels=channels))


def own_psf(image: StatedImage, psf: Any, by_plane: bool) -> tuple[Any, str] | None:
    """The PSF that the file holds and what to call it, if it takes the place of `psf`."""
    if not all(_name(each) == "auto" for each in (psf if is_list_of_psfs(psf) else [psf])):
        return None
    # That of combined frames is our own estimate. Making it again gives its doubts too.
    if image.psf and not image.frames and len(restored_axes(image.sizes, by_plane)) == 2:
        return image.psf, "the file's own"
    return (beam, "the beam in the header") if (beam := image.beam) else None


def with_axes(image: AnyImage, axes: str | None, likely: str = "") -> AnyImage:
    """The image with `axes` in place of its own, or else with `likely` ones if it states none."""
    shape = image.shape
    if axes is None and not stated_axes(image):
        axes = likely if len(likely) == len(shape) else None
        axes = axes or (SPACE[-len(shape) :] if len(shape) in (1, 2) else None)
    if axes is None:
        return image
    axes = checked_axes(axes, shape)
    count = dict(zip(axes, shape, strict=True)).get("C", 1)
    channels = image.channels if len(image.channels) == count else ()
    notes = notes_once_axes_are_known(image)
    return cast(AnyImage, replace(cast(Any, image), axes=axes, channels=channels, notes=notes))


def stated_axes(image: StatedImage) -> str | None:
    """Its axes, unless its reader only assumed them."""
    return None if Fault.AMBIGUOUS_AXES in codes(image.notes) else image.axes


def notes_once_axes_are_known(image: StatedImage) -> tuple[str, ...]:
    """Its notes without its reader's doubt of the axes."""
    return tuple(note for note in image.notes if Message(note).code != Fault.AMBIGUOUS_AXES)


def infos_along_c(image: StatedImage) -> tuple[ChannelInfo, ...]:
    """What the file says of each index along C. It is empty where the file says nothing."""
    return image.channels or (ChannelInfo(),) * image.sizes.get("C", 1)


def channel_infos(image: StatedImage) -> list[ChannelInfo]:
    """What the file says of each channel, in the order of a result's channels."""
    infos = infos_along_c(image)
    return [infos[place.get("C", 0)] for place in channel_places(image.sizes)]


def _is_stated(image: Any) -> TypeGuard[StatedImage]:
    return hasattr(image, "named_axes")


def _pixel_options(
    image: StatedImage, given: Options, by_plane: bool
) -> tuple[dict[str, Any], list[str]]:
    """The options with the file's axes, pixel size, mask and variance, and the reader's notes."""
    axes = image.named_axes()
    options, used = {**given, "axes": axes}, set()
    if given["pixel_size"] is None:
        lateral = tuple(image.spacing.get(axis) for axis in axes if axis in "YX")
        planar = lateral if by_plane and lateral and all(lateral) else None
        options["pixel_size"] = image.pixel_size or planar
    if image.mask is not None:
        layout = Layout(axes, image.shape, in_zyx_order(axes))
        options["mask"] = image.mask
        if given["mask"] is not None:
            masks = (like_image("mask", it, layout) for it in (image.mask, given["mask"]))
            options["mask"] = np.logical_or(*masks)
        used.add("mask")
    noise_is_given = not isinstance(given.get("noise", "auto"), str)
    if image.variance is not None and given["variance"] is None and not noise_is_given:
        options["variance"] = image.variance
        used.add("variance")
    # The reader's note on each of these has its name as its code. That on the PSF is made anew.
    unused = {"mask", "variance", "psf"} - used
    return options, [note for note in image.notes if Message(note).code not in unused]


def _with_optics(
    psf: Any, infos: Sequence[ChannelInfo], unit: str | None, refine: bool
) -> tuple[Any, list[str]]:
    """`psf` with each name or family completed by its channel's optics, and what was assumed."""
    listed = is_list_of_psfs(psf)
    choices = psf if listed else [psf] * len(infos)
    if len(choices) != len(infos):
        return psf, []
    psfs, notes = [], list[str]()
    for choice, info in zip(choices, infos, strict=True):
        if (name := _name(choice)) == "auto":
            choice = auto_psf(asdict(info), unit)
        elif name in FAMILIES or isinstance(choice, FamilyFields):
            family = choice if isinstance(choice, FamilyFields) else FamilyFields(name, {})
            choice, assumed = psf_from_fields(
                family.name, family.fields, asdict(info), unit, refine
            )
            notes += assumed
        psfs.append(choice)
    alike = not listed and all(each is psfs[0] or each == psfs[0] for each in psfs)
    return psfs[0] if alike else psfs, list(dict.fromkeys(notes))


def _name(psf: Any) -> str:
    return psf.strip().lower() if isinstance(psf, str) else ""
