"""The panel that both widgets build on, and Estimate PSF, which adds nothing to it."""

import time
from collections.abc import Sequence
from functools import partial
from typing import TYPE_CHECKING, Any

from magicgui.widgets import Container, Widget
from napari.components import ViewerModel
from napari.layers import Image, Layer
from qtpy.QtWidgets import QApplication, QGridLayout, QVBoxLayout, QWidget

from napari_surelet.errors import Fault, InputError
from napari_surelet.numerics.progress import Progress
from napari_surelet.plugin import tasks, warming
from napari_surelet.plugin.layers.results import add_layers
from napari_surelet.plugin.request import LayerCall, LayerFit, LayerRequest
from napari_surelet.plugin.scripting import script
from napari_surelet.plugin.snapshot import LayerSnapshot
from napari_surelet.plugin.widgets.controls import Fold, Scroll, button, column, single_shot
from napari_surelet.plugin.widgets.forms.image import ImageForm
from napari_surelet.plugin.widgets.forms.options import OptionsForm
from napari_surelet.plugin.widgets.forms.psf import PSFForm
from napari_surelet.plugin.widgets.job import BackgroundJob, CancelledError, Task
from napari_surelet.plugin.widgets.status import ProgressView, StatusView
from napari_surelet.plugin.wording import explained

if TYPE_CHECKING:
    from napari_surelet.plugin.widgets.evidence_dock import EvidenceDock

MAIN_BUTTON = "QPushButton { font-weight: bold; padding: 7px; }"
COPIED = "Copied. Paste it into napari's console, or into a script."


