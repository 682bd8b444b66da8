"""Results as layers that line up with their source."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from napari.components import ViewerModel
from napari.layers import Image

from napari_surelet.arrays import Pixels
from napari_surelet.plugin.source import SPATIAL, Source

METADATA_KEY = "surelet"


@dataclass(frozen=True)
class NewLayer:
    """A layer in waiting: any thread may prepare one, but only the GUI thread may add it."""

    data: Pixels
    options: dict[str, Any]
    value_range: tuple[float, float]


def restored_layer(source: Source, image: Pixels, record: dict[str, Any]) -> NewLayer:
    """The restored image, at the source's contrast so that the two can be compared."""
    low, high = source.appearance["contrast_limits"]
    finite = np.isfinite(image)
    value_range = (
        float(image.min(initial=low, where=finite)),
        float(image.max(initial=high, where=finite)),
    )
    if source.alpha is not None:
        # napari reads floating-point transparency on a scale from 0 to 1.
        alpha = np.asarray(source.alpha)
        opaque = np.iinfo(alpha.dtype).max if alpha.dtype.kind in "iu" else 1
        image = np.concatenate([image, alpha / np.float32(opaque)], axis=-1, dtype=np.float32)
    options = {
        "name": f"{source.name} restored",
        "metadata": {**source.metadata, METADATA_KEY: record},
        **source.placement,
        **source.appearance,
    }
    return NewLayer(image, options, value_range)


def psf_layer(source: Source, channel: int, kernel: Pixels, record: dict[str, Any]) -> NewLayer:
    """One channel's PSF, as an inset in the corner of that channel."""
    placement = dict(source.placement)
    axes = source.axes[: len(placement["scale"])]
    channel_axes = [axis for axis, letter in enumerate(source.axes) if letter in "CS"]
    position = np.zeros(len(source.axes))
    position[channel_axes] = np.unravel_index(channel, [source.data.shape[a] for a in channel_axes])
    placement["translate"] = placement["translate"] + placement["scale"] * position[: len(axes)]
    # A layer without the leading axis shows at every time point.
    if axes.startswith("T") and len(axes) > 2:
        axes, placement = axes[1:], _without_first_axis(placement)

    peak = float(kernel.max())
    options = {
        "name": f"{source.name} PSF {source.channel_names[channel]}".strip(),
        "metadata": {METADATA_KEY: record},
        "rgb": False,
        "colormap": source.appearance["colormap"],
        "contrast_limits": (0, peak),
        **placement,
    }
    others = [axis for axis, letter in enumerate(axes) if letter not in SPATIAL]
    return NewLayer(np.expand_dims(kernel, others), options, (0, peak))


def is_psf(layer: Image) -> bool:
    """Whether `psf_layer` made this layer."""
    return "psf" in layer.metadata.get(METADATA_KEY, {})


def add_layers(viewer: ViewerModel, new_layers: Sequence[NewLayer], origin: Image) -> list[Image]:
    """Add the layers made from `origin`, and select the first."""
    added = []
    for new in new_layers:
        layer = viewer.add_image(new.data, **new.options)
        layer.contrast_limits_range = new.value_range
        added.append(layer)
    # In these modes the source would show through its restoration and blur it again.
    if added[0].blending in ("additive", "minimum"):
        origin.visible = False
    viewer.layers.selection.active = added[0]
    return added


def _without_first_axis(placement: dict[str, Any]) -> dict[str, Any]:
    vectors = {key: placement[key][1:] for key in ("scale", "translate", "units", "axis_labels")}
    matrices = {key: placement[key][1:, 1:] for key in ("rotate", "affine")}
    # The shear lists an upper triangle row by row.
    return {**vectors, **matrices, "shear": placement["shear"][len(vectors["scale"]) :]}
