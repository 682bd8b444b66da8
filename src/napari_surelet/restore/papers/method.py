"""SURE-LET as a `Method`: what the four papers' methods share beyond their elements."""

import math
from abc import abstractmethod
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cache, partial
from typing import Annotated, Any, ClassVar

import numpy as np
from annotated_types import Interval, MinLen

from napari_surelet.errors import Message
from napari_surelet.numerics.arrays import Floats, Pixels, Shape
from napari_surelet.numerics.threads import side_by_side
from napari_surelet.restore.method import (
    Description,
    FitContext,
    MethodFit,
    Traits,
)
from napari_surelet.restore.model import ImageModel
from napari_surelet.restore.papers.expansion import Expansion
from napari_surelet.restore.papers.refined import CANDIDATES, Refined, shares
from napari_surelet.restore.papers.weights import LetFit, fit_weights
from napari_surelet.restore.sure import risk_strength
from napari_surelet.restore.tile import NormalizedTile, PaddedTile
from napari_surelet.restore.uniform import UniformMethod, restoration_of

# Wavelet levels by number of dimensions, and one more where the signal fades below this frequency,
# in radians per pixel, so that the noise which the filters pass still falls in the subbands.
LEVELS, LOW_CUTOFF = {1: 4, 2: 3, 3: 2}, 0.45
# Bytes for each pixel of a tile with holes, counting half of the filters, which two threads share:
# of any method, of a second stage, and of the further filters that a stack's borders take. See
# `benchmarks/scale.py`.
PLAIN_BYTES, REFINED_BYTES, VOLUME_BYTES = 75, 65, 25
SURE = "Stein's unbiased risk estimate (SURE)"
XUE_2013 = (
    "F. Xue, F. Luisier and T. Blu, “Multi-Wiener SURE-LET deconvolution”, "
    "IEEE Transactions on Image Processing, 2013. doi:10.1109/TIP.2013.2240004"
)


@dataclass(frozen=True, kw_only=True)
class LetParameters:
    """The number of wavelet levels, and the weights of the first stage and of any second one."""

    levels: Annotated[int, Interval(ge=1, le=6)]
    weights: Annotated[tuple[float, ...], MinLen(1)]
    """Empty only while they are being fitted."""
    refinement: tuple[float, ...] = ()


@dataclass(frozen=True)
class TuningContext:
    """What a method may choose its constants from, before its weights are fitted."""

    context: FitContext
    levels: int
    padded_tiles: Callable[[], Sequence[PaddedTile]]
    """Makes the tiles of the sample."""
    beta: float
    """The least multiple of the blur's strength that may be trusted."""
    fit: Callable[[Expansion], LetFit]
    """Fits the weights of some elements on the sample."""


