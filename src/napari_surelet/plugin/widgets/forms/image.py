"""Which layers to work on, and what their axes mean."""

from collections.abc import Iterable, Iterator
from functools import partial
from typing import Any
from weakref import WeakKeyDictionary

from napari.components import ViewerModel
from napari.layers import Image

from napari_surelet.errors import Fault
from napari_surelet.plugin.layers.geometry import stated_letters
from napari_surelet.plugin.layers.results import facts_of, is_scene
from napari_surelet.plugin.reader import IMAGE_KEY
from napari_surelet.plugin.widgets.controls import PlainLabel
from napari_surelet.plugin.widgets.forms.fields import NOTHING, ChoiceField, Form

SELECTED = "selected"
MEANINGS = {
    NOTHING: "Choose…",
    "Z": "Depth (Z)",
    "T": "Time",
    "C": "Channels",
    "Y": "Image rows (Y)",
    "X": "Image columns (X)",
}
MOST_AXES = 5
# A last axis that is no longer than this may hold channels.
MOST_CHANNELS = 8
QUESTION = "Is it depth, time or channels? The layer does not say."
QUESTIONS = "Which is depth, time or channels? The layer does not say."


class ImageForm(Form):
    """The choice of layer follows the selection in the layer list."""

    def __init__(self, viewer: ViewerModel) -> None:
        self._viewer, self._several, self._title = viewer, list[Image](), ""
        self._answers: WeakKeyDictionary[Image, list[str]] = WeakKeyDictionary()
        self.layer = ChoiceField(
            self._entries,
            label="Image",
            tooltip="The blurred image. It is not modified. Select several to treat them all.",
        )
        tooltip = (
            "Depth is restored in 3-D. Time points share one PSF and one recipe. "
            "Each channel gets its own."
        )
        entries = [(title, letter) for letter, title in MEANINGS.items()]
        self.axes = [
            ChoiceField(entries.copy, label="Axis", tooltip=tooltip) for _ in range(MOST_AXES)
        ]
        self.question = PlainLabel()
        # These come first, so that the form is up to date when it announces a change.
        self.layer.changed.connect(self.ask)
        for number, box in enumerate(self.axes):
            box.changed.connect(partial(self._answer, number))
        super().__init__([self.layer, *self.axes])
        self.native.layout().addWidget(self.question)
        self.follow_selection()
        self.ask()

    @property
    def layers(self) -> list[Image]:
        chosen = self.layer.value
        return list(self._several) if chosen == SELECTED else [chosen] if chosen else []

    def axes_of(self, layer: Image) -> str:
        """A layer's axes, from its labels and from the answers that were given."""
        letters = self._letters(layer)
        if not all(letters):
            axis = letters.index(NOTHING)
            raise Fault.AMBIGUOUS_AXES(
                f'say whether axis {axis} of "{layer.name}", which is {layer.data.shape[axis]} '
                "long, is depth, time or channels"
            )
        if twice := [letter for letter in letters if letters.count(letter) > 1]:
            title = MEANINGS[twice[0]].lower()
            raise Fault.CONFLICT(f'two axes of "{layer.name}" are both set to {title}; change one')
        return "".join(letters) + ("S" if layer.rgb else "")

    def refresh(self) -> None:
        """Follow the layer list."""
        self._several = [layer for layer in self._several if layer in self._viewer.layers]
        self.layer.refresh()

    def follow_selection(self, reserved: tuple[Any, ...] = ()) -> None:
        """Take the selected images, other than results and those `reserved` as a PSF.

        One channel of a file stands for all of them.
        """
        layers = self._viewer.layers
        images = [it for it in layers if is_scene(it) and not facts_of(it) and it not in reserved]
        chosen = [image for image in images if image in layers.selection]
        if chosen and chosen != self.layers:
            self._several = chosen if len(chosen) > 1 else _channels(chosen[0], images)
            self._title = "{} selected layers" if len(chosen) > 1 else "All {} channels"
            self.layer.choose(SELECTED if len(self._several) > 1 else chosen[0])

    def ask(self) -> None:
        """Show a row for each axis beyond the image plane, and ask about those that are open."""
        layer = self._asked()
        letters = self._letters(layer) if layer else []
        # Channels that come last are taken for the plane, so then every axis is open to change.
        unusual = layer and (letters[-2:] != ["Y", "X"] or _may_end_in_channels(layer))
        for axis, box in enumerate(self.axes):
            length = layer.data.shape[axis] if layer and axis < len(letters) else 1
            box.visible = length > 1 and bool(unusual or axis < len(letters) - 2)
            if length > 1:
                box.label = f"Axis {axis} ({length} long)"
                with box.changed.blocked():
                    box.value = letters[axis]
        # magicgui narrows a label whose text has changed, until the style is applied again.
        self.native.setStyleSheet(self.native.styleSheet())
        unknown = letters.count(NOTHING)
        self.question.say({0: "", 1: QUESTION}.get(unknown, QUESTIONS))

    def _asked(self) -> Image | None:
        """The layer that the rows are about: the first that leaves something open."""
        return min(self.layers, key=lambda layer: all(stated_letters(layer)), default=None)

    def _letters(self, layer: Image) -> list[str]:
        stated = stated_letters(layer)
        answers = self._answers.get(layer, [])
        return answers if len(answers) == len(stated) else stated

    def _answer(self, axis: int, letter: str) -> None:
        if asked := self._asked():
            letters = list(self._letters(asked))
            letters[axis] = letter
            for layer in self.layers:
                if stated_letters(layer) == stated_letters(asked):
                    self._answers[layer] = letters
        self.ask()

    def _entries(self) -> Iterator[tuple[str, Any]]:
        if len(self._several) > 1:
            yield self._title.format(len(self._several)), SELECTED
        scenes = [(layer.name, layer) for layer in self._viewer.layers if is_scene(layer)]
        yield from scenes or [("None is open", NOTHING)]


def _channels(layer: Image, images: Iterable[Image]) -> list[Image]:
    """The layers that a reader split from one image of a file or a sample, this one among them."""

    def image_of(it: Image) -> tuple[Any, ...]:
        return it.source.path or it.source.sample, it.metadata.get(IMAGE_KEY), it.data.shape

    return [other for other in images if image_of(layer)[0] and image_of(other) == image_of(layer)]


def _may_end_in_channels(layer: Image) -> bool:
    return bool(layer.ndim > 2 and layer.data.shape[layer.ndim - 1] <= MOST_CHANNELS)
