"""The dock with the plots that show whether a result can be trusted."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import matplotlib as mpl
import numpy as np
from matplotlib.backends.backend_qtagg import FigureCanvasQTAgg
from matplotlib.figure import Figure
from napari.components import ViewerModel
from qtpy.QtCore import QEvent, QSize, Qt, Signal
from qtpy.QtWidgets import QComboBox, QHBoxLayout, QSizePolicy, QTabBar, QWidget

from napari_surelet import evidence
from napari_surelet.numerics.arrays import Region, everywhere
from napari_surelet.numerics.progress import Progress
from napari_surelet.plugin.layers.geometry import middle_of, visible_box
from napari_surelet.plugin.layers.results import NewLayer, add_layer, residual_layer
from napari_surelet.plugin.request import LayerFit
from napari_surelet.plugin.widgets import dialogs
from napari_surelet.plugin.widgets.controls import button, column
from napari_surelet.plugin.widgets.job import BackgroundJob, CancelledError, Task
from napari_surelet.plugin.widgets.status import StatusView
from napari_surelet.plugin.widgets.theme import plot_colours
from napari_surelet.plugin.wording import explained
from napari_surelet.recipe import Result

SIZE = QSize(300, 350)
# The residual of a larger image is made for the middle of the view, up to the side below.
WHOLE_RESIDUAL, RESIDUAL_SIDE = 2**26, 2048
WRITING = "Writing the report"
RESIDUAL = "(data − blurred result) / noise. It looks like white noise when the model is right."
REPORT = "One HTML page with these plots and a methods paragraph."


class EvidenceDock(QWidget):
    """One plot at a time for one channel, above the residual and the report."""

    closed = Signal()  # type: ignore[call-arg]

    def __init__(self, viewer: ViewerModel) -> None:
        super().__init__()
        self._viewer, self._subjects = viewer, list[tuple[LayerFit, int]]()
        self._examined: dict[int, evidence.Evidence] = {}
        self._jobs: dict[str, BackgroundJob] = {}
        self.figure = Figure()
        self.canvas = FigureCanvasQTAgg(self.figure)  # type: ignore[no-untyped-call]
        self.canvas.setMinimumSize(280, 160)
        self.tabs, self.channel, self.report = QTabBar(), QComboBox(), StatusView()
        self.tabs.setExpanding(False)
        self.tabs.setDrawBase(False)
        for title in evidence.PLOTS:
            self.tabs.addTab(title)
        self.channel.setSizePolicy(QSizePolicy.Policy.Ignored, QSizePolicy.Policy.Fixed)
        self.channel.setToolTip("The layer or channel that the plots are about.")
        self.residual_button = button("Add residual layer", RESIDUAL, self._make_residual)
        self.save_button = button("Save report…", REPORT, self._save_report)
        buttons = QHBoxLayout()
        buttons.addWidget(self.residual_button)
        buttons.addWidget(self.save_button)
        layout = column(self, self.channel, self.tabs, self.canvas, self.report)
        layout.setContentsMargins(8, 4, 4, 4)
        layout.setStretchFactor(self.canvas, 1)
        layout.insertLayout(3, buttons)
        self.tabs.currentChanged.connect(self._draw)
        self.channel.activated.connect(self._examine)
        viewer.events.theme.connect(self._draw)

    @property
    def busy(self) -> bool:
        return bool(self._jobs)

    def sizeHint(self) -> QSize:  # noqa: N802
        return SIZE

    def dock_under(self, panel_dock: Any, name: str) -> None:
        """Join the window, with room that is taken from the panel's dock."""
        dock = self._viewer.window.add_dock_widget(self, name=name, add_vertical_stretch=False)
        window, heights = dock.parent(), [panel_dock.height() - SIZE.height(), SIZE.height()]
        window.layout().activate()
        window.resizeDocks([panel_dock, dock], heights, Qt.Orientation.Vertical)

    def examine(self, fits: Sequence[LayerFit]) -> None:
        """Turn to other results, staying with the same channel if there is one."""
        self._subjects = [(fit, k) for fit in fits for k in range(len(fit.result.channels))]
        self._examined, chosen = {}, self.channel.currentIndex()
        self.channel.clear()
        for fitted, number in self._subjects:
            names = [fitted.source.name, fitted.source.channel_names[number]]
            self.channel.addItem(" ".join(names).strip())
        self.channel.setCurrentIndex(chosen if 0 <= chosen < len(self._subjects) else 0)
        self.residual_button.setVisible(isinstance(fits[0].result, Result))
        self._examine()

    def changeEvent(self, event: Any) -> None:  # noqa: N802
        # napari closes a widget by taking it out of its dock, and sends no other signal.
        if event.type() == QEvent.Type.ParentChange and self.parent() is None:
            self._viewer.events.theme.disconnect(self._draw)
            for job in list(self._jobs.values()):
                job.cancel()
            self.closed.emit()
        super().changeEvent(event)

    def _start(self, kind: str, task: Task, then: Callable[[Any], object]) -> None:
        if kind in self._jobs:
            self._jobs[kind].cancel()
        self._jobs[kind] = BackgroundJob(task, self, partial(self._end, kind, then))
        self.report.show_status(f"{kind}…")

    def _end(self, kind: str, then: Callable[[Any], object], ending: Any) -> None:
        del self._jobs[kind]
        if not isinstance(ending, Exception):
            then(ending)
        elif not isinstance(ending, CancelledError):
            self.report.show_problem(explained(ending))
        if kind == WRITING:
            self._draw()

    def _examine(self) -> None:
        index, examined = self.channel.currentIndex(), self._examined
        if index in examined:
            self._draw()
            return

        def keep(found: evidence.Evidence) -> None:
            examined[index] = found
            self.report.show_status()
            self._draw()

        fitted, number = self._subjects[index]
        about = partial(evidence.examine, fitted.source.data, fitted.result, channel=number)
        self._start("Examining", lambda progress: about(progress=progress), keep)
        self._draw()

    def _draw(self) -> None:
        # matplotlib's settings are global, so the theme's colours would leak into the report.
        if WRITING in self._jobs:
            return
        found = self._examined.get(self.channel.currentIndex())
        colours = plot_colours(self._viewer.theme)
        with mpl.rc_context(colours):
            self.figure.clear()
            if found:
                evidence.PLOTS[self.tabs.tabText(self.tabs.currentIndex())](found, self.figure)
            self.figure.set_facecolor(colours["figure.facecolor"])
            # Ticks take their colours when they are first drawn.
            self.canvas.draw()  # type: ignore[no-untyped-call]

    def _make_residual(self) -> None:
        fitted = self._subjects[self.channel.currentIndex()][0]
        source, box = fitted.source, None
        if math.prod(source.data.shape) > WHOLE_RESIDUAL:
            layers = self._viewer.layers
            box = visible_box(self._viewer, layers[source.name]) if source.name in layers else None
            if box is None:
                self.report.show_problem("The image is large; bring the part to check into view.")
                return
            box = middle_of(box, RESIDUAL_SIDE)
        self._start("Making the residual", partial(_residual, fitted, box), self._show_residual)

    def _show_residual(self, made: tuple[NewLayer, evidence.Residual]) -> None:
        layer, residual = made
        add_layer(self._viewer, layer)
        show = self.report.show_status if residual.consistent else self.report.show_problem
        show(residual.verdict)

    def _save_report(self) -> None:
        fitted = self._subjects[self.channel.currentIndex()][0]
        if path := dialogs.save_path(self, "Save the report", fitted.source.name, ".html"):
            self._start(WRITING, partial(_report, fitted, path), self.report.show_status)


def _residual(
    fitted: LayerFit, box: Region | None, progress: Progress
) -> tuple[NewLayer, evidence.Residual]:
    found = evidence.residual(fitted.source.data, fitted.result, lazy=bool(box), progress=progress)
    box = box or everywhere(fitted.source.data.shape)
    return residual_layer(fitted.source, np.asarray(found.image[box]), box, found.verdict), found


def _report(fitted: LayerFit, path: Path, progress: Progress) -> str:
    source = fitted.source
    image = source.image if source.image.frames else source.data
    page = evidence.report(image, fitted.result, name=source.name, progress=progress)
    path.write_text(page, "utf-8")
    return f"Saved {path.name}."
