"""Results as layers that line up with their source."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from napari.components import ViewerModel
from napari.layers import Image, Layer
from napari.utils.transforms import CompositeAffine

from napari_surelet.metadata.versioned import Fields
from napari_surelet.numerics.arrays import Floats, Pixels, Region
from napari_surelet.plugin.layers.contrast import STRETCH_KEY, Stretch, finite_sample, stretched
from napari_surelet.plugin.snapshot import LayerSnapshot

METADATA_KEY = "surelet"
"""In the metadata of each layer that the plugin makes, a dictionary of facts about it."""
LOCAL_PSFS = "local_psfs"
"""Among those facts, the key that marks a layer of local PSFs."""
# A layer with one of these keys among its facts is not an image to restore.
NOT_SCENES = {"psf", LOCAL_PSFS, "preview", "residual", "uncertainty", "haze"}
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
    """The range of the contrast slider, if it is wider than the contrast limits."""
    kind: str = "image"


def restored_layer(
    source: LayerSnapshot, levels: Sequence[Any], metadata: dict[str, Any], stretch: Stretch
) -> NewLayer:
    """The restored image or its pyramid, at a contrast at which it compares with its source."""
    low, high = stretched(source.appearance["contrast_limits"], stretch)
    smallest = levels[-1] if isinstance(levels[-1], np.ndarray) else np.zeros(0)
    finite = np.isfinite(smallest)
    value_range = (
        float(smallest.min(initial=low, where=finite)),
        float(smallest.max(initial=high, where=finite)),
    )
    options = source.appearance | {"contrast_limits": (low, high)}
    metadata = source.metadata | metadata | {STRETCH_KEY: stretch}
    return replace(_image(source, "restored", levels, metadata, **options), value_range=value_range)


def uncertainty_layer(source: LayerSnapshot, levels: Sequence[Any]) -> NewLayer:
    """The standard deviation of each restored pixel, or its pyramid. It is hidden at first."""
    sample = finite_sample(levels[-1])
    top = float(np.percentile(sample, UNCERTAINTY_SHOWN)) if sample.size else 0.0
    options = {"visible": False, "colormap": "inferno", "contrast_limits": (0, top or 1)}
    return _image(source, "uncertainty", levels, {}, **options)


def haze_layer(source: LayerSnapshot, levels: Sequence[Any]) -> NewLayer:
    """The light that was taken out, or its pyramid, drawn as the source is. It is hidden."""
    return _image(source, "haze", levels, {}, **source.appearance, visible=False)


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
    options = source.appearance | placed_at(source, [part.start for part in box])
    pixels = with_alpha(source, image, box)
    return _image(source, "preview", [pixels], {STRETCH_KEY: stretch}, **options)


def residual_layer(source: LayerSnapshot, image: Pixels, box: Region, verdict: str) -> NewLayer:
    """A box of the residual, in standard deviations of the noise."""
    metadata = {METADATA_KEY: {"residual": source.name, "verdict": verdict}}
    options = placed_at(source, [part.start for part in box])
    options["contrast_limits"] = (-RESIDUAL_RANGE, RESIDUAL_RANGE)
    return _image(source, "residual", [image], metadata, **options)


def _image(
    source: LayerSnapshot, role: str, levels: Sequence[Any], metadata: Fields, **options: Any
) -> NewLayer:
    """An image named after its source and its role. By default it lies on the source."""
    defaults = {
        "name": f"{source.name} {role}",
        "metadata": {METADATA_KEY: {role: source.name}, **metadata},
        "multiscale": len(levels) > 1,
        "rgb": source.appearance["rgb"],
        **source.placement,
    }
    return NewLayer(list(levels) if len(levels) > 1 else levels[0], defaults | options)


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


def facts_of(layer: Layer) -> dict[str, Any]:
    """What the plugin recorded about a layer that it made. It is empty for the user's own."""
    return dict(layer.metadata.get(METADATA_KEY, {}))


def is_psf(layer: Layer) -> bool:
    """Whether this is a PSF that the plugin made."""
    return "psf" in facts_of(layer)


def is_scene(layer: Layer) -> bool:
    """Whether this is an image that could be restored."""
    return isinstance(layer, Image) and NOT_SCENES.isdisjoint(facts_of(layer))


def results_of(source: Image, viewer: ViewerModel) -> list[Layer]:
    """The restorations of a layer that are in the viewer."""
    return [layer for layer in viewer.layers if facts_of(layer).get("source") == source.name]


def add_layer(viewer: ViewerModel, new: NewLayer, over: Image | None = None) -> Layer:
    """Add a layer on top, or else just above `over` and above any image that would hide it."""
    layers, index = viewer.layers, len(viewer.layers)
    if over is not None and over in layers:
        index = 1 + max(k for k, it in enumerate(layers) if it is over or _is_opaque(it))
    layer = Layer.create(new.data, new.options, new.kind)
    layers.insert(index, layer)
    if new.value_range:
        layer.contrast_limits_range = new.value_range
    return layer


def add_layers(viewer: ViewerModel, new_layers: Sequence[NewLayer], origin: Image) -> list[Layer]:
    """Add the layers made from `origin`, and select the first."""
    first, *others = new_layers
    restoring = "recipe" in first.options["metadata"][METADATA_KEY]
    if restoring:
        # Otherwise an earlier result would show in place of the source when the new one is hidden.
        for layer in results_of(origin, viewer):
            layer.visible = False
    added = [add_layer(viewer, first, origin if restoring else None)]
    added += [add_layer(viewer, new) for new in others]
    if restoring and added[0].blending in SEE_THROUGH:
        origin.visible = False
    viewer.layers.selection.active = added[0]
    return added


def _is_opaque(layer: Layer) -> bool:
    return bool(isinstance(layer, Image) and layer.visible and layer.blending not in SEE_THROUGH)


def placed_at(source: LayerSnapshot, corner: Any) -> dict[str, Any]:
    """The placement of a layer whose first pixel is the source's pixel `corner`."""
    placement = source.placement
    parts = {key: placement[key] for key in ("scale", "translate", "rotate", "shear")}
    corner = corner[: len(placement["scale"])]
    return {**placement, "translate": np.array(CompositeAffine(**parts, ndim=len(corner))(corner))}
