"""Multi-Wiener SURE-LET with local weights, as a `Method`."""

import math
from dataclasses import dataclass, replace
from functools import cache
from typing import Annotated, TypeAlias

import numpy as np
from annotated_types import Interval, MultipleOf

from napari_surelet.errors import Message
from napari_surelet.metadata.units import sizes_text
from napari_surelet.networks import weights
from napari_surelet.numerics.arrays import Pixels, Shape
from napari_surelet.restore.fill import GAP
from napari_surelet.restore.method import (
    Description,
    Explained,
    FitContext,
    MethodFit,
    Traits,
)
from napari_surelet.restore.papers.method import SURE, XUE_2013
from napari_surelet.restore.papers.multi_wiener import MultiWiener, MultiWienerParameters
from napari_surelet.restore.papers.refined import CANDIDATES
from napari_surelet.restore.papers.weights import fit_weights, weakest
from napari_surelet.restore.plane.binning import EDGE, Binning
from napari_surelet.restore.plane.glare import without_doubtful_detail
from napari_surelet.restore.plane.mixture import LEAST_HALO, Blend, WithPaper, WithPatches
from napari_surelet.restore.plane.network import Network
from napari_surelet.restore.plane.rings import black_level, deepening
from napari_surelet.restore.plane.stage import LATTICE
from napari_surelet.restore.plane.steps import coarse_steps, finest_steps
from napari_surelet.restore.tile import ForwardModel, NormalizedTile, PaddedTile

Share: TypeAlias = Annotated[float, Interval(ge=0, le=1)]

# That of any quality, and the one that the best quality mixes in.
NETWORK, LARGER = "small-1", "large-1"
# Two results that are equally good get half each. From this share on, the paper's is the better.
FALLEN_BACK = 0.75
# The paper's share counts so much on finer bins than its weights were fitted on.
UNFITTED = 0.5
# The bins that the fit reads beyond the reach of the filters, for the wavelets and the patches.
FIT_MARGIN = 8
# Bytes for each pixel of a tile: of its filling, then for each bin, of the network and of the
# patches. See `benchmarks/scale.py`.
FILL_BYTES, NETWORK_BYTES, PATCH_BYTES = 65, 140, 65


@dataclass(frozen=True, kw_only=True)
class AdaptiveParameters:
    """The network, the bins, the paper's method on those bins, and the shares that SURE chose."""

    network: str
    steps: tuple[Annotated[int, Interval(ge=1, le=1000)], ...]
    """Of the finest bins."""
    coarse_steps: tuple[Annotated[float, Interval(ge=1, le=1000), MultipleOf(0.25)], ...]
    """Of any coarser ones, which were fitted on and serve for each resolution that they hold."""
    caution: Annotated[float, Interval(gt=1e-20, lt=1e20)]
    """The strength of the filters on bins, over that which the pixels' strength implies."""
    black: float
    """A level that the sharp scene stays above."""
    paper: MultiWienerParameters
    paper_share: Share
    larger: str = ""
    """The network that is mixed in, if any."""
    larger_share: Share = 0.0
    patch_shares: tuple[Share, ...] = ()

    def __post_init__(self) -> None:
        object.__setattr__(self, "network", weights.successor(self.network, NETWORK, LARGER))
        object.__setattr__(self, "larger", self.larger and weights.successor(self.larger, LARGER))