class SureLet(Expansion, UniformMethod):
    """A method whose result is the weighted sum of its own elements."""

    Parameters: ClassVar[type[Any]]
    DESCRIPTION: ClassVar[Description]
    TRAITS: ClassVar[Traits] = Traits()
    GENEROUS: ClassVar[bool] = False
    """Whether the weights gain enough from a larger sample to be worth its time."""
    STAGE_BYTES: ClassVar[int] = 0
    """What the elements take beyond `PLAIN_BYTES`, in each stage."""

    gap = 0

    def __init__(self, model: ImageModel, parameters: LetParameters) -> None:
        """A subclass sets its `size` first."""
        super().__init__(model)
        self.finest = (0.0,) * model.blur.ndim
        self.weights = np.array(parameters.weights)
        self.refinement = np.array(parameters.refinement)
        if len(self.weights) not in (0, self.size) or len(self.refinement) not in (0, Refined.size):
            raise ValueError(f"it takes {self.size} weights, and {Refined.size} for a refinement")

    @classmethod
    @abstractmethod
    def tune(cls, model: ImageModel, tuning: TuningContext) -> LetParameters:
        """The parameters for an image, without the weights."""

    @classmethod
    def fit_uniform(cls, context: FitContext) -> MethodFit:
        parameters, fit = cls.fit_stages(context)
        method, notes = cls(context.model, parameters), []
        if parameters.refinement:
            choice = method.best_choice(f"the {context.options['method']} result")
            notes.append(Message(f"{choice}.", "best-quality"))
        restoration = restoration_of(*fit.first, context.model.blur, method.finest)
        return MethodFit(parameters, fit.errors(), tuple(notes), restoration)

    @classmethod
    def fit_stages(cls, context: FitContext) -> tuple[Any, LetFit]:
        """The parameters, and the fit of the last stage's weights."""
        model, generous = context.model, context.best or cls.GENEROUS
        beta = risk_strength(model, context.most_amplification)

        @cache
        def padded_tiles() -> list[PaddedTile]:
            tiles = context.tiles(model.halo, generous)
            return side_by_side(partial(PaddedTile.around, tile, model) for tile in tiles)

        def fitted(elements: Expansion) -> LetFit:
            return fit_weights(context.tiles(elements.support, generous), elements, beta)

        levels = LEVELS[model.blur.ndim] + (context.cutoff < LOW_CUTOFF)
        parameters = cls.tune(model, TuningContext(context, levels, padded_tiles, beta, fitted))
        fit = fitted(first := cls(model, parameters))
        parameters = replace(parameters, weights=tuple(fit.weights.tolist()))
        if context.best:
            fit = fitted(Refined(first, fit.weights))
            parameters = replace(parameters, refinement=tuple(fit.weights.tolist()))
        return parameters, fit

    @property
    def last_stage(self) -> Expansion:
        """The elements that the result is made of."""
        return Refined(self, self.weights) if self.refinement.size else self

    @property
    def halo(self) -> Shape:
        return self.last_stage.support

    @property
    def bytes_per_pixel(self) -> int:
        volume = self.model.blur.ndim == 3
        # The second stage keeps the first one's elements, of which a stack has more.
        second = REFINED_BYTES + self.STAGE_BYTES * (3 if volume else 1)
        first = PLAIN_BYTES + self.STAGE_BYTES + VOLUME_BYTES * volume
        return first + second * bool(self.refinement.size)

    def scene(self, tile: NormalizedTile) -> Pixels:
        weights = self.refinement if self.refinement.size else self.weights
        return self.last_stage.restored(PaddedTile.around(tile, self.model), weights)

    def describe(self) -> Description:
        steps = self.extra_steps()
        if self.size > 1:
            steps.insert(0, f"The weights of the combination minimised {SURE}.")
        if self.refinement.size:
            candidates = " and in ".join(CANDIDATES)
            steps.append(f"In a second stage that result guided shrinkage in {candidates}.")
            steps.append("SURE chose their mix.")
        return self.DESCRIPTION._replace(steps=steps)

    def extra_steps(self) -> list[str]:
        """A sentence for each thing that runs beyond the paper's method."""
        return []

    def best_choice(self, first: str) -> str:
        """What the best quality made of the `first` stage."""
        parts = shares(self.refinement)
        mix = {first: 1 - math.fsum(parts.values()), **parts}
        return "Best quality mixed " + ", ".join(f"{name} ({mix[name]:.0%})" for name in mix)


class WholeTileLet(SureLet):
    """A method that makes each element on the whole tile at once."""

    @abstractmethod
    def images(self, padded: PaddedTile) -> Iterator[Pixels]:
        """The elements, one at a time."""

    def prepare(self, padded: PaddedTile) -> list[Pixels]:
        return list(self.images(padded))

    def restored(self, padded: PaddedTile, weights: Floats) -> Pixels:
        pairs = zip(weights.astype(np.float32), self.images(padded), strict=True)
        terms = (weight * image for weight, image in pairs)
        total: Pixels = sum(terms, next(terms))
        return total
