"""What a layer's axes mean, and where its pixels lie in another layer and on the screen."""

from typing import Any

import numpy as np
from napari.components import ViewerModel
from napari.layers import Image, Layer

from napari_surelet.metadata.axes import example_axes, letter_of
from napari_surelet.metadata.units import physical
from napari_surelet.numerics.arrays import Floats, Region
from napari_surelet.plugin.versions import camera_of, canvas_size

CORNERS = ((-1, -1), (-1, 1), (1, -1), (1, 1))


def stated_letters(layer: Image) -> list[str]:
    """A letter for each of the layer's dimensions, or "" where the layer leaves it open."""
    # napari keeps the samples of an RGB layer apart from its dimensions.
    letters = [letter_of(label).replace("S", "") for label in layer.axis_labels]
    # napari shows the last two axes as the image plane, unless labels say otherwise.
    for position, letter in ((-2, "Y"), (-1, "X")):
        if not letters[position] and letter not in letters:
            letters[position] = letter
    # Whether an axis of length one is time or channel changes nothing.
    spare = [letter for letter in "CT" if letter not in letters]
    for position, length in enumerate(layer.data.shape[: layer.ndim]):
        if not letters[position] and length == 1 and spare:
            letters[position] = spare.pop()
    return [letter if letters.count(letter) == 1 else "" for letter in letters]


def guess_axes(layer: Image) -> str | None:
    """The layer's axes as `deconvolve` takes them, or None where the layer leaves them open."""
    letters = stated_letters(layer)
    return "".join(letters) + ("S" if layer.rgb else "") if all(letters) else None


def axes_question(layer: Image) -> str:
    """What to ask about a layer whose axes cannot be guessed."""
    shape = " × ".join(map(str, layer.data.shape[: layer.ndim]))
    return (
        f'"{layer.name}" is {shape}, and does not say which axis is depth (Z), time (T) or '
        f"channel (C). Give its axes, for example {example_axes(layer.ndim)}."
    )


def _to_world(layer: Layer, units: tuple[Any, ...]) -> Floats:
    """The homogeneous matrix from a layer's pixels to the world, in `units` where they apply."""
    matrix = np.eye(layer.ndim + 1)
    matrix[:-1, -1] = origin = np.array(layer.data_to_world(np.zeros(layer.ndim)))
    for axis, step in enumerate(np.eye(layer.ndim)):
        matrix[:-1, axis] = layer.data_to_world(step) - origin
    for axis in range(1, min(layer.ndim, len(units)) + 1):
        own, other = physical(1, layer.units[-axis]), physical(1, units[-axis])
        if own and other and own[1] == other[1]:
            matrix[-axis - 1] *= own[0] / other[0]
    return matrix


def between(layer: Layer, image: Layer) -> Floats:
    """The homogeneous matrix from `layer`'s pixels to `image`'s, in their shared last axes."""
    shared = np.s_[-min(layer.ndim, image.ndim) - 1 :]
    ours, theirs = _to_world(layer, image.units), _to_world(image, ())
    return np.asarray(np.linalg.solve(theirs[shared, shared], ours[shared, shared]), np.float64)


def moved(points: Any, matrix: Floats) -> Floats:
    """Rows of coordinates through a homogeneous matrix, which acts on their last columns."""
    last = np.asarray(points, np.float64)[:, 1 - len(matrix) :]
    return np.asarray(last @ matrix[:-1, :-1].T + matrix[:-1, -1])


def visible_box(viewer: ViewerModel, layer: Image) -> Region | None:
    """The layer's pixels that are on the canvas, or None if there are none."""
    dims, camera = viewer.dims, camera_of(viewer)
    shown = list(dims.displayed)
    corners = np.tile(np.array(dims.point, np.float64), (4, 1))
    if dims.ndisplay == 2:
        half = np.array(canvas_size(viewer)) / camera.zoom / 2
        corners[:, shown] = camera.center[-2:] + half * np.array(CORNERS)
    # Before 0.7, napari draws each layer in its own units.
    units = getattr(viewer.layers.extent, "units", None)
    matrix = np.linalg.inv(_to_world(layer, units or ())).astype(np.float64)
    pixels, box = np.round(moved(corners, matrix)), []
    for axis, size in enumerate(layer.data.shape[: layer.ndim]):
        first, last = int(pixels[:, axis].min()), int(pixels[:, axis].max())
        if dims.ndisplay == 3 and axis + dims.ndim - layer.ndim in shown:
            first, last = 0, size - 1
        if last < 0 or first >= size:
            return None
        box.append(slice(max(first, 0), min(last + 1, size)))
    return tuple(box)


def middle_of(box: Region, side: int) -> Region:
    """The middle of a box, at most `side` along each axis."""
    starts = [max(part.start, (part.start + part.stop - side) // 2) for part in box]
    return tuple(slice(at, min(at + side, part.stop)) for at, part in zip(starts, box, strict=True))
