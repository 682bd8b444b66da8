"""What the axes of an image are called, and which of them are restored together."""

import itertools
from collections.abc import Iterable, Mapping

from napari_surelet.errors import Fault, InputError, invalid

LETTERS = "TCZYXS"
SPACE, CHANNELS = "ZYX", "CS"
# What xarray's dimensions, Zarr's axes and napari's labels call each axis, besides its letter.
NAMES = {
    "T": ("time", "frame", "timepoint"),
    "C": ("channel", "channels", "ch", "band", "wavelength"),
    "Z": ("depth", "plane", "slice"),
    "Y": ("row", "rows"),
    "X": ("col", "column", "columns"),
    "S": ("rgb", "sample", "samples"),
}


def letter_of(name: object) -> str:
    """The letter of the axis with this name, or "" if the name says nothing."""
    word = str(name).strip().lower()
    return next((it for it, names in NAMES.items() if word in (it.lower(), *names)), "")


def named_axes(names: Iterable[object]) -> str | None:
    """The letters of these names, if each stands for another axis."""
    letters = list(map(letter_of, names))
    return "".join(letters) if all(letters) and len(set(letters)) == len(letters) else None


def spatial_axes(axes: Iterable[str]) -> str:
    """Those of Z, Y and X that are among `axes`, in the same order."""
    return "".join(axis for axis in axes if axis in SPACE)


def in_zyx_order(axes: Iterable[str]) -> str:
    """The spatial axes in the order that PSFs and tiles have them."""
    return "".join(sorted(spatial_axes(axes), reverse=True))


def restored_axes(sizes: Mapping[str, int], by_plane: bool = False) -> str:
    """The spatial axes that are restored together. A stack of one plane is a plane."""
    space = spatial_axes(sizes)
    planes = len(space) > 1 and (by_plane or sizes.get("Z") == 1)
    return space.replace("Z", "") if planes else space


def channel_places(sizes: Mapping[str, int]) -> list[dict[str, int]]:
    """Each channel's index along C and S, in the order of a result's channels."""
    ranges = {axis: range(size) for axis, size in sizes.items() if axis in CHANNELS}
    return [dict(zip(ranges, at, strict=True)) for at in itertools.product(*ranges.values())]


def example_axes(ndim: int) -> str:
    """What to suggest for an array whose axes are not known."""
    if ndim > 3:
        return LETTERS[max(5 - ndim, 0) : max(ndim, 5)]
    return "ZYX for a stack, TYX for a time series, CYX for channels or YXS for RGB"


def ambiguous(shape: tuple[int, ...]) -> InputError:
    """The error for an array whose axes are not known."""
    text = "the axes of an image of shape {shape} are ambiguous; pass {axes}, such as {examples}"
    return Fault.AMBIGUOUS_AXES.naming(text, shape=shape, examples=example_axes(len(shape)))


def checked_axes(axes: object, shape: tuple[int, ...] | None = None) -> str:
    """`axes` in capitals, provided that it names each dimension of `shape` once."""
    if not isinstance(axes, str):
        raise invalid("axes", axes, 'a letter for each dimension, such as "ZYX"')
    letters = axes.strip().upper()
    if set(letters) - set(LETTERS) or len(set(letters)) < len(letters):
        raise invalid("axes", axes, "each of T, C, Z, Y, X and S (RGB sample) at most once")
    if shape is not None and len(letters) != len(shape):
        text = '{axes} "{letters}" has {count} letters but the image has shape {shape}; pass a '
        text += "letter for each dimension"
        raise Fault.MISMATCH.naming(text, letters=letters, count=len(letters), shape=shape)
    if not spatial_axes(letters):
        text = '{axes} "{letters}" has no spatial axis; name one of them Z, Y or X'
        raise Fault.INVALID.naming(text, letters=letters)
    return letters
