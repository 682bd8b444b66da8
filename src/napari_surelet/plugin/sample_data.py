"""The entries under File > Open Sample. The real images are files in scikit-image's wheel."""

from typing import Any, TypeAlias

import skimage.data

from napari_surelet import samples

LayerData: TypeAlias = list[tuple[Any, dict[str, Any], str]]


def filaments() -> LayerData:
    return _simulated(samples.filaments(), "gray")


def star_field() -> LayerData:
    return _simulated(samples.star_field(), "inferno")


def tissue() -> LayerData:
    """Colonic glands, from the Center for Microscopy and Molecular Imaging."""
    return [(skimage.data.immunohistochemistry(), {"name": "tissue", "rgb": True}, "image")]


def deep_field() -> LayerData:
    """The Hubble eXtreme Deep Field, from NASA."""
    return [(skimage.data.hubble_deep_field(), {"name": "deep field", "rgb": True}, "image")]


def _simulated(scene: samples.Scene, colormap: str) -> LayerData:
    options = {
        "name": scene.name,
        "scale": (scene.pixel_size,) * 2,
        "units": (scene.unit,) * 2,
        "colormap": colormap,
    }
    return [(scene.observed, options, "image")]
