"""The adaptive method on a stack."""

import math
from dataclasses import dataclass, replace
from typing import Annotated, Any, ClassVar, Self

import numpy as np
from annotated_types import Interval, Len

from napari_surelet.errors import Message
from napari_surelet.imaging.blur import Blur
from napari_surelet.imaging.borders import Padding
from napari_surelet.imaging.stack import gaps
from napari_surelet.imaging.varying import principal_modes
from napari_surelet.metadata.units import sizes_text
from napari_surelet.networks.weights import successor
from napari_surelet.numerics import devices
from napari_surelet.numerics.arrays import Margins, Pixels, Shape, fitting_shape, shifted_region
from napari_surelet.numerics.devices import CPU, Device
from napari_surelet.numerics.voxelwise import Slab, voxelwise
from napari_surelet.restore.bins import finest_steps
from napari_surelet.restore.method import Description, FitContext, MethodFit, Restoration, Traits
from napari_surelet.restore.model import ImageModel
from napari_surelet.restore.papers.method import SURE
from napari_surelet.restore.stack.binning import StackBinning
from napari_surelet.restore.stack.finish import apply_network
from napari_surelet.restore.stack.floor import Floor, floor_of
from napari_surelet.restore.stack.iterations import Iterate, Iterations
from napari_surelet.restore.stack.stopping import USUAL, best_stop, most_detail
from napari_surelet.restore.stack.update import LEAST_LIGHT
from napari_surelet.restore.sure import risk_strength
from napari_surelet.restore.tile import NormalizedTile

NETWORK = "stack-2"
# The most iterations at the best quality. Bright stacks gain up to a dB from them.
BEST_ITERATIONS = 81
# The voxels on which their number is chosen, and the fewest widths of the PSF along each axis.
# They need the whole gap: with half of it, the haze of a nucleus cannot be explained.
FIT_VOXELS, FIT_WIDTHS = 75_000, 10
# The halo in widths of the PSF, and the least one: in widths of a varying PSF where it is softest,
# and in voxels under out-of-focus light.
HALO, LEAST_HALO, HAZY_HALO = 5.0, 4.5, 32
# Bytes for each voxel of a tile, and more for each component of a varying PSF. Under a PSF that is
# wide enough for bins, the return of the residual takes the most. See `benchmarks/scale.py`.
BYTES, COMPONENT_BYTES, WIDE_BYTES = 125, 6, 160

REFERENCES = (
    "M. Bertero and P. Boccacci, “A simple method for the reduction of boundary effects in the "
    "Richardson-Lucy approach to image deconvolution”, Astronomy & Astrophysics, 2005. "
    "doi:10.1051/0004-6361:20052717",
    "M. Guo and others, “Rapid image deconvolution and multiview fusion for optical microscopy”, "
    "Nature Biotechnology, 2020. doi:10.1038/s41587-020-0560-x",
    "P. Perona and J. Malik, “Scale-space and edge detection using anisotropic diffusion”, IEEE "
    "Transactions on Pattern Analysis and Machine Intelligence, 1990. doi:10.1109/34.56205",
)


@dataclass(frozen=True, kw_only=True)
class StackParameters:
    """The iterations, and the network that finishes them."""

    iterations: Annotated[int, Interval(ge=1, le=10_000)]
    network: str
    share: Annotated[float, Interval(ge=0, le=1)] = 1.0
    """Of the network's change."""
    floor: Annotated[float, Interval(gt=-1e20, le=0)]
    """The level of no light, in working units."""
    exposure: Annotated[float, Interval(ge=1, le=1e6)] = 1.0
    """The light of a point in the kernel's planes, over that in the stack's."""
    steps: Annotated[tuple[Annotated[int, Interval(ge=1, le=1000)], ...], Len(3, 3)] = (1, 1, 1)
    """The sides of the bins."""

    def __post_init__(self) -> None:
        object.__setattr__(self, "network", successor(self.network, NETWORK))


