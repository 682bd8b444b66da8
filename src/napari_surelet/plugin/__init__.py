"""The napari plugin. The names here do from a script what the widgets do on a click."""

from napari_surelet.plugin.versions import check_napari

check_napari()

from napari_surelet.plugin.scripting import deconvolve_layer, estimate_layer_psf  # noqa: E402

__all__ = ["deconvolve_layer", "estimate_layer_psf"]
