"""One key that flips between before and after."""

from collections.abc import Sequence
from contextlib import suppress

from napari.components import ViewerModel
from napari.layers import Image
from napari.utils.key_bindings import coerce_keybinding
from qtpy.QtWidgets import QPushButton

from napari_surelet.plugin.layers.contrast import match_contrast
from napari_surelet.plugin.layers.results import SEE_THROUGH

KEY = "B"


class FlipButton(QPushButton):
    """Compares sources with their restorations. The key works while there are any."""

    def __init__(self, viewer: ViewerModel) -> None:
        super().__init__()
        self._viewer, self._pairs = viewer, list[tuple[Image, Image]]()
        self.setToolTip(f"Flip between the source and the result at a matched contrast. Key: {KEY}")
        self.clicked.connect(self.flip)
        self.hide()

    def compare(self, pairs: Sequence[tuple[Image, Image]]) -> None:
        """Take these pairs of a source and its restoration, in place of any others."""
        for _, after in self._pairs:
            after.events.visible.disconnect(self._relabel)
        layers, keymap = self._viewer.layers, self._viewer.keymap
        self._pairs = [pair for pair in pairs if all(layer in layers for layer in pair)]
        for _, after in self._pairs:
            after.events.visible.connect(self._relabel)
        if self._pairs:
            # A key that the user has bound stays theirs.
            with suppress(ValueError):
                self._viewer.bind_key(KEY, self._press)
        elif keymap.get(coerce_keybinding(KEY)) == self._press:
            self._viewer.bind_key(KEY, None, overwrite=True)
            keymap.pop(coerce_keybinding(KEY), None)
        self._relabel()
        self.setVisible(bool(self._pairs))

    def refresh(self) -> None:
        """Follow the layer list."""
        self.compare(self._pairs)

    def flip(self) -> None:
        to_before = self._showing_after()
        for before, after in self._pairs:
            match_contrast(before, after, back=to_before)
            after.visible = not to_before
            before.visible = to_before or after.blending not in SEE_THROUGH

    def _press(self, _: ViewerModel) -> None:
        self.flip()

    def _showing_after(self) -> bool:
        return any(after.visible for _, after in self._pairs)

    def _relabel(self) -> None:
        self.setText(f"Show {'before' if self._showing_after() else 'after'} ({KEY})")
