"""The fields of one PSF family, and the model that they state."""

from dataclasses import asdict
from typing import Any

from magicgui.widgets import CheckBox

from napari_surelet.errors import InputError
from napari_surelet.plugin.forms.fields import Form, Numbers
from napari_surelet.plugin.snapshot import LayerSnapshot
from napari_surelet.plugin.summary import family_title, product, sentence
from napari_surelet.psf.families import FAMILIES, Parameter
from napari_surelet.psf.model import arguments

PIXELS = "px"
# These hold a value for each spatial axis. The others may hold one for each channel.
PER_AXIS = ("fwhm", "pixel_size")
TITLES = {"na": "NA", "fwhm": "FWHM", "major": "Long FWHM", "minor": "Short FWHM"}
UNITS = {"degrees": "°"}
HELP = {
    "fwhm": "Full width at half maximum: one value, or one for each of (Z,) Y and X.",
    "major": "Full width at half maximum along the long axis.",
    "minor": "Full width at half maximum along the short axis.",
    "angle": "From the x axis to the long axis, turning towards y.",
    "beta": "The power of the profile. The lower it is, the more light is in the wings.",
}
PER_CHANNEL = " Give one value, or one for each channel with spaces between."


class FamilyForm(Form):
    """An empty field is read from the layer's file, estimated, or left at its default."""

    def __init__(self, name: str, estimating: bool) -> None:
        super().__init__()
        self._name, self._family = name, FAMILIES[name]
        parameters = self._family.parameters
        if estimating:
            # Widths are what is being asked for, and a family with no optics has nothing else.
            optics = any(it.name == "pixel_size" for it in parameters)
            parameters = tuple(it for it in parameters if optics and it.unit != PIXELS)
        self._parameters = {parameter.name: parameter for parameter in parameters}
        self.fields: dict[str, Any] = {}
        for parameter in parameters:
            title, text = _title(parameter.name), parameter.help or HELP.get(parameter.name, "")
            if isinstance(parameter.default, bool):
                ticked = parameter.default or estimating
                self.fields[parameter.name] = CheckBox(text=title, value=ticked, tooltip=text)
                self.add("", self.fields[parameter.name])
                continue
            text += "" if parameter.name in PER_AXIS else PER_CHANNEL
            self.fields[parameter.name] = Numbers(title, text)
            unit = f" ({UNITS.get(parameter.unit, parameter.unit)})" if parameter.unit else ""
            self.add(title + unit, self.fields[parameter.name])
        self.describe(None, "")

    def describe(self, source: LayerSnapshot | None, space: str) -> None:
        """Say in each empty field what applies to this image."""
        for name, parameter in self._parameters.items():
            if not isinstance(parameter.default, bool):
                self.fields[name].hint(self._hint(parameter, source, space))

    def psf(self, source: LayerSnapshot, space: str) -> Any:
        """The `psf` argument for an image: the family's name, a model, or one for each channel."""
        count = len(source.channel_places)
        psfs = [self._model(source, space, channel, count) for channel in range(count)]
        return psfs[0] if all(psf == psfs[0] for psf in psfs) else psfs

    def fill(self, model: Any) -> None:
        """Put a model of this family in the fields, and announce the change once."""
        self.blockSignals(True)
        for name, value in arguments(model).items():
            field, values = self.fields[name], value if isinstance(value, tuple) else (value,)
            if isinstance(value, bool):
                field.value = value
            elif value is None or value == self._parameters[name].default:
                field.value = ""
            else:
                values = values[:1] if len(set(values)) == 1 else values
                field.value = " ".join(f"{number:.4g}" for number in values)
        self.blockSignals(False)
        self.changed.emit()

    def _model(self, source: LayerSnapshot, space: str, channel: int, count: int) -> Any:
        given = self._typed(channel, count)
        if "na" in self._parameters and "fwhm" not in given:
            stated = asdict(source.channel_infos[channel])
            known = {k: v for k, v in stated.items() if k in self._parameters and v is not None}
            if given or not self._family.parametrization or {"na", "wavelength"} <= set(known):
                given = known | given
                self._require(given, ["na", "wavelength"])
        if not given and self._family.parametrization:
            return self._name
        self._require(given, [name for name, it in self._parameters.items() if it.required])
        if "wavelength" in given and "pixel_size" in self._parameters.keys() - given.keys():
            unit, sizes = self._parameters["pixel_size"].unit, source.calibration(space)
            if not sizes or sizes[1] != unit:
                raise InputError(
                    f'"{source.name}" does not state its pixel size in {unit}; fill in Pixel '
                    f"size, along {', '.join(sorted(space, reverse=True))}"
                )
        switches = {k: it.value for k, it in self.fields.items() if isinstance(it, CheckBox)}
        return self._family.model(**given, **({} if "fwhm" in given else switches))

    def _typed(self, channel: int, count: int) -> dict[str, Any]:
        given: dict[str, Any] = {}
        for name, field in self.fields.items():
            if isinstance(field, Numbers) and (values := field.numbers()):
                several = name in PER_AXIS and len(values) > 1
                given[name] = tuple(values) if several else field.for_channel(channel, count)
        return given

    def _require(self, given: dict[str, Any], names: list[str]) -> None:
        if lacking := [_title(name) for name in names if name not in given]:
            other = ", or empty every field to estimate it" if self._family.parametrization else ""
            raise InputError(
                f"the {family_title(self._name)} PSF needs {' and '.join(lacking)}; "
                f"fill {'them' if lacking[1:] else 'it'} in{other}"
            )

    def _hint(self, parameter: Parameter, source: LayerSnapshot | None, space: str) -> str:
        if source and parameter.name == "pixel_size":
            sizes = source.calibration("".join(sorted(space, reverse=True)))
            return f"{product(sizes[0])} (layer)" if sizes and sizes[1] == parameter.unit else ""
        if source and "na" in self._parameters:
            stated = [getattr(info, parameter.name, None) for info in source.channel_infos]
            if all(stated):
                stated = stated[:1] if len(set(stated)) == 1 else stated
                return f"{' '.join(f'{value:.4g}' for value in stated)} (file)"
        optical = "pixel_size" in self._parameters
        if self._family.parametrization and (parameter.unit == PIXELS or not optical):
            return "estimate"
        if parameter.default is None:
            return "needed" if parameter.required else "if known"
        return f"{parameter.default:g}"


def width_arguments(model: object) -> dict[str, Any]:
    """Those arguments of a model that are widths in pixels. Optics and arrays have none."""
    family = next((it for it in FAMILIES.values() if type(model) is it.model), None)
    names = [it.name for it in family.parameters if it.unit == PIXELS] if family else []
    return {name: value for name in names if (value := arguments(model)[name])}


def _title(name: str) -> str:
    return TITLES.get(name, sentence(name.replace("_", " ")))
