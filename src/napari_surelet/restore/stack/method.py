"""The adaptive method on a stack."""

import math
from dataclasses import dataclass, replace
from typing import Annotated, Any, ClassVar, Self

import numpy as np
from annotated_types import Interval, MultipleOf

from napari_surelet.errors import Message
from napari_surelet.imaging.blur import Blur
from napari_surelet.imaging.stack import gaps
from napari_surelet.imaging.varying import principal_modes
from napari_surelet.networks.weights import successor
from napari_surelet.numerics.arrays import Margins, Pixels, fitting_shape, shifted_region
from napari_surelet.restore.method import Description, FitContext, MethodFit, Restoration, Traits
from napari_surelet.restore.model import ImageModel
from napari_surelet.restore.papers.method import SURE
from napari_surelet.restore.stack.finish import apply_network
from napari_surelet.restore.stack.floor import floor_of
from napari_surelet.restore.stack.iterations import ROUND, Iterations
from napari_surelet.restore.stack.stopping import USUAL, best_stop, most_detail
from napari_surelet.restore.sure import risk_strength
from napari_surelet.restore.tile import NormalizedTile

NETWORK = "stack-1"
# The most iterations at the best quality. Bright stacks gain up to 2 dB from them.
BEST_ITERATIONS = 150
# The voxels on which their number is chosen, and the fewest widths of the PSF along each axis.
FIT_VOXELS, FIT_WIDTHS = 75_000, 10
# The halo in widths of the PSF, and the least one: in widths of a varying PSF where it is softest,
# and in voxels under out-of-focus light.
HALO, LEAST_HALO, HAZY_HALO = 5.0, 4.5, 32
# Bytes for each voxel of a padded tile, the same under haze, and for each component of a varying
# PSF. See `benchmarks/scale.py`.
BYTES, HAZY_BYTES, COMPONENT_BYTES = 105, 130, 6

REFERENCES = (
    "M. Bertero and P. Boccacci, “A simple method for the reduction of boundary effects in the "
    "Richardson-Lucy approach to image deconvolution”, Astronomy & Astrophysics, 2005. "
    "doi:10.1051/0004-6361:20052717",
    "P. Perona and J. Malik, “Scale-space and edge detection using anisotropic diffusion”, IEEE "
    "Transactions on Pattern Analysis and Machine Intelligence, 1990. doi:10.1109/34.56205",
)


@dataclass(frozen=True, kw_only=True)
class StackParameters:
    """The iterations, and the network that finishes them."""

    iterations: Annotated[int, Interval(ge=ROUND, le=10_000), MultipleOf(ROUND)]
    network: str
    share: Annotated[float, Interval(ge=0, le=1)] = 1.0
    """Of the network's change."""
    floor: Annotated[float, Interval(gt=-1e20, le=0)]
    """The level of no light, in working units."""
    exposure: Annotated[float, Interval(ge=1, le=1e6)] = 1.0
    """The light of a point in the kernel's planes, over that in the stack's."""

    def __post_init__(self) -> None:
        object.__setattr__(self, "network", successor(self.network, NETWORK))


