"""The two dock widgets."""

from functools import partial
from typing import Any

from napari.components import ViewerModel

from napari_surelet.plugin import tasks
from napari_surelet.plugin.job import Task
from napari_surelet.plugin.panel import Panel, image_layers
from napari_surelet.plugin.source import Source
from napari_surelet.plugin.supplied_psf import SuppliedPSF
from napari_surelet.psf import FAMILIES


class DeconvolveWidget(Panel):
    """Restores a layer, blind or with another layer as its PSF."""

    def __init__(self, napari_viewer: ViewerModel) -> None:
        def choices(_: Any) -> list[tuple[str, Any]]:
            layers = [(f"Layer: {layer.name}", layer) for layer in image_layers(napari_viewer)]
            return _families() + layers

        tooltip = "Estimate the blur from the image, or take it from a layer that holds a PSF."
        super().__init__(napari_viewer, "Deconvolve", choices, tooltip)

    def task(self, source: Source) -> Task:
        choice = self.psf.value
        psf = choice if isinstance(choice, str) else SuppliedPSF.from_layer(choice, source)
        return partial(tasks.restore, source, psf)


class EstimatePSFWidget(Panel):
    """Estimates a layer's PSF and noise without restoring it."""

    def __init__(self, napari_viewer: ViewerModel) -> None:
        tooltip = "The shape to fit. Automatic picks the one that explains the image best."
        super().__init__(napari_viewer, "Estimate PSF", lambda _: _families(), tooltip)

    def task(self, source: Source) -> Task:
        return partial(tasks.estimate, source, self.psf.value)


def _families() -> list[tuple[str, Any]]:
    names = [name for name, family in FAMILIES.items() if family.search]
    return [("Automatic", "auto"), *((f"Estimate: {name}", name) for name in names)]
