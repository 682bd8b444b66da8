"""The dock widgets and their parts. This is all the code that uses Qt."""

from napari_surelet.plugin.widgets.combine import CombineWidget
from napari_surelet.plugin.widgets.deconvolve import DeconvolveWidget
from napari_surelet.plugin.widgets.panel import EstimatePSFWidget

__all__ = ["CombineWidget", "DeconvolveWidget", "EstimatePSFWidget"]
