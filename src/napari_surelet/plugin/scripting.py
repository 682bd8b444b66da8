"""The widgets' work as plain calls, which return when the layers are there."""

import warnings
from typing import Any

from napari.components import ViewerModel
from napari.layers import Image

from napari_surelet.errors import ReliabilityWarning
from napari_surelet.plugin import tasks
from napari_surelet.plugin.layers import add_layers
from napari_surelet.plugin.source import Source
from napari_surelet.plugin.supplied_psf import SuppliedPSF


def deconvolve_layer(
    viewer: ViewerModel,
    layer: Image,
    psf: Any = "auto",
    *,
    axes: str | None = None,
    progress: tasks.Progress | None = None,
    **options: Any,
) -> list[Image]:
    """Restore an image layer and add the result to the viewer, as the Deconvolve button does.

    Parameters
    ----------
    viewer
        The viewer that receives the new layers.
    layer
        The image layer to restore. Its data is not modified.
    psf
        An image layer, or anything that `napari_surelet.deconvolve` takes as its PSF.
    axes
        A letter for each axis, such as ``"ZYX"``. By default they are read from the layer.
    progress
        Called with ``(stage, done, total)``. Raising from it cancels.
    **options
        Passed on to `napari_surelet.deconvolve`.

    Returns
    -------
    list of Image
        The restored layer, then a PSF layer for each channel.
    """
    source = Source.from_layer(layer, axes)
    if isinstance(psf, Image):
        psf = SuppliedPSF.from_layer(psf, source)
        for doubt in psf.doubts:
            warnings.warn(doubt, ReliabilityWarning, stacklevel=2)
    return add_layers(viewer, tasks.restore(source, psf, progress, **options).layers, layer)


def estimate_layer_psf(
    viewer: ViewerModel,
    layer: Image,
    model: str = "auto",
    *,
    axes: str | None = None,
    progress: tasks.Progress | None = None,
) -> list[Image]:
    """Estimate a layer's PSF and add it to the viewer, as the Estimate PSF button does.

    Parameters
    ----------
    viewer
        The viewer that receives the new layers.
    layer
        The image layer whose blur is wanted.
    model
        ``"auto"`` or the name of a PSF family.
    axes
        A letter for each axis, such as ``"ZYX"``. By default they are read from the layer.
    progress
        Called with ``(stage, done, total)``. Raising from it cancels.

    Returns
    -------
    list of Image
        A PSF layer for each channel.
    """
    outcome = tasks.estimate(Source.from_layer(layer, axes), model, progress)
    return add_layers(viewer, outcome.layers, layer)
