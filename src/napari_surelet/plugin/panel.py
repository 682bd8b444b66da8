"""What the two widgets share: the choice of layer and axes, the run, and its report."""

import logging
from collections.abc import Callable
from typing import Any

from magicgui.widgets import ComboBox, Container, LineEdit, ProgressBar, PushButton, Widget
from napari.components import ViewerModel
from napari.layers import Image

from napari_surelet.errors import InputError
from napari_surelet.plugin.axes import axes_question, guess_axes
from napari_surelet.plugin.job import CancelledError, Job, Task
from napari_surelet.plugin.layers import add_layers, is_psf
from napari_surelet.plugin.report import Report
from napari_surelet.plugin.source import Source
from napari_surelet.plugin.tasks import Outcome

logger = logging.getLogger(__name__)

# Room for a typical layer name; a longer one must not widen the dock.
NAME_CHARACTERS = 16


class Panel(Container[Widget]):
    """A form that runs one task on one layer. A subclass says which task."""

    def __init__(
        self,
        viewer: ViewerModel,
        action: str,
        psf_choices: Callable[[Any], list[tuple[str, Any]]],
        psf_tooltip: str,
    ) -> None:
        self._viewer = viewer
        self._job: Job | None = None
        self._axes_layer: Image | None = None
        self.image = ComboBox(
            label="Image",
            choices=lambda _: [(it.name, it) for it in image_layers(viewer) if not is_psf(it)],
            tooltip="The blurred image. It is not modified.",
        )
        self.psf = ComboBox(label="PSF", choices=psf_choices, tooltip=psf_tooltip)
        self.axes = LineEdit(
            label="Axes",
            tooltip="A letter for each axis: T time, C channel, Z depth, Y, X, and S for RGB.",
        )
        self.run_button = PushButton(text=action)
        self.cancel_button = PushButton(text="Cancel", visible=False)
        self.progress_bar = ProgressBar(visible=False)
        self.report = Report()
        self._form = Container(widgets=[self.image, self.psf, self.axes])
        self._form.margins = (0, 0, 0, 0)
        # napari's style sheet undoes magicgui's alignment of the fields.
        self._form.native.setStyleSheet("QLabel { min-width: 3em; }")
        controls = [self._form, self.run_button, self.cancel_button, self.progress_bar]
        super().__init__(widgets=controls, labels=False)
        self.native.layout().addWidget(self.report, stretch=1)

        for box in (self.image.native, self.psf.native):
            box.setSizeAdjustPolicy(box.SizeAdjustPolicy.AdjustToMinimumContentsLengthWithIcon)
            box.setMinimumContentsLength(NAME_CHARACTERS)
        if (selected := viewer.layers.selection.active) in self.image.choices:
            self.image.value = selected
        self._follow_image()
        self.image.changed.connect(self._follow_image)
        self.run_button.changed.connect(self.run)
        self.cancel_button.changed.connect(self.cancel)
        self.native_parent_changed.connect(self._cancel_if_closed)

    @property
    def running(self) -> bool:
        """Whether a task is under way."""
        return self._job is not None

    def task(self, source: Source) -> Task:
        """The work that the form describes."""
        raise NotImplementedError

    def run(self) -> None:
        """Start the task in the background, as a click on the button does."""
        if self.running:
            return
        layer = self.image.value
        if layer is None:
            self.report.show_problem("Open an image first, or try File > Open Sample.")
            return
        try:
            task = self.task(Source.from_layer(layer, self.axes.value))
        except InputError as error:
            self.report.show_problem(str(error))
            return
        job = Job(task, self.native)
        job.progressed.connect(self._show_progress)
        job.ended.connect(lambda ending: self._finish(ending, layer))
        self._set_job(job)
        self._show_progress("starting", 0, 0)
        job.start()

    def cancel(self) -> None:
        """Abandon the task, as a click on Cancel does."""
        if self._job is not None:
            self._job.cancel()
            self.cancel_button.enabled = False
            self.report.show_status("Cancelling…")

    def reset_choices(self, *_: Any) -> None:
        """Follow the layer list; napari calls this. magicgui alone would drop a renamed choice."""
        for box in (self.image, self.psf):
            chosen = box.value
            with box.changed.blocked():
                box.reset_choices()
                if chosen in box.choices:
                    box.value = chosen
        self._follow_image()

    def _cancel_if_closed(self) -> None:
        # napari closes a panel by taking it out of its dock, which puts Cancel out of reach.
        if self.native.parent() is None:
            self.cancel()

    def _follow_image(self) -> None:
        layer = self.image.value
        # Typed axes must survive other layers coming and going.
        if layer is None or layer == self._axes_layer:
            return
        self._axes_layer = layer
        self.axes.value = guess_axes(layer) or ""
        if not self.running:
            self.report.show_status("" if self.axes.value else axes_question(layer))

    def _set_job(self, job: Job | None) -> None:
        self._job = job
        self._form.enabled = self.run_button.visible = not self.running
        self.cancel_button.visible = self.cancel_button.enabled = self.running
        self.progress_bar.visible = self.running

    def _show_progress(self, stage: str, done: int, total: int) -> None:
        # An empty range makes the bar sweep, which suits a stage of a single step.
        self.progress_bar.native.setRange(0, total if total > 1 else 0)
        self.progress_bar.native.setValue(done)
        self.report.show_status(f"{stage}…")

    def _finish(self, ending: Outcome | Exception, origin: Image) -> None:
        self._set_job(None)
        match ending:
            case Outcome():
                add_layers(self._viewer, ending.layers, origin)
                self.report.show_outcome(ending)
            case CancelledError():
                self.report.show_status("Cancelled.")
            case InputError():
                self.report.show_problem(str(ending))
            case _:
                logger.error("%s failed", self.run_button.text, exc_info=ending)
                self.report.show_problem(f"Failed with {type(ending).__name__}: {ending}")


def image_layers(viewer: ViewerModel) -> list[Image]:
    return [layer for layer in viewer.layers if isinstance(layer, Image)]
