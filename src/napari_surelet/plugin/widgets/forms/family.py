"""The fields of one PSF family, and the model that they state."""

from collections.abc import Sequence
from dataclasses import asdict
from typing import Any

from magicgui.widgets import CheckBox

from napari_surelet.inputs.optics import psf_from_fields
from napari_surelet.metadata.axes import in_zyx_order
from napari_surelet.metadata.units import sizes_text
from napari_surelet.plugin.snapshot import LayerSnapshot
from napari_surelet.plugin.widgets.forms.fields import PER_CHANNEL, Form, NumbersField
from napari_surelet.plugin.wording import sentence
from napari_surelet.psf.families import FAMILIES
from napari_surelet.psf.parametric import Parameter, arguments

PIXELS = "px"
# These hold a value for each spatial axis. The others may hold one for each channel.
PER_AXIS = ("fwhm", "pixel_size")


class FamilyForm(Form):
    """An empty field is read from the layer's file, estimated, or left at its default."""

    def __init__(self, name: str, estimating: bool) -> None:
        self._name, self._family = name, FAMILIES[name]
        self._parameters = known = self._family.parameters
        if estimating:
            # The estimate finds the widths and the shape, so only optics are left to state.
            optics = known if "pixel_size" in known else {}
            self._parameters = {key: it for key, it in optics.items() if it.unit != PIXELS}
        super().__init__(_field(it, estimating) for it in self._parameters.values())
        self.describe(None, "")

    def describe(self, source: LayerSnapshot | None, space: str) -> None:
        """Say in each empty field what applies to this image."""
        for name, parameter in self._parameters.items():
            if not isinstance(parameter.default, bool):
                self[name].hint(self._hint(parameter, source, space))

    def psf(self, source: LayerSnapshot, space: str) -> Any:
        """The `psf` argument for an image: the family's name, a model, or one for each channel."""
        count = len(source.channel_places)
        psfs = [self._model(source, space, channel, count) for channel in range(count)]
        return psfs[0] if all(psf == psfs[0] for psf in psfs) else psfs

    def fill(self, model: Any) -> None:
        """Put a model of this family in the fields, and announce the change once."""
        with self.changed.blocked():
            for name, value in arguments(model).items():
                values = value if isinstance(value, tuple) else (value,)
                if isinstance(value, bool):
                    self[name].value = value
                elif value is None or value == self._parameters[name].default:
                    self[name].value = ""
                else:
                    self[name].value = _text(values)
        self.changed.emit(self)

    def _model(self, source: LayerSnapshot, space: str, channel: int, count: int) -> Any:
        given: dict[str, Any] = {}
        for field in self:
            if isinstance(field, NumbersField) and (values := field.numbers()):
                several = field.name in PER_AXIS and len(values) > 1
                given[field.name] = tuple(values) if several else field.for_channel(channel, count)
        optics = asdict(source.channel_infos[channel])
        switches = {it.name: it.value for it in self if isinstance(it, CheckBox)}
        refine = switches.pop("refine", False)
        given |= {name: on for name, on in switches.items() if on != self._parameters[name].default}
        return psf_from_fields(self._name, given, optics, source.unit(space), refine)[0]

    def _hint(self, parameter: Parameter, source: LayerSnapshot | None, space: str) -> str:
        if source and parameter.name == "pixel_size":
            sizes = source.calibration(in_zyx_order(space))
            return f"{sizes_text(sizes[0])} (layer)" if sizes and sizes[1] == parameter.unit else ""
        if source and self._family.is_microscope:
            stated = [getattr(info, parameter.name, None) for info in source.channel_infos]
            if all(stated):
                return f"{_text(stated)} (file)"
        optical = "pixel_size" in self._parameters
        if parameter.unit == PIXELS or not optical:
            return "estimate"
        if parameter.default is None:
            return "needed" if parameter.required else "if known"
        return f"{parameter.default:g}"


def _field(parameter: Parameter, estimating: bool) -> Any:
    name, title, text = parameter.name, sentence(parameter.title), parameter.help
    if isinstance(parameter.default, bool):
        return CheckBox(name=name, text=title, value=parameter.default or estimating, tooltip=text)
    tooltip = text if name in PER_AXIS else text + PER_CHANNEL
    return NumbersField(title, parameter.unit, name=name, tooltip=tooltip)


def _text(values: Sequence[Any]) -> str:
    return " ".join(f"{value:.4g}" for value in (values[:1] if len(set(values)) == 1 else values))
