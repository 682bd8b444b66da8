"""The fields that are folded away, made from the table of options."""

from collections.abc import Iterator
from typing import Any

from magicgui.widgets import CheckBox, LineEdit
from napari.components import ViewerModel
from napari.layers import Labels, Layer, Shapes

from napari_surelet.errors import Fault
from napari_surelet.noise import Noise
from napari_surelet.options import OPTIONS, Choice, Kind, Map, Numbers, Stage, Switch, options_of
from napari_surelet.plugin.layers.results import is_scene
from napari_surelet.plugin.snapshot import LayerSnapshot
from napari_surelet.plugin.widgets.forms import fields
from napari_surelet.plugin.widgets.forms.fields import NOTHING, ChoiceField, Form, NumbersField

# These have forms of their own, or come from the layer.
ELSEWHERE = ("psf", "axes", "pixel_size")
# These are offered only for a stack.
ALONG_Z = ("by_plane", "flicker", "bleaching", "device")
# The title, unit and help of each field of `Noise`.
NOISE = {
    "sigma": ("Noise σ", "ADU", "Standard deviation of the noise at the offset."),
    "gain": ("Gain", "ADU/e⁻", "Image units for each photon or electron."),
    "offset": ("Offset", "ADU", "The level where the noise is σ."),
}


class OptionsForm(Form):
    """Each field has its option's name. For an estimate, the later stages are left out."""

    def __init__(self, viewer: ViewerModel, estimating: bool) -> None:
        offered = options_of(Stage.ESTIMATING if estimating else Stage.ALL)
        self._offered = {name: it for name, it in offered.items() if name not in ELSEWHERE}
        super().__init__(field for name in self._offered for field in _fields(name, viewer))

    def stated(self, source: LayerSnapshot, recipe: bool) -> dict[str, Any]:
        """The options for an image that differ from their defaults, and that no recipe settles."""
        stated: dict[str, Any] = {}
        for name, option in self._offered.items():
            if not recipe or option.stage in Stage.APPLYING:
                value = self._value(name, option.kind, source)
                # A recipe has its own value, which the default may have to overrule.
                usual = value == option.default and not (recipe and name == "denoise")
                if value != NOTHING and not usual:
                    stated[name] = value
        return stated

    def describe(self, source: LayerSnapshot | None, recipe: bool) -> None:
        """Offer only what applies to this image and this kind of PSF."""
        for name in self._offered.keys() & ALONG_Z:
            self[name].visible = bool(source and source.sizes.get("Z", 1) > 1)
        for field in self:
            stage = OPTIONS["noise" if field.name in NOISE else field.name].stage
            field.enabled = not recipe or stage in Stage.APPLYING
        mapped = self.variance.value or (source and source.variance is not None)
        self.sigma.hint("variance map" if mapped else "estimate")
        for field in (self.gain, self.offset):
            field.hint("0" if self.sigma.value.strip() else "" if mapped else "estimate")

    def _value(self, name: str, kind: Kind, source: LayerSnapshot) -> Any:
        if name == "noise":
            return self._noise(len(source.channel_places))
        if name in ALONG_Z and source.sizes.get("Z", 1) == 1:
            return OPTIONS[name].default
        field = self[name]
        value = field.value.strip() if isinstance(field, LineEdit) else field.value
        return kind.typed(value, field.numbers) if value and isinstance(kind, Numbers) else value

    def _noise(self, count: int) -> Any:
        noises = []
        for channel in range(count):
            sigma, gain, offset = (self[name].for_channel(channel, count) for name in NOISE)
            if sigma is None:
                if (gain, offset) != (None, None):
                    raise Fault.CONFLICT(
                        "Gain and Offset need Noise σ too; fill it in, or empty them"
                    )
                return "auto"
            noises.append(Noise(sigma, gain or 0, offset or 0))
        return noises[0] if len(set(noises)) == 1 else noises


def _fields(name: str, viewer: ViewerModel) -> Iterator[Any]:
    option = OPTIONS[name]
    common: dict[str, Any] = {"name": name, "tooltip": option.help}
    match option.kind:
        case _ if name == "noise":
            for key, (title, unit, text) in NOISE.items():
                yield NumbersField(title, unit, name=key, tooltip=text + fields.PER_CHANNEL)
        case Switch():
            yield CheckBox(text=option.title, value=option.default, **common)
        case Choice(names):
            ordered = sorted(names(), key=lambda each: each != option.default)
            titles = (each.title().replace("Sure", "SURE") for each in ordered)
            entries = [(title, option.kind.check(name, title)) for title in titles]
            yield ChoiceField(entries.copy, label=option.title, **common)
        case Map(marks):
            layers = fields.layer_entries(viewer, "No layer", _is_marks if marks else is_scene)
            common["tooltip"] += " Choose a Shapes or Labels layer." if marks else ""
            yield ChoiceField(layers, label=option.title, **common)
        case _:
            field = NumbersField(option.title, option.unit, **common)
            field.hint(str(option.default or "auto"))
            yield field


def _is_marks(layer: Layer) -> bool:
    return isinstance(layer, Shapes | Labels)
