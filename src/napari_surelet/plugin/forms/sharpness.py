"""A slider for the resolution, from the PSF's own width to as sharp as the data allow."""

from qtpy.QtCore import QSignalBlocker, Signal

from napari_surelet.plugin.forms.slider import LabelledSlider
from napari_surelet.recipe import Channel
from napari_surelet.recipe.channel import recipe_of

# In pixels.
STEP = 0.1


class SharpnessSlider(LabelledSlider):
    """Gives every axis one resolution. It shows that along X."""

    dragged = Signal(str)  # type: ignore[call-arg]
    """Emitted with the resolution, as its field takes it."""

    def __init__(self) -> None:
        super().__init__(
            "Drag to the right for a sharper result. The figure is the FWHM of the result's own "
            "PSF. Empty Sharpness under Options to return to the automatic one."
        )
        self.slider.setInvertedAppearance(True)
        self.slider.setInvertedControls(True)
        self.slider.valueChanged.connect(self._drag)

    def follow(self, channel: Channel) -> None:
        """Stand at a channel's resolution."""
        self.show()
        if not self.slider.isSliderDown():
            width = recipe_of(channel).resolution[-1]
            with QSignalBlocker(self.slider):
                self.slider.setRange(0, round(max(channel.psf.fwhm[-1], width) / STEP))
                self.slider.setValue(round(width / STEP))
            self._show_width(width)

    def _drag(self, steps: int) -> None:
        self._show_width(STEP * steps)
        self.dragged.emit(f"{STEP * steps:.1f}")

    def _show_width(self, width: float) -> None:
        self._label.setText(f"Sharpness {width:.1f} px")
