"""A slider for the share of the fine noise that is removed."""

from qtpy.QtCore import QSignalBlocker, Signal

from napari_surelet.plugin.forms.slider import LabelledSlider
from napari_surelet.recipe import Channel

STEPS = 20


class DenoiseSlider(LabelledSlider):
    """From the input's own noise at the left to none of it at the right."""

    dragged = Signal(str)  # type: ignore[call-arg]
    """Emitted with the share, as its field takes it."""

    def __init__(self) -> None:
        super().__init__(
            "Drag to the left to keep some of the noise. At 0 the result is sharpened and has the "
            "input's own noise, which is what source finders expect."
        )
        self.slider.setRange(0, STEPS)
        self.slider.valueChanged.connect(self._drag)

    def follow(self, channel: Channel) -> None:
        """Stand at a channel's share."""
        self.show()
        if not self.slider.isSliderDown():
            with QSignalBlocker(self.slider):
                self.slider.setValue(round(channel.denoise * STEPS))
            self._show_share(channel.denoise)

    def _drag(self, steps: int) -> None:
        self._show_share(steps / STEPS)
        self.dragged.emit(f"{steps / STEPS:g}")

    def _show_share(self, share: float) -> None:
        self._label.setText(f"Denoise {share:.2f}")
