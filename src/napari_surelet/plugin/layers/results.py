"""Results as layers that line up with their source."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from napari.components import ViewerModel
from napari.layers import Image, Layer
from napari.utils.transforms import CompositeAffine

from napari_surelet.metadata.versioned import Fields
from napari_surelet.numerics.arrays import Floats, Pixels, Region, central
from napari_surelet.plugin.layers.contrast import Stretch, stretched
from napari_surelet.plugin.snapshot import LayerSnapshot

METADATA_KEY = "surelet"
LOCAL_PSFS = "local_psfs"
"""The key in those metadata that marks a layer of local PSFs."""
STRETCH_KEY, KERNEL_KEY = "surelet_stretch", "surelet_kernel"
"""In a layer's metadata: a result's `Stretch`, and the array of a PSF's layer with its whole."""
VARYING_KEY = "surelet_varying"
"""In that of a PSF's layer: the `VaryingPSF` whose centre it shows, and that one's axes."""
# In these blending modes a source would show through its restoration and blur it again.
SEE_THROUGH = ("additive", "minimum")
# In standard deviations: white noise fills the range, and a misfit leaves it.
RESIDUAL_RANGE = 4.0
# The diameter of the ring around a bead, in FWHMs.
RING = 4.0
# The percentile of an uncertainty at which its contrast ends.
UNCERTAINTY_SHOWN = 99.5


@dataclass(frozen=True)
class NewLayer:
    """What a layer is made from. Any thread may prepare it, but only the GUI thread may add it."""

    data: Any
    options: dict[str, Any]
    value_range: tuple[float, float] | None = None
    kind: str = "image"


def restored_layer(
    source: LayerSnapshot, levels: Sequence[Any], metadata: dict[str, Any], stretch: Stretch
) -> NewLayer:
    """The restored image or its pyramid, at a contrast at which it compares with its source."""
    low, high = stretched(source.appearance["contrast_limits"], stretch)
    smallest = np.asarray(levels[-1]) if isinstance(levels[-1], np.ndarray) else np.zeros(0)
    finite = np.isfinite(smallest)
    value_range = (
        float(smallest.min(initial=low, where=finite)),
        float(smallest.max(initial=high, where=finite)),
    )
    options = {
        "name": f"{source.name} restored",
        "metadata": {**source.metadata, **metadata, STRETCH_KEY: stretch},
        "multiscale": len(levels) > 1,
        **source.placement,
        **source.appearance,
        "contrast_limits": (low, high),
    }
    return NewLayer(list(levels) if len(levels) > 1 else levels[0], options, value_range)


