"""The work behind the Combine button, which runs on any thread, and the frames of some layers."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Self

from napari.layers import Image

from napari_surelet import io
from napari_surelet.coaddition import Combined, combine
from napari_surelet.errors import Fault
from napari_surelet.io.image import without_pixels
from napari_surelet.numerics.progress import Progress
from napari_surelet.plugin.layers.contrast import first_contrast
from napari_surelet.plugin.layers.geometry import stated_letters
from napari_surelet.plugin.layers.results import NewLayer
from napari_surelet.plugin.reader import is_of_the_sky, layers_of
from napari_surelet.plugin.snapshot import FILE_KEY, LayerSnapshot


@dataclass(frozen=True, eq=False)
class CombineRequest:
    """A folder, or snapshots of layers."""

    frames: Path | Sequence[LayerSnapshot]
    color_filter: str = "auto"

    @classmethod
    def of_layers(cls, layers: Sequence[Image], color_filter: str = "auto") -> Self:
        """One that holds a series, or several that are a frame or a series each."""
        alone = len(layers) == 1
        snapshots = [LayerSnapshot.from_layer(it, _axes(it, alone)) for it in layers]
        return cls(snapshots, color_filter)

    def run(self, progress: Progress) -> tuple[Combined, list[NewLayer]]:
        """The combined image, and its layers."""
        if isinstance(self.frames, Path):
            combined = combine(self.frames, color_filter=self.color_filter, progress=progress)
            name = f"{self.frames.name} combined"
            return combined, [
                NewLayer(*it[:2]) for it in layers_of(combined, [combined.data], name)
            ]
        images = [_named(it) for it in self.frames]
        combined = combine(images, color_filter=self.color_filter, progress=progress)
        owners = [it for it in self.frames for _ in range(it.sizes.get("T", 1))]
        first = next(at for at, it in enumerate(combined.frames) if not it.left_out)
        return combined, [_layer(combined, owners[first])]


def _axes(layer: Image, alone: bool) -> str:
    """The first axis of a single layer holds its frames. Any other that is unnamed is depth."""
    letters = stated_letters(layer)
    if alone and "T" not in letters:
        if len(letters) < 3:
            raise Fault.NOT_FOUND(
                f'"{layer.name}" is one frame; select several layers, a series or a folder'
            )
        letters[0] = "T"
    spare = (it for it in "ZC" if it not in letters)
    return "".join(it or next(spare, "") for it in letters[::-1])[::-1]


def _named(source: LayerSnapshot) -> io.Image:
    """Its frames are named after its file or, without one, after the layer."""
    return source.image if source.file else replace(source.image, name=source.name)


def _layer(combined: Combined, model: LayerSnapshot) -> NewLayer:
    """It lies on the first frame. A telescope's is stretched anew, since it is so much deeper."""
    kept = [
        at for at, axis in enumerate(model.axes[: len(model.placement["scale"])]) if axis != "T"
    ]
    options: dict[str, Any] = {
        **model.appearance,
        **{
            key: [model.placement[key][at] for at in kept]
            for key in ("scale", "translate", "units")
        },
        "axis_labels": [model.placement["axis_labels"][at] for at in kept],
        "name": f"{model.name} combined",
        "rgb": combined.named_axes().endswith("S"),
        "metadata": {FILE_KEY: without_pixels(combined)},
    }
    if is_of_the_sky(combined):
        options |= first_contrast(combined.data, combined.named_axes(), sky=True)
    return NewLayer(combined.data, options)
