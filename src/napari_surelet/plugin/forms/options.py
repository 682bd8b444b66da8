"""Everything that is folded away. Only what differs from the core's defaults is stated."""

import inspect
from collections.abc import Iterable
from typing import Any

from magicgui.widgets import CheckBox
from napari.components import ViewerModel
from napari.layers import Labels, Layer, Shapes

from napari_surelet.errors import InputError
from napari_surelet.fit import QUALITIES
from napari_surelet.noise import Noise
from napari_surelet.pipeline import deconvolve
from napari_surelet.plugin.forms.fields import NOTHING, Choice, Form, Numbers, layer_entries
from napari_surelet.plugin.snapshot import LayerSnapshot
from napari_surelet.restore import METHODS
from napari_surelet.tiling import BOUNDARIES

DEFAULTS = {name: it.default for name, it in inspect.signature(deconvolve).parameters.items()}
IN_UNITS = " It is in the image's units: one value, or one for each channel."


class OptionsForm(Form):
    """For an estimate, the options that only shape a restoration are left out."""

    def __init__(self, viewer: ViewerModel, estimating: bool) -> None:
        super().__init__()
        self.region = Choice(
            layer_entries(viewer, "The whole image", _marks),
            "A Shapes or Labels layer over the part that is in focus. "
            "The whole image is restored all the same.",
        )
        self.ignore = Choice(
            layer_entries(viewer, "Nothing", _marks),
            "A Shapes or Labels layer over dust, trails or bad columns. They are filled in.",
        )
        self.sigma = Numbers(
            "Noise σ", "Standard deviation of the noise at the offset." + IN_UNITS, "estimate"
        )
        self.gain = Numbers("Gain", "Image units for each photon or electron.", "estimate")
        self.offset = Numbers("Offset", "The level where the noise is σ." + IN_UNITS, "estimate")
        self.saturation = Numbers(
            "Saturation",
            "The level, in the image's units, from which pixels are clipped.",
            "detect",
        )
        self.clipping = _switch(
            "Repair saturated pixels", True, "Treat pixels at the saturation level as missing data."
        )
        self.hot_pixels = _switch(
            "Repair hot pixels", True, "Find isolated hot and dead pixels, and fill them in."
        )
        self.by_plane = _switch(
            "Plane by plane", False, "Treat each Z plane by itself, with one 2-D PSF for all."
        )
        self.nonnegative = _switch(
            "No negative pixels", False, "Leave no pixel below zero. Each object keeps its flux."
        )
        self.method = _named("method", METHODS, "The restoration method.")
        self.quality = _named("quality", QUALITIES, "Best is more accurate and slower.")
        self.boundary = _named(
            "boundary", BOUNDARIES, "Auto infers the scene beyond the image's borders."
        )
        self.to_disk = _switch(
            "Write the result to disk", False, "Stream it to an OME-Zarr store, whatever its size."
        )
        rows: list[tuple[str, Any, bool]] = [
            ("Quality", self.quality, not estimating),
            ("Method", self.method, not estimating),
            ("Borders", self.boundary, not estimating),
            ("Estimate from", self.region, True),
            ("Ignore", self.ignore, True),
            ("Noise σ (ADU)", self.sigma, True),
            ("Gain (ADU/e⁻)", self.gain, True),
            ("Offset (ADU)", self.offset, True),
            ("Saturation (ADU)", self.saturation, True),
            ("", self.clipping, True),
            ("", self.hot_pixels, True),
            ("", self.by_plane, True),
            ("", self.nonnegative, not estimating),
            ("", self.to_disk, not estimating),
        ]
        self._offered = [field for _, field, offered in rows if offered]
        for title, field, offered in rows:
            if offered:
                self.add(title, field)

    def stated(self, source: LayerSnapshot, recipe: bool) -> dict[str, Any]:
        """The options for an image. A recipe settles all but the pixels to ignore."""
        if recipe:
            return {"mask": self.ignore.value} if self.ignore.value else {}
        names = ("quality", "method", "boundary", "region", "hot_pixels", "nonnegative")
        options = {name: getattr(self, name).value for name in names}
        options["mask"] = self.ignore.value
        options["by_plane"] = self.by_plane.value and source.sizes.get("Z", 1) > 1
        options["noise"] = self._noise(len(source.channel_places))
        level = self.saturation.for_channel(0, 1)
        options["saturation"] = (
            ("auto" if level is None else level) if self.clipping.value else None
        )
        return {k: it for k, it in options.items() if it not in (NOTHING, DEFAULTS.get(k, it))}

    def describe(self, source: LayerSnapshot | None, recipe: bool) -> None:
        """Offer only what applies to this image and this kind of PSF."""
        self.show_row(self.by_plane, bool(source and source.sizes.get("Z", 1) > 1))
        for field in self._offered:
            field.enabled = not recipe or field in (self.ignore, self.to_disk)
        self.saturation.enabled = self.clipping.value and not recipe
        mapped = source and source.variance is not None
        self.sigma.hint("variance map" if mapped else "estimate")
        for field in (self.gain, self.offset):
            field.hint("0" if self.sigma.value.strip() else "" if mapped else "estimate")

    def refresh(self) -> None:
        """Follow the layer list."""
        for box in (self.region, self.ignore):
            box.refresh()

    def _noise(self, count: int) -> Any:
        noises = []
        for channel in range(count):
            fields = (self.sigma, self.gain, self.offset)
            sigma, gain, offset = (field.for_channel(channel, count) for field in fields)
            if sigma is None:
                if (gain, offset) != (None, None):
                    raise InputError("Gain and Offset need Noise σ too; fill it in, or empty them")
                return "auto"
            noises.append(Noise(sigma, gain or 0, offset or 0))
        return noises[0] if len(set(noises)) == 1 else noises


def _marks(layer: Layer) -> bool:
    return isinstance(layer, Shapes | Labels)


def _switch(text: str, value: bool, tooltip: str) -> CheckBox:
    return CheckBox(text=text, value=value, tooltip=tooltip)


def _named(option: str, names: Iterable[str], tooltip: str) -> Choice:
    ordered = sorted(names, key=lambda name: name != DEFAULTS.get(option))
    return Choice(
        lambda: [(name.title().replace("Sure", "SURE"), name) for name in ordered], tooltip
    )
