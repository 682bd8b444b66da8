"""The choice of PSF. Only the fields of the chosen one show."""

from collections.abc import Iterator
from typing import Any

from napari.components import ViewerModel
from napari.layers import Image, Points

from napari_surelet.options import OPTIONS
from napari_surelet.plugin.layers.results import facts_of, is_psf, is_scene
from napari_surelet.plugin.layers.supplied_psf import BEADS
from napari_surelet.plugin.snapshot import LayerSnapshot
from napari_surelet.plugin.widgets.forms.family import FamilyForm
from napari_surelet.plugin.widgets.forms.fields import ChoiceField, Form, layer_entries
from napari_surelet.plugin.wording import family_title
from napari_surelet.psf.families import FAMILIES, family_name
from napari_surelet.recipe import Recipe

AUTO, RECIPE = "auto", "recipe"
TOOLTIP = (
    "Automatic finds the blur's shape and width in the image. A named shape is estimated too, "
    "unless you fill in its fields."
)


class PSFForm(Form):
    """For an estimate, the choices that leave nothing to find are left out."""

    def __init__(self, viewer: ViewerModel, estimating: bool) -> None:
        self._viewer, self._estimating = viewer, estimating
        self._recipe: tuple[str, Recipe] | None = None
        self.choice = ChoiceField(self._entries, label=OPTIONS["psf"].title, tooltip=TOOLTIP)
        self.families = {name: FamilyForm(name, estimating) for name in FAMILIES}
        self.beads = ChoiceField(
            layer_entries(viewer, "The image itself", is_scene),
            label="Beads in",
            tooltip="The layer that shows the beads or stars.",
        )
        self.points = ChoiceField(
            layer_entries(viewer, "Find them", lambda layer: isinstance(layer, Points)),
            label="Chosen by",
            tooltip="A Points layer with a point on each bead or star to use.",
        )
        self.choice.changed.connect(self._show_fields)
        self._bead_form = Form([self.beads, self.points])
        rows = Form([self.choice]), *self.families.values(), self._bead_form
        super().__init__(rows, labels=False)
        self._show_fields()

    @property
    def recipe(self) -> Recipe | None:
        """The loaded recipe, while it is the choice."""
        return self._recipe[1] if self._recipe and self.choice.value == RECIPE else None

    @property
    def reserved(self) -> tuple[Any, ...]:
        """The layers that stand for the PSF, and so are not the image."""
        return self.choice.value, self.choice.value == BEADS and self.beads.value

    def stated(self, source: LayerSnapshot, space: str) -> tuple[Any, dict[str, Any]]:
        """The `psf` argument for an image, and the options that go with it."""
        chosen = self.choice.value
        if chosen == BEADS:
            layers = {"beads": self.beads.value, "points": self.points.value}
            return chosen, {name: layer for name, layer in layers.items() if layer}
        if chosen in self.families:
            return self.families[chosen].psf(source, space), {}
        return self.recipe or chosen, {}

    def describe(self, source: LayerSnapshot | None, space: str) -> None:
        for form in self.families.values():
            form.describe(source, space)

    def use_model(self, model: object) -> None:
        """Choose a model's family, and fill in its fields."""
        name = family_name(model)
        with self.choice.changed.blocked():
            self.choice.value = name
        self._show_fields()
        self.families[name].fill(model)

    def use_recipe(self, name: str, recipe: Recipe) -> None:
        self._recipe = name, recipe
        self.choice.choose(RECIPE)

    def _show_fields(self) -> None:
        for name, form in self.families.items():
            form.visible = name == self.choice.value and len(form) > 0
        self._bead_form.visible = self.choice.value == BEADS

    def _entries(self) -> Iterator[tuple[str, Any]]:
        yield "Automatic", AUTO
        yield from ((family_title(name), name) for name in FAMILIES)
        yield "Beads or stars", BEADS
        if self._recipe:
            yield f"Recipe: {self._recipe[0]}", RECIPE
        for layer in () if self._estimating else self._viewer.layers:
            if isinstance(layer, Image) and not layer.rgb and not _is_other_result(layer):
                yield f"Layer: {layer.name}", layer


def _is_other_result(layer: Image) -> bool:
    return bool(facts_of(layer)) and not is_psf(layer)
