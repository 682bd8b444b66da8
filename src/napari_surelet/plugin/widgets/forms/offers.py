"""The options that change what a pixel means. Each is in view for the images that it suits."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

from qtpy.QtWidgets import QCheckBox, QWidget

from napari_surelet.metadata.units import MICROMETRE
from napari_surelet.options import OPTIONS
from napari_surelet.plugin.request import LayerCall
from napari_surelet.plugin.snapshot import LayerSnapshot
from napari_surelet.plugin.widgets.controls import button, column
from napari_surelet.plugin.widgets.forms.options import OptionsForm
from napari_surelet.recipe import Recipe
from napari_surelet.recipe.recipe import channel_by_channel

OFFERED = ("remove_haze", "across_time", "align_channels")
# A stack of more planes loses its haze by being restored in 3-D.
THIN = 16
FROM_BEADS = "Take the alignment from beads…"
BEADS_TIP = (
    "Different stains need not coincide. Align an image of beads, save its recipe, and choose that "
    "here: real offsets between structures then stay."
)


class Offers(QWidget):
    """Each box stands for a field of the options, which is hidden while the box is in view."""

    def __init__(self, settings: OptionsForm, choose_beads: Callable[[], None]) -> None:
        super().__init__()
        self._settings, self._possible = settings, set[str]()
        self._beads: Recipe | None = None
        self.boxes = {name: QCheckBox(OPTIONS[name].title) for name in OFFERED}
        for name, box in self.boxes.items():
            box.setToolTip(OPTIONS[name].help)
            box.toggled.connect(partial(setattr, settings[name], "value"))
            settings[name].changed.connect(lambda on, box=box: box.setChecked(on))
        self.beads_button = button(FROM_BEADS, BEADS_TIP, choose_beads)
        column(self, *self.boxes.values(), self.beads_button)

    def describe(self, sources: Sequence[LayerSnapshot], recipe: bool) -> None:
        """A recipe settles them all."""
        by_plane = self._settings.by_plane.value
        can = {
            "remove_haze": all(len(it.space(by_plane)) > 1 for it in sources),
            "across_time": all(it.sizes.get("T", 1) > 1 for it in sources),
            "align_channels": are_channels(sources) or all(it.channel_places[1:] for it in sources),
        }
        self._possible = {name for name in OFFERED if can[name] and sources and not recipe}
        for name, box in self.boxes.items():
            suits = name != "remove_haze" or all(_may_be_hazy(it, by_plane) for it in sources)
            box.setVisible(name in self._possible and suits)
            self._settings[name].visible = name in self._possible and not suits
        if not self._settings.align_channels.value:
            self.use_beads("", None)
        aligning = "align_channels" in self._possible and self._settings.align_channels.value
        self.beads_button.setVisible(aligning)

    def use_beads(self, name: str, recipe: Recipe | None) -> None:
        self._beads = recipe
        self.beads_button.setText(f"As in {name:.30}".replace("&", "&&") if recipe else FROM_BEADS)

    def completed(
        self, calls: list[LayerCall], sources: Sequence[LayerSnapshot]
    ) -> list[LayerCall]:
        """Without what is not on offer, and with what each call's layer is to be aligned by."""
        hidden, done = set(OFFERED) - self._possible, []
        references: list[object] = [self._beads or True] * len(calls)
        if are_channels(sources):
            theirs = self._beads and channel_by_channel(self._beads, len(calls))
            references = [None, *(theirs or [calls[0].layer] * len(calls))[1:]]
        for call, reference in zip(calls, references, strict=True):
            options = {name: it for name, it in call.options.items() if name not in hidden}
            if options.pop("align_channels", False) and reference is not None:
                options["align_channels"] = reference
            done.append(replace(call, options=options))
        return done


def are_channels(sources: Sequence[LayerSnapshot]) -> bool:
    """Whether several layers can be the channels of one image."""
    kinds = {(it.axes, it.data.shape) for it in sources}
    return len(sources) > 1 and len(kinds) == 1 and not sources[0].channel_places[1:]


def _may_be_hazy(source: LayerSnapshot, by_plane: bool) -> bool:
    """Unless it is a deep stack, or its file names a telescope or a microscope that sections."""
    sky = source.unit("X") not in (None, MICROMETRE) or (source.file and source.file.header)
    sectioned = any(it.mode not in (None, "widefield") for it in source.channel_infos)
    return not sky and not sectioned and (by_plane or source.sizes.get("Z", 1) <= THIN)
