"""The entries under File > Open Sample, and the window that ``surelet demo`` opens.

The real images are files in scikit-image's wheel.
"""

from dataclasses import replace
from typing import Any, TypeAlias

import napari
import skimage.data

from napari_surelet import samples
from napari_surelet.metadata.units import ARCSECOND
from napari_surelet.plugin.layers.contrast import first_contrast
from napari_surelet.plugin.reader import COLOURS, INDEX_KEY, LABELS

LayerData: TypeAlias = list[tuple[Any, dict[str, Any], str]]


def filaments() -> LayerData:
    return _simulated(samples.filaments(), "gray")


def star_field() -> LayerData:
    return _simulated(samples.star_field(), "inferno")


def nebula() -> LayerData:
    return _simulated(samples.nebula(), "inferno")


def night() -> LayerData:
    return _simulated(samples.night(), "gray")


def widefield_stack() -> LayerData:
    return _simulated(samples.widefield_stack(), "gray")


def hazy_plane() -> LayerData:
    return _simulated(samples.hazy_plane(), "gray")


def time_lapse() -> LayerData:
    return _simulated(samples.time_lapse(), "gray")


def two_colour_beads() -> LayerData:
    scene = samples.two_colour_beads()
    layers = []
    for number, (pixels, colour) in enumerate(zip(scene.observed, COLOURS, strict=False)):
        channel = replace(scene, name=f"beads {colour}", observed=pixels, axes="YX")
        layers.append(_layer(channel, colour, blending="additive", metadata={INDEX_KEY: number}))
    return layers


def tissue() -> LayerData:
    """Colonic glands, from the Center for Microscopy and Molecular Imaging."""
    return [(skimage.data.immunohistochemistry(), {"name": "tissue", "rgb": True}, "image")]


def deep_field() -> LayerData:
    """The Hubble eXtreme Deep Field, from NASA."""
    return [(skimage.data.hubble_deep_field(), {"name": "deep field", "rgb": True}, "image")]


def _simulated(scene: samples.Scene, colormap: str) -> LayerData:
    return [_layer(scene, colormap)]


def _layer(scene: samples.Scene, colormap: str, **more: Any) -> tuple[Any, dict[str, Any], str]:
    steps = {"T": (1.0, "s"), "Z": (scene.z_step, scene.unit)}
    along = (steps.get(axis, (scene.pixel_size, scene.unit)) for axis in scene.axes)
    scale, units = zip(*along, strict=True)
    options = {"name": scene.name, "scale": scale, "units": units, "colormap": colormap, **more}
    labels = {"axis_labels": tuple(LABELS[it] for it in scene.axes)} if scene.axes != "YX" else {}
    if scene.unit == ARCSECOND:
        options |= first_contrast(scene.observed, scene.axes, sky=True)
    return scene.observed, options | labels, "image"


def run_demo() -> None:
    """Open a sample, press Deconvolve, and return when the window is closed."""
    viewer = napari.Viewer()
    viewer.open_sample("napari-surelet", "filaments")
    _, widget = viewer.window.add_plugin_dock_widget("napari-surelet", "Deconvolve")
    widget.run()
    napari.run()
