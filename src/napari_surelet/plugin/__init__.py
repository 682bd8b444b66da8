"""The napari plugin. The names here do from a script what the widgets do on a click."""

from napari_surelet.plugin.scripting import deconvolve_layer, estimate_layer_psf

__all__ = ["deconvolve_layer", "estimate_layer_psf"]
