"""The work behind each button. It touches no layer and no widget, so it runs on any thread."""

from dataclasses import asdict, dataclass, replace
from functools import partial
from pathlib import Path

import numpy as np
import psutil

from napari_surelet import io
from napari_surelet.errors import Fault
from napari_surelet.evidence.gain import gains_of
from napari_surelet.io.formats import split_name
from napari_surelet.io.image import without_pixels
from napari_surelet.io.record import Provenance, record_of
from napari_surelet.io.writing.restored import (
    companion_image,
    restored_channels,
    restored_header,
)
from napari_surelet.noise.defects import counts_text
from napari_surelet.numerics.progress import Progress
from napari_surelet.plugin import pyramid
from napari_surelet.plugin.layers.psfs import local_psfs_layer, psf_layer
from napari_surelet.plugin.layers.results import (
    METADATA_KEY,
    NewLayer,
    haze_layer,
    restored_layer,
    uncertainty_layer,
    with_alpha,
)
from napari_surelet.plugin.request import LayerFit, LayerRequest
from napari_surelet.plugin.snapshot import FILE_KEY
from napari_surelet.plugin.wording import Summary, records
from napari_surelet.plugin.writer import as_image
from napari_surelet.psf.varying import VaryingPSF

# A result may take this share of the free memory. The rest is for the tiles and for napari.
MEMORY_SHARE = 0.5
MEASURING = "Measuring the resolution"
LAYERS = {"uncertainty": uncertainty_layer, "haze": haze_layer}


@dataclass(frozen=True)
class TaskOutput:
    """What a task has to show."""

    fitted: LayerFit
    layers: list[NewLayer]
    summary: Summary


def restore(request: LayerRequest, store: Path | None, progress: Progress) -> TaskOutput:
    """Restore into memory or a store, since a lazy layer would be computed on the GUI thread."""
    source, companions = request.source, request.companions
    size = source.result_bytes * (1 + len(companions))
    if store is not None:
        for path in (store, *(_store_beside(store, name) for name in companions)):
            pyramid.check_new(path)
    elif not fits_in_memory(size):
        raise Fault.OVER_LIMIT(
            f'the result of "{source.name}" takes {size_text(size)}, too much for '
            'memory; pass store="result.ome.zarr" to write it to disk'
        )
    fitted = request.fit(progress)
    image = as_image(source)
    header, factor = restored_header(image, fitted.result.recipe)
    if store is None:
        fitted = replace(fitted, result=fitted.result.compute(progress))
        pixels = np.asarray(fitted.result.image)
        levels = [with_alpha(source, pixels if factor == 1 else pixels * np.float32(factor))]
        counts, written = fitted.result.bad_pixels, []
    else:
        (total,) = io.write(store, image, fitted.doubted, progress=progress)._stored
        levels = pyramid.levels(store, source.sizes)
        counts, written = total.bad_pixels, [f"Written to {store.name}"]
    beside = [_companion(name, fitted, image, store, progress) for name in companions]
    facts = {
        "source": source.name,
        "axes": source.axes,
        "channels": records(fitted),
        "bad_pixels": asdict(counts),
        "recipe": fitted.result.recipe.to_json(),
    }
    record = record_of(image, fitted.doubted, Provenance())
    file = replace(without_pixels(image), header=header, record=record)
    channels = restored_channels(image, fitted.result.recipe)
    file = replace(file, channels=channels, variance=None, mask=None, psf=None)
    metadata = {METADATA_KEY: facts, FILE_KEY: file}
    restored = restored_layer(source, levels, metadata, fitted.stretch(levels[0]))
    # A visible PSF would hide a corner of the result.
    layers = [restored, *_psf_layers(fitted, shown=False), *fitted.beads, *beside]
    gains = gains_of(source.data, fitted.result, partial(progress, MEASURING))
    summary = Summary.of(fitted, f"Bad pixels: {counts_text(counts)}", *written, gains=gains)
    return TaskOutput(fitted, layers, summary)


def estimate(request: LayerRequest, progress: Progress) -> TaskOutput:
    """Find the PSF and the noise of each channel."""
    fitted = request.fit(progress, restoring=False)
    return TaskOutput(fitted, [*_psf_layers(fitted, shown=True), *fitted.beads], Summary.of(fitted))


def fits_in_memory(size: int) -> bool:
    return bool(size <= MEMORY_SHARE * psutil.virtual_memory().available)


def size_text(size: int) -> str:
    return f"{size / 2**30:,.1f} GiB" if size >= 2**30 else f"{size / 2**20:.3g} MiB"


def _companion(
    name: str, fitted: LayerFit, image: io.Image, store: Path | None, progress: Progress
) -> NewLayer:
    own, layer = companion_image(image, fitted.result, name), LAYERS[name]
    if store is None:
        return layer(fitted.source, [np.asarray(own.data)])
    io.write(path := _store_beside(store, name), own, progress=progress)
    return layer(fitted.source, pyramid.levels(path, fitted.source.sizes))


def _store_beside(store: Path, name: str) -> Path:
    stem, suffix = split_name(store)
    return store.with_name(f"{stem}.{name}{suffix}")


def _psf_layers(fitted: LayerFit, shown: bool) -> list[NewLayer]:
    """The kernel of each channel, and then the local PSFs of those whose PSF varies."""
    source, space, kernels, local = fitted.source, fitted.space, [], []
    for number, facts in enumerate(records(fitted)):
        psf = fitted.result.channels[number].psf
        kernels.append(psf_layer(source, number, psf, space, facts, shown))
        if isinstance(psf, VaryingPSF):
            local.append(local_psfs_layer(source, number, psf, space, shown))
    return kernels + local