class AdaptiveStack:
    """Richardson-Lucy iterations that SURE stops, and local weights of their elements."""

    Parameters: ClassVar[type[Any]] = StackParameters
    TRAITS: ClassVar = Traits(
        resolution=0.5, varies=True, limit_gain_if_sparse=False, deep_kernel=True
    )
    finest = (0.0, 0.0, 0.0)

    def __init__(self, model: ImageModel, parameters: StackParameters) -> None:
        self.model, self.parameters, blur = model, parameters, model.blur
        self.components = len(principal_modes(blur).kernels) - 1
        self.gap = max(gaps(blur)[1:])
        reaches = np.maximum(np.multiply(HALO, blur.psf.fwhm), np.multiply(LEAST_HALO, blur.widest))
        least, self.bytes_per_pixel = (HAZY_HALO, HAZY_BYTES) if blur.hazy else (0, BYTES)
        self.bytes_per_pixel += COMPONENT_BYTES * self.components
        self.halo = tuple(max(math.ceil(reach), least) for reach in reaches)

    @classmethod
    def build(cls, model: ImageModel, parameters: StackParameters) -> Self:
        return cls(model, parameters)

    def restore(self, tile: NormalizedTile) -> Restoration:
        window = tile.trimmed(self.halo, gaps(self.model.blur))
        state = Iterations(window, self.model, self.parameters.floor)
        while state.count < self.parameters.iterations:
            state.advance_round()
        self._finish(state)
        return self._restoration(tile, state)

    def _finish(self, state: Iterations) -> None:
        apply_network(state, self.model.blur, self.parameters.network, self.parameters.share)
        state.refit_outside()

    @classmethod
    def fit(cls, context: FitContext) -> MethodFit:
        model, tiles = context.model, context.tiles((0, 0, 0))
        floor = floor_of((tile.pixels for tile in tiles), model, context.zero)
        exposure = _exposure(model.blur, context.depth)
        unfitted = StackParameters(
            iterations=ROUND, network=NETWORK, floor=floor, exposure=exposure
        )
        method, tile = cls(model, unfitted), _richest_part(tiles[0], model.blur)
        stop = best_stop(
            tile.trimmed((0, 0, 0), gaps(model.blur)),
            model,
            floor,
            method._finish,
            risk_strength(model, context.most_amplification),
            BEST_ITERATIONS if context.best else USUAL,
        )
        count = stop.finished.count
        note = Message(f"Best quality took {count} iterations.", "best-quality")
        return MethodFit(
            replace(unfitted, iterations=count, share=stop.share),
            stop.errors.scaled(1 / exposure),
            (note,) if context.best else (),
            method._restoration(tile, stop.finished),
        )

    def describe(self) -> Description:
        fitted = self.parameters
        steps = [
            "Each voxel's step allowed for the share of its light that the stack recorded (Bertero "
            "and Boccacci 2005).",
            "Each iteration ended in a step of diffusion that spares edges and spots (Perona and "
            "Malik 1990).",
            f"{SURE}, evaluated on the image itself, chose the number of iterations.",
            f"A small trained neural network ({fitted.network}), which has seen only scenes, PSFs "
            "and noise that were simulated by code, then gave local weights to the last iterates "
            f"and to their smoothings, and {fitted.share:.0%} of its change was kept.",
        ]
        if count := self.components:
            text = f"The varying blur was the mean PSF and {count} principal component(s) of the"
            steps.insert(0, f"{text} local ones, each with a smooth map of weights.")
        summary = f"{fitted.iterations} accelerated Richardson-Lucy iterations"
        return Description(summary, steps, REFERENCES)

    def _restoration(self, tile: NormalizedTile, state: Iterations) -> Restoration:
        exposure, core = self.parameters.exposure, state.padding.core

        def widened(margins: Margins) -> Pixels:
            sides = zip(core, margins, strict=True)
            lines = [np.arange(part.start - a, part.stop + b) for part, (a, b) in sides]
            reach = tuple(map(max, margins))
            axes = zip(state.blur.places(reach), lines, reach, strict=True)
            light = state.light[np.ix_(*(places[line + n] for places, line, n in axes))]
            nearest = (
                line.clip(0, n - 1) for line, n in zip(lines, state.floor.shape, strict=True)
            )
            return np.asarray(state.floor[np.ix_(*nearest)] + np.float32(1 / exposure) * light)

        scene, predicted = widened(((0, 0),) * 3), state.prediction()[core]
        floor = state.floor[core] if self.model.blur.hazy else None
        return Restoration(tile, scene, predicted, exposure, floor, widened)


def _richest_part(tile: NormalizedTile, blur: Blur) -> NormalizedTile:
    """The tile with the core that the stop is chosen on. Sharp detail takes the most iterations."""
    least = np.ceil(np.multiply(FIT_WIDTHS, blur.psf.fwhm)).astype(int)
    box = most_detail(
        tile.core, tuple(np.maximum(fitting_shape(tile.core.shape, FIT_VOXELS), least))
    )
    return tile.with_core(shifted_region(box, [part.start for part in tile.padding.core]))


def _exposure(blur: Blur, depth: int) -> float:
    """Every plane of a widefield PSF holds the same light, so its sum depends on where it is cut.

    A point in the middle of the stack is given the light that the stack recorded of it.
    """
    planes = blur.psf.kernel().sum(axis=(1, 2))
    inside = np.clip((depth + 1) / 2 - abs(np.arange(len(planes)) - len(planes) // 2), 0, 1)
    return max(float(planes.sum() / (planes @ inside)), 1.0) if blur.hazy else 1.0