class AdaptiveStack:
    """Richardson-Lucy iterations that SURE stops, and local weights of their elements."""

    Parameters: ClassVar[type[Any]] = StackParameters
    TRAITS: ClassVar = Traits(
        resolution=0.5,
        varies=True,
        limit_gain_if_sparse=False,
        deep_kernel=True,
        ghosts=True,
        threaded=True,
    )

    def __init__(self, model: ImageModel, parameters: StackParameters) -> None:
        self.parameters, blur = parameters, model.blur
        self.bins = bins = StackBinning(parameters.steps, model.noise.spectrum)
        self.model, self.finest, self.voxel_gaps = bins.model(model), bins.resolution, gaps(blur)
        self.components = len(principal_modes(self.model.blur).kernels) - 1
        self.gap = max(self.voxel_gaps[1:])
        reaches = np.maximum(np.multiply(HALO, blur.psf.fwhm), np.multiply(LEAST_HALO, blur.widest))
        self.halo = tuple(max(math.ceil(reach), HAZY_HALO * blur.hazy) for reach in reaches)
        iterating = BYTES + COMPONENT_BYTES * self.components
        self.bytes_per_pixel = WIDE_BYTES if bins.pixels > 1 else iterating

    @classmethod
    def build(cls, model: ImageModel, parameters: StackParameters) -> Self:
        return cls(model, parameters)

    def restore(self, tile: NormalizedTile) -> Restoration:
        window, bins = self._window(tile, self.halo)
        floor = Floor.under(bins, self.model.blur, self._floor)

        def iterated(device: Device) -> Iterate:
            state = Iterations(bins, self.model, floor, device)
            state.advance_to(self.parameters.iterations)
            self._finish(state)
            return state.iterate()

        return self._restoration(tile, window, devices.current().run(iterated))

    @classmethod
    def fit(cls, context: FitContext) -> MethodFit:
        model, periodic = context.model, context.options["boundary"] == "periodic"
        # A period need not be a whole number of bins.
        steps = (1, 1, 1) if periodic else finest_steps(model)
        tiles, exposure = (
            context.tiles((0, 0, 0), False, steps),
            _exposure(model.blur, context.depth),
        )
        floor = floor_of((tile.pixels for tile in tiles), model, context.zero)
        unfitted = StackParameters(
            iterations=1, network=NETWORK, floor=floor, exposure=exposure, steps=steps
        )
        method, tile = cls(model, unfitted), _richest_part(tiles[0], model.blur, steps)
        window, bins = method._window(tile, (0, 0, 0))
        stop = best_stop(
            bins,
            method.model,
            method._floor,
            method._finish,
            risk_strength(method.model, context.most_amplification),
            BEST_ITERATIONS if context.best else USUAL,
        )
        count = stop.finished.count
        note = Message(f"Best quality took {count} iterations.", "best-quality")
        return MethodFit(
            replace(unfitted, iterations=count, share=stop.share),
            stop.errors.scaled(1 / (exposure * method.bins.factor)),
            (note,) if context.best else (),
            method._restoration(tile, window, stop.finished.iterate()),
        )

    def describe(self) -> Description:
        fitted = self.parameters
        steps = [
            "Each voxel's step allowed for the share of its light that the stack recorded (Bertero "
            "and Boccacci 2005).",
            "The detail of each misfit was amplified before it was projected back (after Guo and "
            "others 2020).",
            "Each iteration included a step of diffusion that spares edges and spots (Perona and "
            "Malik 1990).",
            f"{SURE}, evaluated on the image itself, chose the number of iterations.",
            f"A small trained neural network ({fitted.network}), which has seen only scenes, PSFs "
            "and noise that were simulated by code, then gave local weights to the last iterates "
            f"and to their smoothings, and {fitted.share:.0%} of its change was kept.",
        ]
        if count := self.components:
            text = f"The varying blur was the mean PSF and {count} principal component(s) of the"
            steps.insert(0, f"{text} local ones, each with a smooth map of weights.")
        if self.bins.pixels > 1:
            steps.append(f"The restoration ran on bins of {sizes_text(self.bins.steps)} voxels.")
        summary = f"{fitted.iterations} accelerated Richardson-Lucy iterations"
        return Description(summary, steps, REFERENCES)

    @property
    def _floor(self) -> float:
        return self.parameters.floor * self.bins.factor

    def _window(self, tile: NormalizedTile, halo: Shape) -> tuple[Padding, NormalizedTile]:
        """Where the core and a halo lie, and their bins."""
        window = tile.trimmed(halo, self.voxel_gaps)
        return window.padding, self.bins.binned(window, gaps(self.model.blur))

    def _finish(self, state: Iterations) -> None:
        apply_network(state, self.model.blur, self.parameters.network, self.parameters.share)
        state.refit_outside()

    def _restoration(self, tile: NormalizedTile, window: Padding, last: Iterate) -> Restoration:
        exposure, bins, floor, layout = self.parameters.exposure, self.bins, last.floor, last.layout
        light = last.light / np.float32(exposure)

        def widened(margins: Margins, lit: bool = True) -> Pixels:
            sides = zip(window.core, margins, strict=True)
            lines = [np.arange(part.start - a, part.stop + b) for part, (a, b) in sides]
            scene = CPU.take(floor, layout.nearest(own := bins.around(lines, window)))
            if lit:
                scene += CPU.take(light, layout.places(own))
            return bins.spread(scene, lines, window)

        predicted, core = bins.interpolated(floor + last.predicted, window), ((0, 0),) * 3
        scene, hazy = widened(core), self.model.blur.hazy
        least = _least_left(scene, widened(core, lit=False), predicted, exposure) if hazy else None
        return Restoration(tile, scene, predicted, exposure, least, widened)


@voxelwise
def _least_left(scene: Pixels, floor: Pixels, predicted: Pixels, exposure: float) -> Slab:
    """A voxel can lose only as much of its light as it has a share in the light seen there.

    The rest of the residual is the error of a brighter body, and would dig a moat.
    """
    own = scene - floor
    return scene - own**2 / (np.maximum((predicted - floor) / exposure, own) + LEAST_LIGHT)


def _richest_part(tile: NormalizedTile, blur: Blur, steps: Shape) -> NormalizedTile:
    """The tile with the core that the stop is chosen on. Sharp detail takes the most iterations."""
    least = np.ceil(np.multiply(FIT_WIDTHS, blur.psf.fwhm)).astype(int)
    sides = fitting_shape(tile.core.shape, FIT_VOXELS * math.prod(steps))
    box = most_detail(tile.core, tuple(np.maximum(sides, least)))
    return tile.with_core(shifted_region(box, [part.start for part in tile.padding.core]))


def _exposure(blur: Blur, depth: int) -> float:
    """Every plane of a widefield PSF holds the same light, so its sum depends on where it is cut.

    A point in the middle of the stack is given the light that the stack recorded of it.
    """
    planes = blur.psf.kernel().sum(axis=(1, 2))
    inside = np.clip((depth + 1) / 2 - abs(np.arange(len(planes)) - len(planes) // 2), 0, 1)
    return max(float(planes.sum() / (planes @ inside)), 1.0) if blur.hazy else 1.0
