"""A PSF that the user supplies as a layer: one that holds the PSF, or one that shows beads."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from napari.layers import Image, Points

from napari_surelet.beads import psf_from_beads
from napari_surelet.errors import Fault, Message, invalid
from napari_surelet.inputs.models import check_suits, plane_or_stack
from napari_surelet.io.image import are_opposed
from napari_surelet.metadata.axes import in_zyx_order
from napari_surelet.numerics.arrays import Floats, Shape
from napari_surelet.plugin.layers.geometry import between, guess_axes, moved
from napari_surelet.plugin.layers.psfs import KERNEL_KEY, VARYING_KEY, whole_data
from napari_surelet.plugin.layers.results import facts_of, is_psf
from napari_surelet.plugin.snapshot import FILE_KEY, LayerSnapshot, calibration, full_resolution
from napari_surelet.psf.beads import Beads
from napari_surelet.psf.measured import SAME_SIZE, Measured
from napari_surelet.psf.model import check_kernel_size
from napari_surelet.psf.varying import VaryingPSF

BEADS = "beads"


@dataclass(frozen=True, eq=False)
class LayerPSF:
    """A snapshot of a PSF layer, with the doubts that come with it."""

    data: Any
    kept: list[int]
    """The layer's spatial axes, in ZYX order. Another may run over the image's channels."""
    pixel_size: tuple[float, ...] | None
    clean: bool
    """Whether the plugin made the layer, which then has no background to remove."""
    doubts: tuple[Message, ...]
    varying: VaryingPSF | None = None
    """The PSF whose centre the layer shows, if the image has the same pixels."""

    @classmethod
    def from_layer(cls, layer: Image, source: LayerSnapshot, space: str) -> Self:
        """Read `layer` as the PSF of `source` along `space`, without loading a lazy one."""
        if layer.rgb:
            raise Fault.MISMATCH(
                f'the PSF layer "{layer.name}" is RGB; choose a single-channel layer'
            )
        data = whole_data(full_resolution(layer), layer.metadata)
        if layer.name == source.name and data is source.data:
            raise Fault.CONFLICT(
                f'"{layer.name}" is both the image and its PSF; choose another PSF'
            )
        check_kernel_size(tuple(data.shape))
        kept = _spatial_axes(layer, data.shape, source, space)
        sizes = calibration([layer.scale[k] for k in kept], [layer.units[k] for k in kept])
        check_suits((1, 1), (sizes and sizes[1], source.unit(space)))
        reliable = facts_of(layer).get("reliable", True)
        doubt = Message(f'"{layer.name}" is itself an unreliable estimate.', "doubtful-psf")
        doubts = () if reliable else (doubt,)
        varying, axes = layer.metadata.get(VARYING_KEY, (None, ""))
        wanted = source.calibration(in_zyx_order(space))
        resampled = sizes and wanted and not np.allclose(sizes[0], wanted[0], SAME_SIZE, 0)
        edited = layer.data is not layer.metadata.get(KERNEL_KEY, [None])[0]
        if edited or resampled or axes != in_zyx_order(space):
            varying = None
        if are_opposed(source.file, layer.metadata.get(FILE_KEY)):
            data, varying = data[..., ::-1, :], None
        return cls(data, kept, sizes[0] if sizes else None, is_psf(layer), doubts, varying)

    def load(self) -> Measured | list[Measured] | VaryingPSF:
        if self.varying:
            return self.varying
        values = np.moveaxis(np.asarray(self.data), self.kept, range(len(self.kept)))
        channels = np.moveaxis(values.reshape(*values.shape[: len(self.kept)], -1), -1, 0)
        background = 0 if self.clean else None
        psfs = [Measured(each, self.pixel_size, background=background) for each in channels]
        return psfs if len(psfs) > 1 else psfs[0]


def _spatial_axes(layer: Image, shape: Shape, source: LayerSnapshot, space: str) -> list[int]:
    """The axes of a PSF layer that stand for `space`, in ZYX order."""
    # Axes of length one only place the layer beside a channel or a time point.
    surplus = [axis for axis, length in enumerate(shape) if length == 1]
    surplus = surplus[: max(0, len(shape) - len(space))]
    kept = [axis for axis in range(len(shape)) if axis not in surplus]
    if len(kept) == len(space) + 1 and 1 < shape[kept[0]] == len(source.channel_places):
        del kept[0]
    if len(kept) != len(space):
        advice = "restore plane by plane" if len(kept) == 2 < len(space) else "check the axes"
        raise Fault.MISMATCH(
            f'the PSF layer "{layer.name}" is {len(kept)}-D but "{source.name}" is restored '
            f"in {len(space)}-D; choose another PSF, or {advice}"
        )
    labelled = [(guess_axes(layer) or " " * len(shape))[axis] for axis in kept]
    letters = labelled if set(labelled) == set(space) else list(space)
    return [kept[letters.index(letter)] for letter in in_zyx_order(letters)]


@dataclass(frozen=True, eq=False)
class BeadField:
    """A snapshot of an image of beads or stars, and of the points that choose among them."""

    source: LayerSnapshot
    space: str
    """In ZYX order."""
    points: Floats | None
    """In the last axes of the layer."""

    @classmethod
    def from_layers(
        cls, layer: Image, points: Points | None, image: LayerSnapshot, space: str
    ) -> Self:
        """Read the beads in `layer` for the PSF of `image` along `space`."""
        if not isinstance(layer, Image):
            raise invalid("beads", layer, "a napari Image layer")
        axes = guess_axes(layer) or (space if layer.ndim == len(space) else image.axes)
        source = image if layer.name == image.name else LayerSnapshot.from_layer(layer, axes)
        if not set(space) <= set(source.axes):
            raise Fault.MISMATCH(
                f'"{layer.name}" lacks some of the axes {space}; choose other beads'
            )
        counts = len(source.channel_places), len(image.channel_places)
        check_suits(counts, (source.unit(space), image.unit(space)))
        places = None
        if points is not None:
            if not isinstance(points, Points) or not len(points.data):
                raise Fault.NO_SOURCES(
                    "there are no points; put one on each bead, or choose no Points"
                )
            places = moved(points.data, between(points, layer))
            if not set(space) <= set(source.axes[: layer.ndim][-places.shape[1] :]):
                raise Fault.MISMATCH(
                    f'"{points.name}" lacks some of the axes {space}; mark them anew'
                )
        return cls(source, in_zyx_order(space), places)

    def measure(self, channel: dict[str, int]) -> tuple[Beads, Floats]:
        """One channel's PSF, and the beads that made it in the layer's coordinates."""
        source, axes = self.source, self.source.axes[: len(self.source.placement["scale"])]
        place = {"Z": source.sizes.get("Z", 1) // 2}
        positions = None
        if self.points is not None:
            columns = dict(zip(axes[::-1], self.points.T[::-1], strict=False))
            positions = np.array([columns[letter] for letter in self.space]).T
            for letter, column in columns.items():
                place[letter] = int(np.clip(round(column[0]), 0, source.sizes[letter] - 1))
        place |= channel
        pixels = plane_or_stack(source.data, source.axes, self.space, place)
        sizes = source.calibration(self.space)
        psf = psf_from_beads(pixels, positions, pixel_size=sizes[0] if sizes else None)
        used = np.tile([float(place.get(letter, 0)) for letter in axes], (len(psf.positions), 1))
        used[:, [axes.index(letter) for letter in self.space]] = psf.positions
        return psf, used
