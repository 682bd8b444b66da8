"""The adaptive method on a stack, as a `Method`."""

import math
from dataclasses import dataclass, replace
from typing import Annotated, Any, ClassVar

import numpy as np
from annotated_types import Interval, MultipleOf

from napari_surelet.errors import Message
from napari_surelet.networks.weights import successor
from napari_surelet.numerics.arrays import Margins, Pixels, Shape, fitting_shape, shifted_region
from napari_surelet.restore.filters import Blur
from napari_surelet.restore.method import (
    Description,
    Explained,
    FitContext,
    MethodFit,
    Traits,
)
from napari_surelet.restore.papers.method import SURE
from napari_surelet.restore.papers.weights import weakest
from napari_surelet.restore.stack.blur import gap_for
from napari_surelet.restore.stack.finish import finished
from napari_surelet.restore.stack.iterations import ROUND, Iterations
from napari_surelet.restore.stack.levels import floor_of
from napari_surelet.restore.stack.modes import modes_of
from napari_surelet.restore.stack.stopping import USUAL, best_stop
from napari_surelet.restore.stack.window import StackWindow, most_detail
from napari_surelet.restore.tile import ForwardModel, NormalizedTile

NETWORK = "stack-1"
# The most iterations for each quality. Bright stacks gain up to 2 dB from the second.
MOST_ITERATIONS = {"standard": USUAL, "best": 150}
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
    TRAITS: ClassVar[Traits] = Traits(
        resolution=0.5, varies=True, gentle_in_the_dark=False, iterates=True
    )

    def __init__(self, model: ForwardModel, parameters: StackParameters) -> None:
        self.model, self.parameters = model, parameters

    @classmethod
    def fit(cls, context: FitContext) -> MethodFit:
        model, quality = context.model, context.options["quality"]
        tiles = context.tiles((0, 0, 0), False)
        floor = floor_of([it.pixels for it in tiles], model, context.zero)
        tile = _richest_part(tiles[0], model.blur.psf.fwhm)
        window = StackWindow.of(tile, (0, 0, 0))
        exposure = _exposure(model.blur, context.depth)
        own = StackParameters(iterations=ROUND, network=NETWORK, floor=floor, exposure=exposure)
        method, beta = cls(model, own), weakest(model.blur, context.most_amplification)
        most = MOST_ITERATIONS[quality]
        stop = best_stop(window, model, floor, method._balanced, beta, most, context.run)
        count = stop.finished.count
        note = Message(f"Best quality took {count} iterations.", "best-quality")
        return MethodFit(
            replace(own, iterations=count, share=stop.share),
            stop.errors.scaled(1 / exposure),
            (note,) * (quality == "best"),
            method._explained(tile, window, stop.finished),
        )

    @property
    def finest(self) -> tuple[float, ...]:
        return 0.0, 0.0, 0.0

    @property
    def bytes_per_pixel(self) -> int:
        blur = self.model.blur
        own = HAZY_BYTES if blur.hazy else BYTES
        return own + COMPONENT_BYTES * len(modes_of(blur).weights)

    @property
    def halo(self) -> Shape:
        blur = self.model.blur
        reaches = np.maximum(np.multiply(HALO, blur.psf.fwhm), np.multiply(LEAST_HALO, blur.widest))
        return tuple(max(math.ceil(it), HAZY_HALO * blur.hazy) for it in reaches)

    @property
    def gap(self) -> int:
        return max(gap_for(self.model.blur))

    def describe(self) -> Description:
        own = self.parameters
        steps = [
            "Each voxel's step allowed for the share of its light that the stack recorded (Bertero "
            "and Boccacci 2005).",
            "Each iteration ended in a step of diffusion that spares edges and spots (Perona and "
            "Malik 1990).",
            f"{SURE}, evaluated on the image itself, chose the number of iterations.",
            f"A small trained neural network ({own.network}), which has seen only scenes, PSFs and "
            "noise that were simulated by code, then gave local weights to the last iterates and "
            f"to their smoothings, and {own.share:.0%} of its change was kept.",
        ]
        if count := len(modes_of(self.model.blur).weights):
            text = f"The varying blur was the mean PSF and {count} principal component(s) of the"
            steps.insert(0, f"{text} local ones, each with a smooth map of weights.")
        summary = f"{own.iterations} accelerated Richardson-Lucy iterations"
        return Description(summary, steps, REFERENCES)

    def explained(self, tile: NormalizedTile) -> Explained:
        window = StackWindow.of(tile, self.halo)
        return self._explained(tile, window, self._balanced(self._iterated(window)))

    def _iterated(self, window: StackWindow) -> Iterations:
        state = Iterations(window, self.model, self.parameters.floor)
        while state.count < self.parameters.iterations:
            state.advance()
        return state

    def _finished(self, state: Iterations) -> Iterations:
        return finished(state, self.model.blur, self.parameters.network, self.parameters.share)

    def _balanced(self, state: Iterations) -> Iterations:
        """The finished state, with the scene beyond the window fitted to it again."""
        done = self._finished(state)
        done.settle_outside()
        return done

    def _explained(self, tile: NormalizedTile, window: StackWindow, state: Iterations) -> Explained:
        exposure, core = self.parameters.exposure, window.core

        def widened(margins: Margins) -> Pixels:
            wide = [
                np.arange(it.start - a, it.stop + b)
                for it, (a, b) in zip(core, margins, strict=True)
            ]
            more = tuple(map(max, margins))
            lines = zip(state.blur.places(more), wide, more, strict=True)
            light = state.light[np.ix_(*(places[at + n] for places, at, n in lines))]
            held = (at.clip(0, size - 1) for at, size in zip(wide, state.floor.shape, strict=True))
            return np.asarray(state.floor[np.ix_(*held)] + np.float32(1 / exposure) * light)

        floor = state.floor[core] if self.model.blur.hazy else None
        return Explained(
            tile, widened(((0, 0),) * 3), state.prediction()[core], exposure, floor, widened
        )


def _richest_part(tile: NormalizedTile, fwhm: tuple[float, ...]) -> NormalizedTile:
    """The tile with the core that the stop is chosen on. Sharp detail takes the most iterations."""
    padding, least = tile.padding, np.ceil(np.multiply(FIT_WIDTHS, fwhm)).astype(int)
    pixels = tile.pixels[padding.core_in_window]
    sides = np.maximum(fitting_shape(pixels.shape, FIT_VOXELS), least)
    core = shifted_region(most_detail(pixels, tuple(sides)), [it.start for it in padding.core])
    return replace(tile, padding=replace(padding, core=core))


def _exposure(blur: Blur, depth: int) -> float:
    """Every plane of a widefield PSF holds the same light, so its sum depends on where it is cut.

    A point in the middle of the stack is given the light that the stack recorded of it.
    """
    planes = blur.psf.kernel().sum(axis=(1, 2))
    inside = np.clip((depth + 1) / 2 - abs(np.arange(len(planes)) - len(planes) // 2), 0, 1)
    return max(float(planes.sum() / (planes @ inside)), 1.0) if blur.hazy else 1.0
