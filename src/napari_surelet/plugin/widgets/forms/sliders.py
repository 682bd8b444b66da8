"""The sliders of the live preview. Each is hidden until there is a result to follow."""

import math
from typing import Any

import numpy as np
from qtpy.QtCore import QSignalBlocker, Qt, Signal
from qtpy.QtWidgets import QHBoxLayout, QLabel, QSlider, QWidget

from napari_surelet.plugin.widgets.forms.family import PIXELS
from napari_surelet.plugin.widgets.forms.fields import LABEL_WIDTH
from napari_surelet.psf.families import FAMILIES, family_name
from napari_surelet.psf.parametric import arguments, changed

# In pixels: a narrower PSF is undersampled, and for a wider one the image should be binned.
NARROWEST, WIDEST = 0.8, 24.0


class ValueSlider(QWidget):
    """A slider that moves by `step`, beside a label that shows its value through `template`."""

    dragged = Signal(float)  # type: ignore[call-arg]

    def __init__(self, template: str, step: float, tooltip: str, inverted: bool = False) -> None:
        super().__init__()
        self._template, self._step = template, step
        self.slider, self._label = QSlider(Qt.Orientation.Horizontal), QLabel()
        self.slider.setInvertedAppearance(inverted)
        self.slider.setInvertedControls(inverted)
        self.slider.valueChanged.connect(self._drag)
        self._label.setMinimumWidth(LABEL_WIDTH)
        self.setToolTip(tooltip)
        row = QHBoxLayout(self)
        row.setContentsMargins(0, 0, 0, 0)
        row.setSpacing(4)
        row.addWidget(self._label)
        row.addWidget(self.slider, stretch=1)
        self.hide()

    def show_value(self, value: float, low: float, high: float) -> None:
        """Move to `value` in a range that includes it, unless the user is holding the slider."""
        self.show()
        if not self.slider.isSliderDown():
            with QSignalBlocker(self.slider):
                self.slider.setRange(*map(self._position, (min(low, value), max(high, value))))
                self.slider.setValue(self._position(value))
            self._label.setText(self._template.format(value))

    def _position(self, value: float) -> int:
        return round(value / self._step)

    def _value(self, position: int) -> float:
        return position * self._step

    def _drag(self, position: int) -> None:
        self._label.setText(self._template.format(self._value(position)))
        self.dragged.emit(self._value(position))


class WidthSlider(ValueSlider):
    """Scales all widths of a PSF together, by 1% a step. It shows the width along X."""

    def __init__(self) -> None:
        tooltip = "Drag to try another width. Choose Automatic to return to the estimate."
        super().__init__("FWHM {:.3g} px", 0.01, tooltip)
        self._psf: Any = None

    def follow(self, psf: Any) -> None:
        """Move to a PSF's width, or hide if it has no widths to change."""
        if self.slider.isSliderDown():
            return
        self._psf = psf
        if _width_arguments(psf):
            self.show_value(psf.fwhm[-1], NARROWEST, WIDEST)
        else:
            self.hide()

    def psf_at(self, width: float) -> Any:
        """The PSF that it follows, scaled to this width along X."""
        factor, widths = width / self._psf.fwhm[-1], _width_arguments(self._psf)
        scaled = {name: np.multiply(value, factor).tolist() for name, value in widths.items()}
        return changed(self._psf, **scaled)

    def _position(self, value: float) -> int:
        return super()._position(math.log(value))

    def _value(self, position: int) -> float:
        return math.exp(super()._value(position))


def _width_arguments(model: object) -> dict[str, Any]:
    """Those arguments of a model that are widths in pixels. Optics and arrays have none."""
    family = FAMILIES.get(family_name(model))
    names = [key for key, it in family.parameters.items() if it.unit == PIXELS] if family else []
    return {name: value for name in names if (value := arguments(model)[name])}
