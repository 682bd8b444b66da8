"""The entries under File > Open Sample, and the window that ``surelet demo`` opens.

The real images are files in scikit-image's wheel.
"""

from typing import Any, TypeAlias

import napari
import skimage.data

from napari_surelet import samples

LayerData: TypeAlias = list[tuple[Any, dict[str, Any], str]]


def filaments() -> LayerData:
    return _simulated(samples.filaments(), "gray")


def star_field() -> LayerData:
    return _simulated(samples.star_field(), "inferno")


def nebula() -> LayerData:
    return _simulated(samples.nebula(), "inferno")


def widefield_stack() -> LayerData:
    return _simulated(samples.widefield_stack(), "gray")


def tissue() -> LayerData:
    """Colonic glands, from the Center for Microscopy and Molecular Imaging."""
    return [(skimage.data.immunohistochemistry(), {"name": "tissue", "rgb": True}, "image")]


def deep_field() -> LayerData:
    """The Hubble eXtreme Deep Field, from NASA."""
    return [(skimage.data.hubble_deep_field(), {"name": "deep field", "rgb": True}, "image")]


def _simulated(scene: samples.Scene, colormap: str) -> LayerData:
    ndim = scene.observed.ndim
    options = {
        "name": scene.name,
        "scale": (scene.z_step, scene.pixel_size, scene.pixel_size)[-ndim:],
        "units": (scene.unit,) * ndim,
        "colormap": colormap,
        **({"axis_labels": ("z", "y", "x")} if scene.z_step else {}),
    }
    return [(scene.observed, options, "image")]


def run_demo() -> None:
    """Open a sample, press Deconvolve, and return when the window is closed."""
    viewer = napari.Viewer()
    viewer.open_sample("napari-surelet", "filaments")
    _, widget = viewer.window.add_plugin_dock_widget("napari-surelet", "Deconvolve")
    widget.run()
    napari.run()