class Adaptive:
    """A network weighs the elements pixel by pixel, and SURE mixes its result with the paper's."""

    Parameters = AdaptiveParameters
    TRAITS = Traits(resolution=0.5, varies=True, gentle_in_the_dark=False, peels=True)
    gap = GAP

    def __init__(self, model: ForwardModel, parameters: AdaptiveParameters) -> None:
        ndim = model.blur.ndim
        if (
            ndim > 2
            or len(parameters.steps) != ndim
            or len(parameters.coarse_steps) not in (0, ndim)
        ):
            raise ValueError("it takes a line or a plane, and a step for each axis")
        if len(parameters.patch_shares) not in (0, len(CANDIDATES)):
            raise ValueError(f"it takes {len(CANDIDATES)} shares of patches, or none")
        self.parameters = parameters
        self.binning = _binning(parameters.steps, parameters.coarse_steps, model)
        self.blur, binned = replace(model.blur, restrained=True), self.binning.model(model)
        strength = parameters.caution * binned.blur.strength
        binned = replace(binned, blur=replace(binned.blur, strength=strength))
        network = Network(parameters.network, binned.blur.psf, binned.noise.spectrum)
        black = parameters.black * self.binning.factor
        first = WithPaper(network, MultiWiener(binned, parameters.paper), black, parameters.larger)
        self.blend: Blend = first
        unfitted = parameters.coarse_steps not in ((), self.binning.steps)
        self.paper_share = parameters.paper_share * (UNFITTED if unfitted else 1)
        self.shares = np.array([self.paper_share, parameters.larger_share][: first.size - 1])
        if parameters.patch_shares:
            self.blend = WithPatches(first, self.shares)
            self.shares = np.array(parameters.patch_shares)

    @classmethod
    def fit(cls, context: FitContext) -> MethodFit:
        quality, blur = context.options["quality"], context.model.blur
        steps, coarse = finest_steps(blur), () if quality == "best" else coarse_steps(context)
        binning = _binning(steps, coarse, context.model)
        model = binning.model(context.model)
        implied, model = (
            model.blur.strength,
            replace(model, blur=model.blur.limited(context.most_amplification)),
        )
        halo = tuple(max(own, LEAST_HALO) + FIT_MARGIN for own in model.blur.halo)

        @cache
        def binned(generous: bool) -> list[NormalizedTile]:
            whole = context.tiles(binning.halo(halo), generous, steps)
            return [binning.binned(tile, replace(blur, restrained=True), halo) for tile in whole]

        bins = replace(
            context,
            model=model,
            options={**context.options, "quality": "standard"},
            cutoff=context.cutoff * min(binning.steps),
            tiles=lambda _, generous, *zoom: binned(generous),
        )
        paper = MultiWiener.weighed(bins)[0]
        cores = (tile.pixels[tile.padding.core_in_window].ravel() for tile in binned(False))
        black = black_level(np.concatenate(list(cores)))
        tiles, beta = binned(quality == "best"), weakest(model.blur, context.most_amplification)
        if quality == "standard" and len(tiles) > 3:
            # One share needs fewer pixels than the paper's many weights do, and a smooth scene's
            # is as good from a quarter of them.
            tiles = tiles[:: 4 if coarse else 2]
        network = Network(NETWORK, model.blur.psf, model.noise.spectrum)
        larger = LARGER * (quality == "best")
        first = WithPaper(network, MultiWiener(model, paper), black, larger)
        padded = PaddedTile.around(tiles[0], first.model.blur)
        data = tiles[0].pixels[tiles[0].padding.core_in_window]
        first.black -= deepening(data, first.estimate(padded).scene[padded.core])
        fit = fit_weights(tiles, first, beta, context.run)
        parameters = AdaptiveParameters(
            network=network.name,
            steps=steps,
            coarse_steps=coarse,
            caution=float(model.blur.strength / implied),
            black=first.black / binning.factor,
            paper=paper,
            paper_share=float(fit.weights[1]),
            larger=larger,
            larger_share=float(fit.weights[2:].sum()),
        )
        if quality == "best":
            fit = fit_weights(tiles, WithPatches(first, fit.weights[1:]), beta, context.run)
            parameters = replace(parameters, patch_shares=tuple(fit.weights[1:].tolist()))
        tile = context.tiles(binning.halo(halo), quality == "best", steps)[0]
        own, scene = fit.first
        scene = binning.enlarged(scene, own.padding.origin, tile.padding)
        explained = Explained.by(scene, binning.resolution, tile, blur)
        errors = fit.errors().scaled(1 / binning.factor)
        return MethodFit(parameters, errors, _notes(parameters, quality), explained)

    @property
    def halo(self) -> Shape:
        return self.binning.halo(self.blend.support)

    @property
    def finest(self) -> tuple[float, ...]:
        return self.binning.resolution

    @property
    def bytes_per_pixel(self) -> int:
        own = NETWORK_BYTES + PATCH_BYTES * bool(self.parameters.patch_shares)
        rows = 1 if self.blur.ndim == 2 else LATTICE
        return max(math.ceil(rows * own / self.binning.pixels), FILL_BYTES)

    def describe(self) -> Description:
        own = self.parameters
        steps = [
            f"The weights came from a small trained neural network ({own.network}), which has seen "
            "only scenes, PSFs and noise that were simulated by code.",
            f"{SURE}, evaluated on the image itself, mixed its result with that of plain "
            f"multi-Wiener SURE-LET, which got a share of {self.paper_share:.0%} wherever it drew "
            "no rings.",
        ]
        if own.larger:
            steps.append(f"It gave {own.larger_share:.0%} to a larger network ({own.larger}).")
        if own.patch_shares:
            steps.append(f"That mix guided shrinkage in {_patches_text(own)}, by SURE's choice.")
        if self.binning.pixels > 1:
            steps.append(f"The restoration ran on bins of {sizes_text(self.binning.steps)} pixels.")
        summary = "multi-Wiener SURE-LET (Xue, Luisier and Blu 2013) with local weights"
        return Description(summary, steps, [XUE_2013])

    def scene(self, tile: NormalizedTile) -> Pixels:
        bins = self.binning.binned(tile, self.blur, self.blend.support)
        blur = self.blend.model.blur
        mixed = self.blend.mixed(PaddedTile.around(bins, blur), self.shares)
        scene = without_doubtful_detail(mixed.scene, mixed.guides.deviation, blur)
        return self.binning.enlarged(scene, bins.padding.origin, tile.padding)

    def explained(self, tile: NormalizedTile) -> Explained:
        return Explained.by(self.scene(tile), self.finest, tile, self.blur)


def _binning(finest: Shape, coarse: tuple[float, ...], model: ForwardModel) -> Binning:
    binning = Binning(coarse, model.noise.spectrum, EDGE)
    if coarse and binning.holds(model.resolution):
        return binning
    return Binning(finest, model.noise.spectrum)


def _notes(parameters: AdaptiveParameters, quality: str) -> tuple[Message, ...]:
    notes, share = [], parameters.paper_share
    if share >= FALLEN_BACK:
        text = "The network suits this scene or PSF less well than plain multi-Wiener SURE-LET, so"
        notes.append(Message(f"{text} the result takes {share:.0%} from the latter.", "fallback"))
    if quality == "best":
        text = f"Best quality mixed in the larger network ({parameters.larger_share:.0%}), "
        notes.append(Message(f"{text}{_patches_text(parameters)}.", "best-quality"))
    return tuple(notes)


def _patches_text(parameters: AdaptiveParameters) -> str:
    pairs = zip(CANDIDATES, parameters.patch_shares, strict=True)
    return " and ".join(f"{name} ({share:.0%})" for name, share in pairs)
