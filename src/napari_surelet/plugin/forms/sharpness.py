"""A slider for the resolution, from the PSF's own width to as sharp as the data allow."""

from qtpy.QtCore import QSignalBlocker, Qt, Signal
from qtpy.QtWidgets import QHBoxLayout, QLabel, QSlider, QWidget

from napari_surelet.plugin.forms.fields import LABEL_WIDTH
from napari_surelet.recipe import Channel

# In pixels.
STEP = 0.1


class SharpnessSlider(QWidget):
    """Gives every axis one resolution. It shows that along X."""

    dragged = Signal(str)  # type: ignore[call-arg]
    """Emitted with the resolution, as its field takes it."""

    def __init__(self) -> None:
        super().__init__()
        self.slider, self._label = QSlider(Qt.Orientation.Horizontal), QLabel()
        self.slider.setInvertedAppearance(True)
        self.slider.setInvertedControls(True)
        self._label.setMinimumWidth(LABEL_WIDTH)
        self.setToolTip(
            "Drag to the right for a sharper result. The figure is the FWHM of the result's own "
            "PSF. Empty Sharpness under Options to return to the automatic one."
        )
        row = QHBoxLayout(self)
        row.setContentsMargins(0, 0, 0, 0)
        row.setSpacing(4)
        row.addWidget(self._label)
        row.addWidget(self.slider, stretch=1)
        self.slider.valueChanged.connect(self._drag)
        self.hide()

    def follow(self, channel: Channel) -> None:
        """Stand at a channel's resolution."""
        self.show()
        if not self.slider.isSliderDown():
            width = channel.resolution[-1]
            with QSignalBlocker(self.slider):
                self.slider.setRange(0, round(max(channel.psf.fwhm[-1], width) / STEP))
                self.slider.setValue(round(width / STEP))
            self._show_width(width)

    def _drag(self, steps: int) -> None:
        self._show_width(STEP * steps)
        self.dragged.emit(f"{STEP * steps:.1f}")

    def _show_width(self, width: float) -> None:
        self._label.setText(f"Sharpness {width:.1f} px")
