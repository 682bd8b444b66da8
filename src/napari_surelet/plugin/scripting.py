"""The functions that do what the buttons do, and the scripts that Copy as Python writes."""

import os
import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from napari.components import ViewerModel
from napari.layers import Image, Layer

import napari_surelet as sl
from napari_surelet.errors import ReliabilityWarning
from napari_surelet.noise.model import noise_fields
from napari_surelet.numerics.progress import Progress, resolve_progress
from napari_surelet.plugin import tasks
from napari_surelet.plugin.layers.results import LOCAL_PSFS, add_layers, facts_of
from napari_surelet.plugin.reader import INDEX_KEY
from napari_surelet.plugin.request import LayerCall, LayerRequest
from napari_surelet.psf.families import FAMILIES, family_name
from napari_surelet.psf.parametric import arguments

HEAD = """import napari

import napari_surelet as sl
from napari_surelet.plugin import {function}

viewer = napari.current_viewer() or napari.Viewer()"""


def deconvolve_layer(
    viewer: ViewerModel,
    layer: Image,
    psf: Any = "auto",
    *,
    store: str | os.PathLike[str] | None = None,
    progress: Progress | None = None,
    **options: Any,
) -> list[Layer]:
    """Restore an image layer and add the result to the viewer, as the Deconvolve button does.

    Parameters
    ----------
    viewer
        The viewer that receives the new layers.
    layer
        The image layer to restore. Its data is not modified.
    psf
        Anything that `napari_surelet.deconvolve` takes as its PSF, an image layer that holds one,
        a `Recipe`, or ``"beads"`` to average beads or stars.
    store
        A new OME-Zarr store to stream the result to. It comes back as a multiscale layer.
    progress
        Called with ``(stage, done, total)``. Raising from it cancels.
    **options
        Those of `napari_surelet.deconvolve`. `axes` and `pixel_size` default to the layer's, and
        `mask` and `region` may be Shapes or Labels layers. With ``psf="beads"``, `beads` is the
        image layer that shows them, by default `layer`, and `points` a Points layer that chooses
        among them. `align_channels` may be the layer of the channel to lay this one on.

    Returns
    -------
    list of Layer
        The restored layer and a PSF layer for each channel. Any beads that were used, any
        uncertainty and any haze follow. A layer of local PSFs is added to the viewer, but not
        listed.

    References
    ----------
    Xue, Luisier and Blu (2013), doi:10.1109/TIP.2013.2240004

    Examples
    --------
    >>> import napari
    >>> viewer = napari.Viewer()
    >>> (layer,) = viewer.open_sample("napari-surelet", "filaments")
    >>> [new.name for new in deconvolve_layer(viewer, layer)]
    ['filaments restored', 'filaments PSF']
    """
    request = LayerRequest.place(LayerCall(layer, psf, options))
    path = None if store is None else Path(store)
    return _delivered(viewer, tasks.restore(request, path, resolve_progress(progress)), layer)


def estimate_layer_psf(
    viewer: ViewerModel,
    layer: Image,
    model: Any = "auto",
    *,
    progress: Progress | None = None,
    **options: Any,
) -> list[Layer]:
    """Find a layer's PSF and add it to the viewer, as the Estimate PSF button does.

    `model` is ``"auto"``, the name of a PSF family, a model, or ``"beads"``. The `options` are
    those of `napari_surelet.estimate_psf`, and the rest is as for `deconvolve_layer`. It returns a
    PSF layer for each channel and, with beads, those that were used.

    References
    ----------
    Xue and Blu (2015), doi:10.1109/TIP.2014.2380174

    Examples
    --------
    >>> import napari
    >>> viewer = napari.Viewer()
    >>> (layer,) = viewer.open_sample("napari-surelet", "filaments")
    >>> round(estimate_layer_psf(viewer, layer)[0].metadata["surelet"]["fwhm"][0])
    5
    """
    request = LayerRequest.place(LayerCall(layer, model, options))
    return _delivered(viewer, tasks.estimate(request, resolve_progress(progress)), layer)


def _delivered(viewer: ViewerModel, outcome: tasks.TaskOutput, layer: Image) -> list[Layer]:
    if not outcome.summary.reliable:
        warnings.warn(" ".join(outcome.summary.notes), ReliabilityWarning, stacklevel=3)
    # Scripts unpack the list, so its length must not depend on what the image shows.
    added = add_layers(viewer, outcome.layers, layer)
    return [new for new in added if LOCAL_PSFS not in facts_of(new)]


def script(function: str, calls: Sequence[LayerCall]) -> str:
    """A script that opens the calls' images unless the viewer has them, and makes the calls.

    Every name and path goes through `ascii`, so that it stays a string whatever it holds.
    """
    values = [value for call in calls for value in (call.layer, call.psf, *call.options.values())]
    images = dict.fromkeys(value for value in values if isinstance(value, Image))
    lines = [HEAD.format(function=function)]
    lines += [line for image in images for line in _opening(image)]
    for call in calls:
        given = ["viewer", _code(call.layer), _code(call.psf)]
        given += [f"{name}={_code(value)}" for name, value in call.options.items()]
        lines += ["", f"{function}(", *(f"    {argument}," for argument in given), ")"]
    return "\n".join(lines) + "\n"


def _opening(layer: Image) -> Iterator[str]:
    origin = layer.source
    if origin.sample:
        opened = f"viewer.open_sample{tuple(origin.sample)!a}"
    elif origin.path:
        opened = f"viewer.open({origin.path!a}, plugin={origin.reader_plugin!a})"
    else:
        return
    yield f"if {layer.name!a} not in viewer.layers:"
    yield f"    {opened}[{int(layer.metadata.get(INDEX_KEY, 0))}].name = {layer.name!a}"


def _code(value: Any) -> str:
    if isinstance(value, Layer):
        return f"viewer.layers[{value.name!a}]"
    if isinstance(value, list):
        return f"[{', '.join(map(_code, value))}]"
    if isinstance(value, sl.Recipe):
        return f"sl.Recipe.from_json({value.to_json()!a})"
    if isinstance(value, sl.Noise):
        return _construction(value, noise_fields(value))
    if family_name(value) in FAMILIES:
        return _construction(value, arguments(value))
    return ascii(str(value) if isinstance(value, Path) else value)


def _construction(value: object, fields: dict[str, Any]) -> str:
    given = (f"{name}={field!r}" for name, field in fields.items() if field is not None)
    return f"sl.{type(value).__name__}({', '.join(given)})"
