"""Multi-Wiener SURE-LET with local weights, as a `Method`."""

import math
from dataclasses import dataclass, replace
from functools import cache, partial
from typing import Annotated, TypeAlias

import numpy as np
from annotated_types import Interval

from napari_surelet.arrays import Pixels, Shape
from napari_surelet.errors import Message
from napari_surelet.restore.adaptive import weights
from napari_surelet.restore.adaptive.binning import Binning, steps_for
from napari_surelet.restore.adaptive.mixture import Blend, WithPaper, WithPatches
from napari_surelet.restore.adaptive.network import Network
from napari_surelet.restore.adaptive.rings import black_level
from napari_surelet.restore.adaptive.stage import LATTICE
from napari_surelet.restore.fill import GAP
from napari_surelet.restore.let.expansion import LetFit
from napari_surelet.restore.let.method import SURE, XUE_2013
from napari_surelet.restore.let.multi_wiener import MultiWiener, MultiWienerParameters
from napari_surelet.restore.let.refined import CANDIDATES
from napari_surelet.restore.let.weights import fit_weights, weakest
from napari_surelet.restore.method import IMAGE, Description, FitContext, MethodFit, Traits
from napari_surelet.restore.tile import ForwardModel, NormalizedTile, PaddedTile
from napari_surelet.units import sizes_text

Share: TypeAlias = Annotated[float, Interval(ge=0, le=1)]

NETWORKS: dict[str, weights.Name] = {"standard": "small-1", "best": "large-1"}
# Two results that are equally good get half each. From this share on, the paper's is the better.
FALLEN_BACK = 0.75
# Bytes for each pixel of a tile: of its filling, then for each bin, of the network and of the
# patches. See `benchmarks/scale.py`.
FILL_BYTES, NETWORK_BYTES, PATCH_BYTES = 65, 140, 65


@dataclass(frozen=True, kw_only=True)
class AdaptiveParameters:
    """The network, the bins, the paper's method on those bins, and the shares that SURE chose."""

    network: weights.Name
    steps: tuple[Annotated[int, Interval(ge=1, le=1000)], ...]
    strength: Annotated[float, Interval(gt=1e-20, lt=1e20)]
    black: float
    """A level that the bins of the sharp scene stay above."""
    paper: MultiWienerParameters
    paper_share: Share
    patch_shares: tuple[Share, ...] = ()


class Adaptive:
    """A network weighs the elements pixel by pixel, and SURE mixes its result with the paper's."""

    Parameters = AdaptiveParameters
    TRAITS = Traits(resolution=0.5, varies=True, gentle_in_the_dark=False)
    gap = GAP

    def __init__(self, model: ForwardModel, parameters: AdaptiveParameters) -> None:
        if len(parameters.steps) != model.blur.ndim or model.blur.ndim > 2:
            raise ValueError("it takes a line or a plane, and a step for each axis")
        if len(parameters.patch_shares) not in (0, len(CANDIDATES)):
            raise ValueError(f"it takes {len(CANDIDATES)} shares of patches, or none")
        self.parameters, self.binning = parameters, Binning(parameters.steps, model.noise.spectrum)
        self.blur, binned = replace(model.blur, restrained=True), self.binning.model(model)
        binned = replace(binned, blur=replace(binned.blur, strength=parameters.strength))
        network = Network(parameters.network, binned.blur.psf, binned.noise.spectrum)
        first = WithPaper(network, MultiWiener(binned, parameters.paper), parameters.black)
        self.blend: Blend = first
        self.shares = np.array([parameters.paper_share])
        if parameters.patch_shares:
            self.blend = WithPatches(first, self.shares)
            self.shares = np.array(parameters.patch_shares)

    @classmethod
    def fit(cls, context: FitContext) -> MethodFit:
        quality, blur = context.options["quality"], context.model.blur
        binning = Binning(steps_for(blur), blur.spectrum)
        bins = _on_bins(context, binning)
        model, beta = bins.model, weakest(bins.model.blur, bins.most_amplification)
        sample = bins.tiles((0,) * model.blur.ndim, False)
        black = black_level(np.concatenate([tile.pixels.ravel() for tile in sample]))

        def fitted(blend: Blend) -> LetFit:
            tiles = bins.tiles(blend.support, quality == "best")
            # One share needs fewer pixels than the paper's many weights do.
            tiles = tiles[::2] if quality == "standard" and len(tiles) > 3 else tiles
            return fit_weights(tiles, blend, beta, bins.run)

        network = Network(NETWORKS[quality], model.blur.psf, model.noise.spectrum)
        paper = MultiWiener.fit(bins).parameters
        fit = fitted(first := WithPaper(network, MultiWiener(model, paper), black))
        parameters = AdaptiveParameters(
            network=network.name,
            steps=binning.steps,
            strength=float(model.blur.strength),
            black=black,
            paper=paper,
            paper_share=float(fit.weights[1]),
        )
        if quality == "best":
            fit = fitted(WithPatches(first, fit.weights[1:]))
            parameters = replace(parameters, patch_shares=tuple(fit.weights[1:].tolist()))
        mse, std = (each / binning.factor**2 for each in (fit.mse, fit.std))
        return MethodFit(parameters, mse, std, _notes(parameters, quality))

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
            f"multi-Wiener SURE-LET, which got a share of {own.paper_share:.0%} wherever it drew "
            "no rings.",
        ]
        if own.patch_shares:
            steps.append(f"That mix guided shrinkage in {_patches_text(own)}, by SURE's choice.")
        if self.binning.pixels > 1:
            steps.append(f"The restoration ran on bins of {sizes_text(own.steps)} pixels.")
        summary = "multi-Wiener SURE-LET (Xue, Luisier and Blu 2013) with local weights"
        return Description(summary, steps, [XUE_2013])

    def restore(self, tile: NormalizedTile) -> dict[str, Pixels]:
        bins = self.binning.binned(tile, self.blur, self.blend.support)
        scene = self.blend.mixed(PaddedTile.around(bins, self.blend.model.blur), self.shares).scene
        return {IMAGE: self.binning.enlarged(scene, bins.padding.origin, tile.padding)}


def _on_bins(context: FitContext, binning: Binning) -> FitContext:
    """The same sample in bins, as the paper's method is to be fitted on it."""
    blur, model = replace(context.model.blur, restrained=True), binning.model(context.model)

    @cache
    def tiles(halo: Shape, generous: bool, _: Shape = ()) -> list[NormalizedTile]:
        whole = context.tiles(binning.halo(halo), generous, binning.steps)
        return context.run(partial(binning.binned, tile, blur, halo) for tile in whole)

    return replace(
        context,
        model=replace(model, blur=model.blur.limited(context.most_amplification)),
        options={**context.options, "quality": "standard"},
        cutoff=context.cutoff * min(binning.steps),
        tiles=tiles,
    )


def _notes(parameters: AdaptiveParameters, quality: str) -> tuple[Message, ...]:
    notes, share = [], parameters.paper_share
    if share >= FALLEN_BACK:
        text = "The network suits this scene or PSF less well than plain multi-Wiener SURE-LET, so"
        notes.append(Message(f"{text} the result takes {share:.0%} from the latter.", "fallback"))
    if quality == "best":
        more = f", and mixed in {_patches_text(parameters)}" if parameters.patch_shares else ""
        notes.append(Message(f"Best quality used the larger network{more}.", "best-quality"))
    return tuple(notes)


def _patches_text(parameters: AdaptiveParameters) -> str:
    pairs = zip(CANDIDATES, parameters.patch_shares, strict=True)
    return " and ".join(f"{name} ({share:.0%})" for name, share in pairs)
