"""A slider beside a label that lines up with those of the forms."""

from qtpy.QtCore import Qt
from qtpy.QtWidgets import QHBoxLayout, QLabel, QSlider, QWidget

from napari_surelet.plugin.forms.fields import LABEL_WIDTH


class LabelledSlider(QWidget):
    """It is hidden until there is something to follow."""

    def __init__(self, tooltip: str) -> None:
        super().__init__()
        self.slider, self._label = QSlider(Qt.Orientation.Horizontal), QLabel()
        self._label.setMinimumWidth(LABEL_WIDTH)
        self.setToolTip(tooltip)
        row = QHBoxLayout(self)
        row.setContentsMargins(0, 0, 0, 0)
        row.setSpacing(4)
        row.addWidget(self._label)
        row.addWidget(self.slider, stretch=1)
        self.hide()
