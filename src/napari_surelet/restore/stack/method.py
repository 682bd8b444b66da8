"""The adaptive method on a stack, as a `Method`."""

import copy
import math
from dataclasses import dataclass, replace
from typing import Annotated

import numpy as np
from annotated_types import Interval, MultipleOf

from napari_surelet.arrays import Pixels, Shape, shifted_region
from napari_surelet.errors import Message
from napari_surelet.restore.filters import Blur
from napari_surelet.restore.let.method import SURE
from napari_surelet.restore.let.weights import weakest
from napari_surelet.restore.lucy import LEAST_LIGHT
from napari_surelet.restore.method import (
    IMAGE,
    PREDICTION,
    Description,
    FitContext,
    MethodFit,
    Traits,
)
from napari_surelet.restore.stack import elements, network
from napari_surelet.restore.stack.blur import gap_for
from napari_surelet.restore.stack.iterations import ROUND, Iterations
from napari_surelet.restore.stack.levels import floor_of
from napari_surelet.restore.stack.stopping import best_stop
from napari_surelet.restore.stack.window import StackWindow
from napari_surelet.restore.tile import ForwardModel, NormalizedTile

# The most iterations for each quality. Bright stacks gain up to 2 dB from the second.
MOST_ITERATIONS = {"standard": 40, "best": 150}
# The plain steps after the network, which bring its result back to the data.
LAST_STEPS = 2
# The halo in widths of the PSF, and the least one in voxels under out-of-focus light.
HALO, HAZY_HALO = 6.0, 32
# Bytes for each voxel of a padded tile. See `benchmarks/scale.py`.
BYTES = 60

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
    network: network.Name
    floor: Annotated[float, Interval(gt=-1e20, le=0)]
    """The level of no light, in working units."""
    exposure: Annotated[float, Interval(ge=1, le=1e6)] = 1.0
    """The light of a point in the kernel's planes, over that in the stack's."""


class AdaptiveStack:
    """Richardson-Lucy iterations that SURE stops, and local weights of their elements."""

    Parameters = StackParameters
    TRAITS = Traits(resolution=0.5, gentle_in_the_dark=False, iterates=True)
    finest = (0.0, 0.0, 0.0)
    bytes_per_pixel = BYTES

    def __init__(self, model: ForwardModel, parameters: StackParameters) -> None:
        self.model, self.parameters = model, parameters

    @classmethod
    def fit(cls, context: FitContext) -> MethodFit:
        model, quality = context.model, context.options["quality"]
        tiles = context.tiles((0, 0, 0), False)
        windows = [StackWindow.of(tile, (0, 0, 0)) for tile in tiles]
        floor = floor_of([it.pixels for it in windows], model, context.zero)
        exposure = _exposure(model.blur, context.extent[0])
        own = StackParameters(iterations=ROUND, network="stack-1", floor=floor, exposure=exposure)
        method, beta = cls(model, own), weakest(model.blur, context.most_amplification)
        most = MOST_ITERATIONS[quality]
        stop = best_stop(windows[0], model, floor, method.finished, beta, most, context.run)
        note = Message(f"Best quality took {stop.finished.count} iterations.", "best-quality")
        return MethodFit(
            replace(own, iterations=stop.finished.count),
            *(stop.mse / exposure**2, stop.std / exposure**2),
            (note,) * (quality == "best"),
            (tiles[0], method.outputs(stop.finished, windows[0])),
        )

    @property
    def halo(self) -> Shape:
        blur = self.model.blur
        return tuple(max(math.ceil(HALO * it), HAZY_HALO * blur.hazy) for it in blur.psf.fwhm)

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
            "to their smoothings.",
        ]
        summary = f"{own.iterations} accelerated Richardson-Lucy iterations"
        return Description(summary, steps, REFERENCES)

    def restore(self, tile: NormalizedTile) -> dict[str, Pixels]:
        window = StackWindow.of(tile, self.halo)
        state = Iterations(window, self.model, self.parameters.floor)
        while state.count < self.parameters.iterations:
            state.advance()
        return self.outputs(self.finished(state), window)

    def finished(self, state: Iterations) -> Iterations:
        """The state after the network and the last steps."""
        blur, margins = self.model.blur, elements.margins(state.wraps)
        seen, context = elements.elements_of(state, blur), elements.context_of(blur, state.count)
        origin = tuple(at - more for at, more in zip(state.origin, margins, strict=True))
        scene = network.weighted(seen, self.parameters.network, context, origin)
        done = copy.copy(state)
        done.light = state.light.copy()
        # Where a margin comes round to the window, the window's own result counts.
        done.light[np.ix_(*seen.places)] = scene
        done.light[state.blur.view] = scene[tuple(slice(more, -more) for more in margins)]
        np.maximum(done.light, LEAST_LIGHT, out=done.light)
        for _ in range(LAST_STEPS):
            done.light = done.step(done.light)
        return done

    def outputs(self, state: Iterations, window: StackWindow) -> dict[str, Pixels]:
        """On the window's core. Beyond the window they are inferred, or held at its edge."""
        sides = list(zip(window.core, window.pixels.shape, strict=True))
        more = tuple(max(-core.start, core.stop - size, 0) for core, size in sides)
        lines = zip(state.blur.places(more), shifted_region(window.core, more), strict=True)
        places = np.ix_(*(line[part] for line, part in lines))
        held = np.ix_(*(np.arange(it.start, it.stop).clip(0, size - 1) for it, size in sides))
        light = state.light[places] / np.float32(self.parameters.exposure)
        return {IMAGE: state.floor[held] + light, PREDICTION: state.prediction()[held]}


def _exposure(blur: Blur, depth: int) -> float:
    """Every plane of a widefield PSF holds the same light, so its sum depends on where it is cut.

    A point in the middle of the stack is given the light that the stack recorded of it.
    """
    planes = blur.psf.kernel().sum(axis=(1, 2))
    inside = np.clip((depth + 1) / 2 - abs(np.arange(len(planes)) - len(planes) // 2), 0, 1)
    return max(float(planes.sum() / (planes @ inside)), 1.0) if blur.hazy else 1.0