def uncertainty_layer(source: LayerSnapshot, levels: Sequence[Any]) -> NewLayer:
    """The deviation of each restored pixel, or its pyramid. It is hidden at first."""
    smallest = np.asarray(levels[-1])
    some = smallest.ravel()[:: smallest.size // 100_000 + 1]
    known = some[np.isfinite(some)]
    top = float(np.percentile(known, UNCERTAINTY_SHOWN)) if known.size else 0.0
    options = {
        "name": f"{source.name} uncertainty",
        "metadata": {METADATA_KEY: {"uncertainty": source.name}},
        "multiscale": len(levels) > 1,
        "rgb": source.appearance["rgb"],
        "visible": False,
        "colormap": "inferno",
        "contrast_limits": (0, top or 1),
        **source.placement,
    }
    return NewLayer(list(levels) if len(levels) > 1 else levels[0], options)


def with_alpha(source: LayerSnapshot, image: Pixels, box: Region = ()) -> Pixels:
    """A box of the restored image with the source's transparency, if it has any."""
    if source.alpha is None:
        return image
    # napari reads floating-point transparency on a scale from 0 to 1.
    alpha = np.asarray(source.alpha[box])
    opaque = np.iinfo(alpha.dtype).max if alpha.dtype.kind in "iu" else 1
    return np.concatenate([image, alpha / np.float32(opaque)], axis=-1, dtype=np.float32)


def preview_layer(source: LayerSnapshot, image: Pixels, box: Region, stretch: Stretch) -> NewLayer:
    """A restored box, over the pixels that it came from."""
    options = {
        "name": f"{source.name} preview",
        "metadata": {METADATA_KEY: {"preview": source.name}, STRETCH_KEY: stretch},
        **placed_at(source, [part.start for part in box]),
        **source.appearance,
    }
    return NewLayer(with_alpha(source, image, box), options)


def residual_layer(source: LayerSnapshot, image: Pixels, box: Region, verdict: str) -> NewLayer:
    """A box of the residual, in standard deviations of the noise."""
    options = {
        "name": f"{source.name} residual",
        "metadata": {METADATA_KEY: {"residual": source.name, "verdict": verdict}},
        "rgb": source.appearance["rgb"],
        "contrast_limits": (-RESIDUAL_RANGE, RESIDUAL_RANGE),
        **placed_at(source, [part.start for part in box]),
    }
    return NewLayer(image, options)


def psf_layer(
    source: LayerSnapshot, channel: int, kernel: Floats, space: str, facts: Fields, shown: bool
) -> NewLayer:
    """One channel's PSF, whose axes are `space`, as an inset in the corner of that channel.

    Of a stack's, the layer shows as much as fits, in focus in the middle plane. More would stretch
    the sliders, which hidden layers do too.
    """
    axes, corner = source.axes[: len(source.placement["scale"])], source.channel_places[channel]
    reaches = {letter: size // 2 for letter, size in zip(space, kernel.shape, strict=True)}
    if len(space) == 3:
        reaches = {it: min(own, (source.sizes[it] - 1) // 2) for it, own in reaches.items()}
        corner |= {"Z": (source.sizes["Z"] - 1) // 2 - reaches["Z"]}
    placement = placed_at(source, [corner.get(letter, 0) for letter in axes])
    whole, axes, placement = laid_out(kernel.astype(np.float32), space, axes, placement)
    peak = float(kernel.max())
    part = central(whole, [reaches.get(letter, 0) for letter in axes])
    options = {
        "name": f"{source.name} PSF {source.channel_names[channel]}".strip(),
        "metadata": {METADATA_KEY: facts, KERNEL_KEY: (part, whole)},
        "rgb": False,
        "visible": shown,
        "colormap": source.appearance["colormap"],
        "contrast_limits": (0, peak),
        **placement,
    }
    return NewLayer(part, options, (0, peak))


def laid_out(
    pixels: Pixels, space: str, axes: str, placement: dict[str, Any]
) -> tuple[Pixels, str, dict[str, Any]]:
    """Pixels with the axes `space` as a layer among `axes`: its data, axes and placement."""
    # A layer without the leading axis shows at every time point.
    if axes.startswith("T") and len(axes) > 2:
        axes, placement = axes[1:], without_first_axis(placement)
    pixels = pixels.transpose([space.index(letter) for letter in axes if letter in space])
    others = [axis for axis, letter in enumerate(axes) if letter not in space]
    return np.expand_dims(pixels, others), axes, placement


def whole_data(data: Any, metadata: Mapping[str, Any]) -> Any:
    """A layer's data, or the whole kernel that `psf_layer` cut them from."""
    part, whole = metadata.get(KERNEL_KEY, (None, None))
    return whole if data is part else data


def beads_layer(source: LayerSnapshot, positions: Floats, fwhm: float) -> NewLayer:
    """A ring around each bead or star that went into a PSF."""
    options = {
        "name": f"{source.name} beads used",
        "size": RING * fwhm,
        "face_color": "transparent",
        "border_color": "lime",
        **source.placement,
    }
    return NewLayer(positions, options, kind="points")


def is_psf(layer: Layer) -> bool:
    """Whether `psf_layer` made this layer."""
    return "psf" in layer.metadata.get(METADATA_KEY, {})


def is_ours(layer: Layer) -> bool:
    """Whether this is a result of any kind, as opposed to the user's data."""
    return METADATA_KEY in layer.metadata


def is_scene(layer: Layer) -> bool:
    """Whether this is an image that could be restored."""
    kinds = set(layer.metadata.get(METADATA_KEY, ()))
    others = {"psf", LOCAL_PSFS, "preview", "residual", "uncertainty"}
    return isinstance(layer, Image) and not kinds & others


def results_of(source: Image, viewer: ViewerModel) -> list[Layer]:
    """The restorations of a layer that are in the viewer."""
    facts = ((layer, layer.metadata.get(METADATA_KEY, {})) for layer in viewer.layers)
    return [layer for layer, own in facts if own.get("source") == source.name]


def add_layer(viewer: ViewerModel, new: NewLayer, over: Image | None = None) -> Layer:
    """Add a layer on top, or as near `over` as it can be seen, under other channels and marks."""
    layers, index = viewer.layers, len(viewer.layers)
    if over is not None and over in layers:
        index = 1 + max(k for k, it in enumerate(layers) if it is over or _hides(it))
    layer = Layer.create(new.data, new.options, new.kind)
    layers.insert(index, layer)
    if new.value_range:
        layer.contrast_limits_range = new.value_range
    return layer


def add_layers(viewer: ViewerModel, new_layers: Sequence[NewLayer], origin: Image) -> list[Layer]:
    """Add the layers made from `origin`, and select the first."""
    restoring = "recipe" in new_layers[0].options["metadata"][METADATA_KEY]
    # Otherwise an earlier result would show in place of the source when the new one is hidden.
    for layer in results_of(origin, viewer) if restoring else ():
        layer.visible = False
    added = [add_layer(viewer, new_layers[0], origin if restoring else None)]
    added += [add_layer(viewer, new) for new in new_layers[1:]]
    if restoring and added[0].blending in SEE_THROUGH:
        origin.visible = False
    viewer.layers.selection.active = added[0]
    return added


def _hides(layer: Layer) -> bool:
    return bool(isinstance(layer, Image) and layer.visible and layer.blending not in SEE_THROUGH)


def placed_at(source: LayerSnapshot, corner: Any) -> dict[str, Any]:
    """The placement of a layer whose first pixel is the source's pixel `corner`."""
    placement = source.placement
    parts = {key: placement[key] for key in ("scale", "translate", "rotate", "shear")}
    corner = corner[: len(placement["scale"])]
    return {**placement, "translate": np.array(CompositeAffine(**parts, ndim=len(corner))(corner))}


def without_first_axis(placement: dict[str, Any]) -> dict[str, Any]:
    """The placement of a layer that shows at every index of that axis."""
    vectors = {key: placement[key][1:] for key in ("scale", "translate", "units", "axis_labels")}
    matrices = {key: placement[key][1:, 1:] for key in ("rotate", "affine")}
    # The shear lists an upper triangle row by row.
    return {**vectors, **matrices, "shear": placement["shear"][len(vectors["scale"]) :]}
