"""A slider that widens or narrows the PSF in use."""

import math
from typing import Any

import numpy as np
from qtpy.QtCore import QSignalBlocker, Signal

from napari_surelet.plugin.forms.family import PIXELS
from napari_surelet.plugin.forms.slider import LabelledSlider
from napari_surelet.psf.families import FAMILIES, family_name
from napari_surelet.psf.parametric import arguments, changed

# In pixels: a narrower PSF is undersampled, and for a wider one the image should be binned.
NARROWEST, WIDEST = 0.8, 24.0
# The slider is logarithmic, and one step is this share of the width.
STEP = 0.01


class WidthSlider(LabelledSlider):
    """Scales all widths of a PSF together. It shows the width along X."""

    dragged = Signal(object)  # type: ignore[call-arg]
    """Emitted with the model at the new width."""

    def __init__(self) -> None:
        super().__init__("Drag to try another width. Choose Automatic to return to the estimate.")
        self._psf: Any = None
        self.slider.valueChanged.connect(self._drag)

    def follow(self, psf: Any) -> None:
        """Stand at a PSF's width, or hide if it has no widths to change."""
        if self.slider.isSliderDown():
            return
        self._psf = psf if width_arguments(psf) else None
        self.setVisible(self._psf is not None)
        if self._psf is not None:
            width = psf.fwhm[-1]
            with QSignalBlocker(self.slider):
                self.slider.setRange(_step(min(NARROWEST, width)), _step(max(WIDEST, width)))
                self.slider.setValue(_step(width))
            self._label.setText(f"FWHM {width:.3g} px")

    def _drag(self, step: int) -> None:
        width = math.exp(STEP * step)
        self._label.setText(f"FWHM {width:.3g} px")
        factor = width / self._psf.fwhm[-1]
        own = width_arguments(self._psf)
        widths = {name: np.multiply(value, factor).tolist() for name, value in own.items()}
        self.dragged.emit(changed(self._psf, **widths))


def width_arguments(model: object) -> dict[str, Any]:
    """Those arguments of a model that are widths in pixels. Optics and arrays have none."""
    family = FAMILIES.get(family_name(model))
    names = [key for key, it in family.parameters.items() if it.unit == PIXELS] if family else []
    return {name: value for name in names if (value := arguments(model)[name])}


def _step(width: float) -> int:
    return round(math.log(width) / STEP)
