"""From a call that names layers to the core's fit. Only `LayerRequest.place` touches a layer."""

import warnings
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, Self

import numpy as np
from napari.layers import Image

import napari_surelet as sl
from napari_surelet.errors import Fault, Message, ReliabilityWarning, invalid
from napari_surelet.imaging.blur import Blur
from napari_surelet.inputs.stated import own_psf
from napari_surelet.io.writing.restored import COMPANIONS, restored_header
from napari_surelet.numerics.arrays import Region
from napari_surelet.numerics.progress import Progress, cancellable
from napari_surelet.options import OPTIONS, SHOWING, Options, Stage, options_of
from napari_surelet.plugin.layers.contrast import SAME, Stretch, stretch_between
from napari_surelet.plugin.layers.marks import Marks, snapshot
from napari_surelet.plugin.layers.results import NewLayer, beads_layer
from napari_surelet.plugin.layers.supplied_psf import BEADS, BeadField, LayerPSF
from napari_surelet.plugin.snapshot import LayerSnapshot
from napari_surelet.recipe.channel import recipe_of
from napari_surelet.recipe.recipe import shown_as

BEADS_STAGE = "Averaging the beads"


@dataclass(frozen=True, eq=False)
class LayerCall:
    """The arguments of `deconvolve_layer` or `estimate_layer_psf`, as a form states them."""

    layer: Image
    psf: Any = "auto"
    options: dict[str, Any] = field(default_factory=dict)


@dataclass(frozen=True, eq=False)
class LayerFit:
    """What the core found for a request."""

    source: LayerSnapshot
    result: Any
    """A `Result`, lazy or not, or a `PSFEstimate`."""
    doubts: tuple[Message, ...]
    """Reasons for doubt that come from the layers, such as an unreliable PSF layer."""
    beads: list[NewLayer]
    stated: str = ""
    """Where the PSF came from, if from the layer's file."""

    @property
    def doubted(self) -> Any:
        """The result with those doubts in each channel."""
        channels = (
            replace(it, reliable=it.reliable and not self.doubts, notes=it.notes + self.doubts)
            for it in self.result.channels
        )
        return replace(self.result, channels=tuple(channels))

    @property
    def factor(self) -> float:
        """What takes the values of a map in Jy/beam to its new beam. It is 1 for other images."""
        image = self.source.image
        return restored_header(image, self.result.recipe)[1] if image.beam else 1.0

    def stretch(self, restored: Any, box: Region = ()) -> Stretch:
        """For the restoration of a box. Only an image that has lost its haze needs one."""
        stack = any(Blur(it.psf).hazy for it in self.result.channels if len(self.space) == 3)
        if not stack and self.result.haze is None:
            return SAME
        return stretch_between(
            self.source.data[box] if box else self.source.data, restored, self.source.axes
        )

    def at(self, showing: Options) -> Self:
        """The same fit with these of the options in `SHOWING`. For others it keeps its own."""
        checked = {name: OPTIONS[name].kind.check(name, showing.get(name)) for name in SHOWING}
        return replace(self, result=shown_as(self.result, checked))

    @property
    def space(self) -> str:
        """The axes of each PSF."""
        return str(getattr(self.result, "recipe", self.result).space)


@dataclass(frozen=True, eq=False)
class LayerRequest:
    """A call with snapshots in place of its layers, which any thread may work on."""

    source: LayerSnapshot
    space: str
    """The axes that are restored together, in the image's order."""
    psf: Any
    options: dict[str, Any]

    @classmethod
    def place(cls, call: LayerCall) -> Self:
        """Read the layers of a call, on the GUI thread."""
        options, psf = dict(call.options), call.psf
        source = LayerSnapshot.from_layer(call.layer, options.pop("axes", None))
        if options.pop("lazy", False):
            raise invalid("lazy", True, 'store="result.ome.zarr" in its place, to stream a layer')
        if isinstance(psf, sl.Recipe):
            if surplus := sorted(options.keys() - options_of(Stage.APPLYING)):
                raise Fault.CONFLICT(f"a recipe settles {surplus[0]}; leave it out, or pass a PSF")
            space = source.space(by_plane="Z" not in psf.space)
        else:
            space = source.space(bool(options.get("by_plane")))
        if isinstance(psf, Image):
            psf = LayerPSF.from_layer(psf, source, space)
        elif isinstance(psf, str) and psf == BEADS:
            beads, points = options.pop("beads", call.layer), options.pop("points", None)
            psf = BeadField.from_layers(beads, points, source, space)
        elif "beads" in options or "points" in options:
            raise Fault.CONFLICT(
                f'beads and points choose the sources of psf="{BEADS}"; pass that too'
            )
        options = {key: snapshot(value, call.layer) for key, value in options.items()}
        return cls(source, space, psf, options)

    @property
    def companions(self) -> list[str]:
        """The attributes of the result that will hold further images."""
        settled = recipe_of(self.psf.channels[0]).options if isinstance(self.psf, sl.Recipe) else {}
        options = {**self.options, **settled}
        return [name for name, option in COMPANIONS.items() if options.get(option)]

    def fit(self, progress: Progress, restoring: bool = True) -> LayerFit:
        """Estimate and fit. The result is lazy, and only an estimate unless `restoring`."""
        source, psf, options = self.source, self.psf, dict(self.options)
        if isinstance(mask := options.get("mask"), Marks):
            options["mask"] = mask.mask(source)
        if isinstance(region := options.get("region"), Marks):
            options["region"] = region.region(source)
        fitted = LayerFit(source, None, (), [])
        if isinstance(psf, LayerPSF):
            fitted, psf = replace(fitted, doubts=psf.doubts), psf.load()
        elif isinstance(psf, BeadField):
            psf, beads = _from_beads(psf, progress)
            fitted = replace(fitted, beads=[beads])
        # Callers give the notes in full. A filter is the only way that is safe across threads.
        warnings.filterwarnings("ignore", category=ReliabilityWarning, module=__name__)
        options["progress"] = progress
        if isinstance(psf, sl.Recipe):
            return replace(fitted, result=psf.apply(source.image, lazy=True, **options))
        if isinstance(psf, str) and not restoring:
            return replace(fitted, result=sl.estimate_psf(source.image, psf, **options))
        if own := own_psf(source.image, psf, bool(options.get("by_plane"))):
            fitted = replace(fitted, stated=own[1])
        return replace(fitted, result=sl.deconvolve(source.image, psf, lazy=True, **options))


def _from_beads(beads: BeadField, progress: Progress) -> tuple[Any, NewLayer]:
    channels, psfs, used = beads.source.channel_places, [], []
    for number, channel in enumerate(channels):
        with cancellable(partial(progress, BEADS_STAGE, number, len(channels))):
            psf, positions = beads.measure(channel)
        psfs.append(psf)
        used.append(positions)
    layer = beads_layer(beads.source, np.concatenate(used), psfs[0].fwhm[-1])
    return psfs if len(psfs) > 1 else psfs[0], layer