class Panel(Container[Widget]):
    """Forms that run a task on each chosen layer, and buttons that act on the last result.

    A subclass says which task, adds its own controls, and then calls `_attach`.
    """

    def __init__(self, viewer: ViewerModel, action: str, estimating: bool) -> None:
        super().__init__(labels=False)
        # napari hands over a proxy, whose layers are not the very objects that events name.
        self._viewer: Any = getattr(viewer, "__wrapped__", viewer)
        self._job: BackgroundJob | None = None
        self._warming: BackgroundJob | None = None
        self._fits: Sequence[LayerFit] = ()
        self._last_calls: Sequence[LayerCall] = ()
        # The sources of the last result, and the layers that were made from them.
        self._result_layers: list[Layer] = []
        self._action, self._attached = action, False
        self._function = "estimate_layer_psf" if estimating else "deconvolve_layer"
        self.evidence: EvidenceDock | None = None
        self.image = ImageForm(self._viewer)
        self.psf = PSFForm(self._viewer, estimating)
        self.settings = OptionsForm(self._viewer, estimating)
        self._forms = self.image, self.psf, self.settings
        self.progress, self.report = ProgressView(), StatusView()
        self.run_button = button(action, "Start. It runs in the background.", self.run)
        self.cancel_button = button("Cancel", "Stop, and add nothing.", self.cancel)
        self.evidence_button = button(
            "Evidence", "Plots that show whether the estimate can be trusted.", self.show_evidence
        )
        self.copy_button = button(
            "Copy as Python", "Copy a script that reproduces this result.", self._copy_script
        )
        self.fold = Fold("Options", "The defaults suit most images.", self.settings.native)
        self._after_removal = single_shot(self.native, self._forget_removed)
        self._lay_out()
        for form in self._forms:
            form.changed.connect(lambda: self._follow_forms())
        self.native_parent_changed.connect(self._follow_parent)

    @property
    def running(self) -> bool:
        """Whether a task is under way."""
        return self._job is not None

    def calls(self) -> list[LayerCall]:
        """What the forms state, for each chosen layer."""
        if not self.image.layers:
            raise Fault.NOT_FOUND("open an image first, or try File > Open Sample.")
        calls = []
        for layer in self.image.layers:
            source = LayerSnapshot.from_layer(layer, self.image.axes_of(layer))
            options = self.settings.stated(source, self.psf.recipe is not None)
            # In the panel this option means a store on disk, which `tasks` asks the user for.
            options.pop("lazy", None)
            psf, more = self.psf.stated(source, source.space(options.get("by_plane", False)))
            calls.append(LayerCall(layer, psf, {"axes": source.axes, **more, **options}))
        return calls

    def tasks(self, requests: list[LayerRequest]) -> list[Task] | None:
        """The work for each request, or None if the user backs out."""
        raise NotImplementedError

    def run(self) -> None:
        """Start the task in the background, as a click on the button does."""
        if self.running:
            return
        try:
            calls = self.calls()
            work = self.tasks([LayerRequest.place(call) for call in calls])
        except InputError as error:
            self._show_error(error)
            return
        if work is not None:
            self._stop_warming()
            names = [call.layer.name for call in calls]
            finish = partial(self._finish, calls, time.monotonic())
            job = BackgroundJob(partial(_run_each, work, names), self.native, finish)
            self._set_job(job)
            self.report.show_status()
            self.progress.follow(job)

    def cancel(self) -> None:
        """Abandon the task, as a click on Cancel does."""
        if self._job is not None:
            self._job.cancel()

    def show_evidence(self) -> None:
        """Open the evidence dock on the latest result."""
        # matplotlib takes a while to import, and many runs never need it.
        from napari_surelet.plugin.widgets.evidence_dock import EvidenceDock

        if self.evidence is None:
            self.evidence = EvidenceDock(self._viewer)
            self.evidence.closed.connect(partial(setattr, self, "evidence", None))
            self.evidence.dock_under(self.native.parent(), f"{self._action}: evidence")
            self.evidence.examine(self._fits)
        dock: Any = self.evidence.parent()
        dock.show()
        dock.raise_()

    def _lay_out(self) -> None:
        """The forms and the report scroll, so that the button between them is always in view."""
        self._below_button, self._actions = QVBoxLayout(), QGridLayout()
        self._actions.addWidget(self.evidence_button, 0, 0)
        self._actions.addWidget(self.copy_button, 1, 0)
        rows = self.native.layout()
        rows.setContentsMargins(8, 4, 4, 4)
        in_view = QWidget()
        self._above_options = column(in_view, self.image.native, self.psf.native)
        forms = in_view, self.fold, self.settings.native
        rows.addWidget(Scroll(forms, snug=True))
        for widget in (self.run_button, self.cancel_button):
            widget.setStyleSheet(MAIN_BUTTON)
            rows.addWidget(widget)
        rows.addLayout(self._below_button)
        rows.addLayout(self._actions)
        rows.addWidget(Scroll([self.progress, self.report], snug=False))
        for widget in (self.cancel_button, self.evidence_button, self.copy_button):
            widget.hide()

    def _follow_parent(self) -> None:
        # napari closes a panel by taking it out of its dock, and sends no other signal.
        self._attach(self.native.parent() is not None)

    def _attach(self, attached: bool) -> None:
        """Start to follow the viewer's layers, or stop and close."""
        if attached == self._attached:
            return
        self._attached, layers = attached, self._viewer.layers
        for emitter, callback in (
            (layers.events.inserted, self._follow_layers),
            (layers.events.removed, self._follow_layers),
            (layers.events, self._follow_names),
            (layers.selection.events.changed, self._follow_selection),
        ):
            (emitter.connect if attached else emitter.disconnect)(callback)
        if attached:
            self._follow_layers()
            self._follow_forms()
            self._start_warming()
        else:
            self._stop_warming()
            self._close()

    def _start_warming(self) -> None:
        if not warming.done.is_set():
            self._warming = BackgroundJob(warming.warm_up, self.native, self._warmed)
            self.progress.follow_compiling(self._warming)

    def _stop_warming(self) -> None:
        """A run compiles what it needs itself, and should not wait for the rest."""
        if self._warming is not None:
            self._warming.cancel()

    def _warmed(self, _: object) -> None:
        self._warming = None

    def _follow_names(self, event: Any) -> None:
        """Before 0.9 the list has no event for a renaming, and only passes on its layers' own."""
        if event.type == "name":
            self._follow_layers()

    def _close(self) -> None:
        self.cancel()
        self._close_evidence()

    def _close_evidence(self) -> None:
        if self.evidence is not None:
            self._viewer.window.remove_dock_widget(self.evidence)

    def _follow_layers(self) -> None:
        for form in self._forms:
            form.refresh()
        # napari can crash if the window is laid out anew while it is removing layers.
        self._after_removal.start(0)

    def _forget_removed(self) -> None:
        """Let go of a result once its layers and its sources have all gone."""
        remaining = [layer for layer in self._result_layers if layer in self._viewer.layers]
        if self._result_layers and not remaining:
            self._set_result((), ())
            self.report.show_status()

    def _follow_selection(self) -> None:
        if not self.running:
            self.image.follow_selection((*self.psf.reserved, self.settings.variance.value))

    def _follow_forms(self) -> None:
        """Bring the hints in the fields up to date, after any field has changed."""
        source = next(iter(self._sources()), None)
        self.psf.describe(source, source.space(self.settings.by_plane.value) if source else "")
        self.settings.describe(source, self.psf.recipe is not None)
        self.report.dismiss_problem()

    def _sources(self) -> list[LayerSnapshot]:
        """The chosen layers, if their axes are known."""
        try:
            layers = self.image.layers
            return [LayerSnapshot.from_layer(it, self.image.axes_of(it)) for it in layers]
        except InputError:
            return []

    def _set_job(self, job: BackgroundJob | None) -> None:
        """While there is a job, Cancel replaces the main button and the forms are locked."""
        self._job = job
        buttons = self.run_button, self.cancel_button
        leaving, coming = buttons if self.running else buttons[::-1]
        coming.show()
        # Otherwise the focus would pass to a field, which would take the flip key as typing.
        if leaving.hasFocus():
            coming.setFocus()
        leaving.hide()
        for form in self._forms:
            form.native.setEnabled(not self.running)

    def _finish(self, calls: list[LayerCall], started: float, ending: Any) -> None:
        try:
            if isinstance(ending, CancelledError):
                self.report.show_status("Cancelled.")
            elif isinstance(ending, Exception):
                self._show_error(ending)
            else:
                self._deliver(calls, started, *ending)
        finally:
            self._set_job(None)

    def _deliver(
        self, calls: list[LayerCall], started: float, outputs: dict[int, Any], failures: list[str]
    ) -> None:
        """Add the layers of the calls that succeeded, and report on all."""
        calls, done = [calls[number] for number in outputs], outputs.values()
        pairs = [
            (call.layer, add_layers(self._viewer, output.layers, call.layer)[0])
            for call, output in zip(calls, done, strict=True)
        ]
        took = f"Took {time.monotonic() - started:.1f} s."
        self.report.show_summaries([output.summary for output in done], took, failures)
        if done:
            self._set_result(calls, [output.fitted for output in done])
            self._result_layers += [made for _, made in pairs]
            self._delivered(pairs)

    def _delivered(self, pairs: list[tuple[Image, Any]]) -> None:
        """Called after a run, with each source and the first layer that was made from it."""

    def _set_result(self, calls: Sequence[LayerCall], fits: Sequence[LayerFit]) -> None:
        """Make these the result that the buttons are about."""
        self._last_calls, self._fits = calls, fits
        self._result_layers = [call.layer for call in calls]
        self.evidence_button.setVisible(bool(fits))
        self.copy_button.setVisible(bool(fits))
        if not fits:
            self._close_evidence()
        elif self.evidence is not None:
            self.evidence.examine(fits)

    def _show_error(self, error: Exception) -> None:
        self.report.show_problem(explained(error))

    def _copy_script(self) -> None:
        clipboard: Any = QApplication.clipboard()
        clipboard.setText(script(self._function, self._last_calls))
        self.report.confirmation.say(COPIED)


class EstimatePSFWidget(Panel):
    """Finds the PSF and the noise of layers without restoring them."""

    def __init__(self, napari_viewer: ViewerModel) -> None:
        super().__init__(napari_viewer, "Estimate PSF", estimating=True)
        self._actions.addWidget(self.copy_button, 0, 1)
        self._attach(True)

    def tasks(self, requests: list[LayerRequest]) -> list[Task]:
        return [partial(tasks.estimate, request) for request in requests]


def _run_each(
    work: list[Task], names: list[str], progress: Progress
) -> tuple[dict[int, Any], list[str]]:
    """The tasks' outputs by index. Among several, one that refuses its layer leaves a message."""
    if len(work) == 1:
        return {0: work[0](progress)}, []
    outputs, failures = {}, []
    for index, (task, name) in enumerate(zip(work, names, strict=True)):
        prefix = f"Layer {index + 1} of {len(work)}: "
        try:
            outputs[index] = task(partial(_prefixed, progress, prefix))
        except InputError as error:
            failures.append(f"{name}: {explained(error)}")
    return outputs, failures


def _prefixed(progress: Progress, prefix: str, stage: str, done: int, total: int) -> None:
    progress(prefix + stage, done, total)
