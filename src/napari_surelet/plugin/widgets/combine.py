"""The Combine widget: from a series, several layers or a folder to one restored image."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from magicgui.widgets import CheckBox, Container, Widget
from napari.components import ViewerModel
from napari.layers import Image
from qtpy.QtWidgets import QGridLayout

from napari_surelet.coaddition import Combined
from napari_surelet.coaddition.reading import PATTERNS
from napari_surelet.errors import Fault, InputError
from napari_surelet.evidence.frames import frames_csv, frames_text
from napari_surelet.plugin import tasks
from napari_surelet.plugin.combining import CombineRequest
from napari_surelet.plugin.layers.results import NewLayer, add_layer, add_layers, facts_of, is_scene
from napari_surelet.plugin.request import LayerCall, LayerRequest
from napari_surelet.plugin.widgets import dialogs
from napari_surelet.plugin.widgets.comparison import FlipButton
from napari_surelet.plugin.widgets.controls import PlainLabel, Scroll, button, single_shot
from napari_surelet.plugin.widgets.forms.fields import NOTHING, ChoiceField, Form
from napari_surelet.plugin.widgets.frames_plot import FramesPlot
from napari_surelet.plugin.widgets.job import BackgroundJob, CancelledError, Task
from napari_surelet.plugin.widgets.panel import MAIN_BUTTON
from napari_surelet.plugin.widgets.status import ProgressView, StatusView
from napari_surelet.plugin.wording import explained, in_panel_words

SELECTED = "selected"
COMBINED_KEY = "surelet_combined"
"""In the metadata of a layer that this panel made."""
COLOURS = {"As the files say": "auto", "None": "none"} | {it: it.lower() for it in PATTERNS}


class CombineWidget(Container[Widget]):
    """Combines frames, and restores the result."""

    def __init__(self, napari_viewer: ViewerModel) -> None:
        super().__init__(labels=False)
        self._viewer: Any = getattr(napari_viewer, "__wrapped__", napari_viewer)
        self._job: BackgroundJob | None = None
        self._folder: Path | None = None
        self._several: list[Image] = []
        self._table, self._attached = "", False
        self.frames = ChoiceField(
            self._entries,
            label="Frames",
            tooltip="A series, several selected layers, or a folder. Calibrate them first.",
        )
        self.colours = ChoiceField(
            COLOURS.items, label="Bayer pattern", tooltip="Raw frames give a full-colour image."
        )
        self.restore = CheckBox(
            value=True,
            text="Restore the result",
            tooltip="With the defaults. For others, use Deconvolve on the combined layer.",
        )
        self._form = Form([self.frames, self.colours, self.restore])
        self.folder_button = button(
            "Choose a folder…", "Its files are read one at a time.", self._choose_folder
        )
        self.run_button = button("Combine", "Start. It runs in the background.", self.run)
        self.cancel_button = button("Cancel", "Stop, and add nothing more.", self.cancel)
        self.save_button = button("Save table…", "Each frame's figures, as CSV.", self._save_table)
        self.flip_button, self.plot = FlipButton(self._viewer), FramesPlot(self._viewer)
        self.progress, self.report = ProgressView(), StatusView()
        self.findings = PlainLabel()
        self._after_removal = single_shot(self.native, self.flip_button.refresh)
        self._lay_out()
        self.native_parent_changed.connect(lambda: self._attach(self.native.parent() is not None))
        self._attach(True)

    @property
    def running(self) -> bool:
        """Whether a task is under way."""
        return self._job is not None

    def use_folder(self, folder: Path) -> None:
        """Take the frames from a folder."""
        self._folder = folder
        self.frames.choose(folder)

    def run(self) -> None:
        """Start in the background, as a click on the button does."""
        if self.running:
            return
        chosen, pattern = self.frames.value, self.colours.value
        layers = self._several if chosen == SELECTED else [chosen] * isinstance(chosen, Image)
        try:
            if not layers and not isinstance(chosen, Path):
                raise Fault.NOT_FOUND("open some frames first, or choose their folder.")
            request = (
                CombineRequest.of_layers(layers, pattern)
                if layers
                else CombineRequest(chosen, pattern)
            )
        except InputError as error:
            self.report.show_problem(explained(error))
            return
        self.report.show_status()
        self.findings.say("")
        self.plot.hide()
        self._start(request.run, partial(self._combined, list(layers)))

    def cancel(self) -> None:
        """Abandon the task, as a click on Cancel does."""
        if self._job is not None:
            self._job.cancel()

    def _lay_out(self) -> None:
        rows, actions = self.native.layout(), QGridLayout()
        rows.setContentsMargins(8, 4, 4, 4)
        for widget in (self._form.native, self.folder_button, self.run_button, self.cancel_button):
            rows.addWidget(widget)
        for widget in (self.run_button, self.cancel_button):
            widget.setStyleSheet(MAIN_BUTTON)
        actions.addWidget(self.flip_button, 0, 0)
        actions.addWidget(self.save_button, 0, 1)
        rows.addLayout(actions)
        rows.addWidget(Scroll([self.progress, self.findings, self.plot, self.report], snug=False))
        for widget in (self.cancel_button, self.save_button):
            widget.hide()

    def _attach(self, attached: bool) -> None:
        """Start to follow the viewer's layers, or stop and close."""
        if attached == self._attached:
            return
        self._attached, layers = attached, self._viewer.layers
        for emitter, callback in (
            (layers.events.inserted, self._follow_layers),
            (layers.events.removed, self._follow_layers),
            (layers.selection.events.changed, self._follow_selection),
            (self._viewer.events.theme, self.plot.draw),
        ):
            (emitter.connect if attached else emitter.disconnect)(callback)
        if attached:
            self._follow_layers()
            self._follow_selection()
        else:
            self.cancel()
            self.flip_button.compare([])

    def _follow_layers(self) -> None:
        self._several = [it for it in self._several if it in self._viewer.layers]
        self.frames.refresh()
        # napari can crash if the window is laid out anew while it is removing layers.
        self._after_removal.start(0)

    def _follow_selection(self) -> None:
        layers = self._viewer.layers
        chosen = [it for it in layers if it in layers.selection and _may_be_frames(it)]
        if len(chosen) > 1:
            self._several = chosen
            self.frames.choose(SELECTED)
        elif chosen and chosen[0].ndim > 2:
            self.frames.choose(chosen[0])

    def _entries(self) -> Iterator[tuple[str, Any]]:
        entries: list[tuple[str, Any]] = []
        if len(self._several) > 1:
            entries.append((f"{len(self._several)} selected layers", SELECTED))
        entries += [
            (it.name, it) for it in self._viewer.layers if _may_be_frames(it) and it.ndim > 2
        ]
        if self._folder:
            entries.append((f"Folder {self._folder.name}", self._folder))
        yield from entries or [("Select several layers", NOTHING)]

    def _choose_folder(self) -> None:
        if folder := dialogs.open_folder(self.native, "Choose the folder of the frames"):
            self.use_folder(folder)

    def _start(self, task: Task, then: Callable[[Any], None]) -> None:
        self._set_job(job := BackgroundJob(task, self.native, partial(self._finish, then)))
        self.progress.follow(job)

    def _set_job(self, job: BackgroundJob | None) -> None:
        self._job = job
        self.run_button.setVisible(job is None)
        self.cancel_button.setVisible(job is not None)
        for widget in (self._form.native, self.folder_button):
            widget.setEnabled(job is None)

    def _finish(self, then: Callable[[Any], None], ending: Any) -> None:
        self._set_job(None)
        if isinstance(ending, CancelledError):
            self.report.confirmation.say("Cancelled.")
        elif isinstance(ending, Exception):
            self.report.show_problem(explained(ending))
        else:
            then(ending)

    def _combined(self, sources: Sequence[Image], made: tuple[Combined, list[NewLayer]]) -> None:
        combined, new_layers = made
        for source in sources:
            source.visible = False
        layers = [add_layer(self._viewer, it) for it in new_layers]
        for layer in layers:
            layer.metadata[COMBINED_KEY] = True
        self._table, notes = frames_csv(combined.frames), map(in_panel_words, combined.notes)
        self.findings.say("\n\n".join([frames_text(combined.frames), *notes]))
        self.plot.show_frames(combined.frames)
        self.save_button.show()
        if self.restore.value:
            requests = [LayerRequest.place(LayerCall(it)) for it in layers]
            self._start(
                lambda progress: [tasks.restore(it, None, progress) for it in requests],
                partial(self._restored, layers, combined.notes),
            )

    def _restored(
        self, sources: list[Image], told: Sequence[str], outputs: list[tasks.TaskOutput]
    ) -> None:
        """The notes that were `told` already are not repeated."""
        pairs = zip(sources, outputs, strict=True)
        made = [(it, add_layers(self._viewer, own.layers, it)[0]) for it, own in pairs]
        self.flip_button.compare(made)
        summaries = (it.summary for it in outputs)
        self.report.show_summaries(
            [replace(it, notes=[own for own in it.notes if own not in told]) for it in summaries]
        )

    def _save_table(self) -> None:
        if path := dialogs.save_path(self.native, "Save the table of frames", "frames", ".csv"):
            try:
                path.write_text(self._table, "utf-8", newline="")
            except OSError as error:
                self.report.show_problem(explained(error))
            else:
                self.report.confirmation.say(f"Saved {path.name}.")


def _may_be_frames(layer: Any) -> bool:
    """Neither a restoration nor a combination."""
    return is_scene(layer) and not facts_of(layer) and COMBINED_KEY not in layer.metadata
