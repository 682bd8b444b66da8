"""The work behind each button. It touches no layer and no widget, so it runs on any thread."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from math import prod
from typing import Any, TypeAlias

import numpy as np
import psutil

import napari_surelet as sl
from napari_surelet.plugin.layers import NewLayer, psf_layer, restored_layer
from napari_surelet.plugin.source import Source
from napari_surelet.plugin.summary import Finding, describe, record
from napari_surelet.plugin.supplied_psf import SuppliedPSF

Progress: TypeAlias = Callable[[str, int, int], None]
GIB = 2**30


@dataclass(frozen=True)
class Outcome:
    """What a task has to show."""

    layers: list[NewLayer]
    summary: str
    notes: list[str]
    reliable: bool


def restore(source: Source, psf: Any, progress: Progress | None, **options: Any) -> Outcome:
    """Restore `source` in memory, as a lazy layer would be computed on the GUI thread."""
    _require_memory(source)
    doubts: Sequence[str] = ()
    if isinstance(psf, SuppliedPSF):
        psf, doubts = psf.data, psf.doubts
    result = sl.deconvolve(source.data, psf, axes=source.axes, progress=progress, **options)
    result = result.compute(progress=progress)
    records = [record(channel, doubts) for channel in result.channels]
    facts = {
        "source": source.name,
        "axes": source.axes,
        "channels": records,
        "recipe": result.recipe.to_json(),
    }
    image = restored_layer(source, np.asarray(result.image), facts)
    return _outcome(source, result.channels, records, [image])


def estimate(source: Source, model: str, progress: Progress | None) -> Outcome:
    """Estimate the PSF of each channel of `source`."""
    channels = sl.estimate_psf(source.data, model, axes=source.axes, progress=progress).channels
    return _outcome(source, channels, [record(channel) for channel in channels], [])


def _outcome(
    source: Source,
    channels: Sequence[Finding],
    records: Sequence[dict[str, Any]],
    images: list[NewLayer],
) -> Outcome:
    psfs, paragraphs, notes = [], [], []
    for index, (name, facts) in enumerate(zip(source.channel_names, records, strict=True)):
        kernel = channels[index].psf.kernel().astype(np.float32)
        psfs.append(psf_layer(source, index, kernel, facts))
        paragraphs.append(f"{name.capitalize()}\n{describe(facts, source.pixel_sizes)}".strip())
        for note in facts["notes"]:
            shared = all(note in other["notes"] for other in records)
            notes.append(note if shared else f"{name.capitalize()}: {note}")
    reliable = all(facts["reliable"] for facts in records)
    return Outcome(images + psfs, "\n\n".join(paragraphs), list(dict.fromkeys(notes)), reliable)


def _require_memory(source: Source) -> None:
    needed = prod(source.data.shape) * np.dtype(np.float32).itemsize
    free = psutil.virtual_memory().available
    if needed > free:
        raise sl.InputError(
            f'restoring "{source.name}" needs {needed / GIB:.1f} GiB of memory and '
            f"{free / GIB:.1f} GiB is free; crop the layer, or write the result to disk from a "
            "script with deconvolve(dask_array).image.to_zarr(path)"
        )
