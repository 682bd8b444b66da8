"""The plot of each frame's figures, in the Combine panel."""

from collections.abc import Sequence

import matplotlib as mpl
from matplotlib.backends.backend_qtagg import FigureCanvasQTAgg
from matplotlib.figure import Figure
from napari.components import ViewerModel
from qtpy.QtWidgets import QWidget

from napari_surelet.evidence.frames import draw_frames
from napari_surelet.metadata.frames import FrameSummary
from napari_surelet.plugin.widgets.controls import column
from napari_surelet.plugin.widgets.theme import plot_colours

# In pixels, for three rows of two plots.
LEAST_WIDTH, HEIGHT = 260, 300


class FramesPlot(QWidget):
    """It is hidden until it has frames to show."""

    def __init__(self, viewer: ViewerModel) -> None:
        super().__init__()
        self._viewer, self.figure = viewer, Figure(figsize=(LEAST_WIDTH / 100, HEIGHT / 100))
        self._frames: Sequence[FrameSummary] = ()
        self._canvas = FigureCanvasQTAgg(self.figure)  # type: ignore[no-untyped-call]
        self._canvas.setFixedHeight(HEIGHT)
        column(self, self._canvas)
        self.hide()

    def show_frames(self, frames: Sequence[FrameSummary]) -> None:
        self._frames = frames
        self.show()
        self.draw()

    def draw(self) -> None:
        """In the viewer's theme."""
        if self._frames:
            with mpl.rc_context(colours := plot_colours(self._viewer.theme)):
                draw_frames(self._frames, self.figure)
                self.figure.set_facecolor(colours["figure.facecolor"])
                self._canvas.draw()  # type: ignore[no-untyped-call]
