"""The default method on a plane or a line: multi-Wiener SURE-LET with local weights."""

import math
from dataclasses import dataclass, replace
from functools import cache
from typing import Annotated, Any, ClassVar, TypeAlias

import numpy as np
from annotated_types import Interval, MultipleOf

from napari_surelet.errors import Message
from napari_surelet.metadata.units import sizes_text
from napari_surelet.networks.weights import successor
from napari_surelet.numerics.arrays import Pixels, Shape
from napari_surelet.restore.bins import finest_steps
from napari_surelet.restore.inpainting import GAP
from napari_surelet.restore.method import Description, FitContext, MethodFit, TileMethod, Traits
from napari_surelet.restore.model import ImageModel
from napari_surelet.restore.papers.method import SURE, XUE_2013
from napari_surelet.restore.papers.multi_wiener import MultiWiener, MultiWienerParameters
from napari_surelet.restore.papers.refined import CANDIDATES
from napari_surelet.restore.papers.weights import fit_weights
from napari_surelet.restore.plane import rings
from napari_surelet.restore.plane.binning import binning_for, coarse_steps
from napari_surelet.restore.plane.blend import (
    LEAST_HALO,
    Blend,
    MultiWienerBlend,
    PatchBlend,
    network_estimate,
)
from napari_surelet.restore.plane.glare import with_dark_side_smoothed
from napari_surelet.restore.plane.network import Network
from napari_surelet.restore.plane.peeling.method import Peeling
from napari_surelet.restore.plane.stage import LATTICE
from napari_surelet.restore.sure import risk_strength
from napari_surelet.restore.tile import NormalizedTile, PaddedTile
from napari_surelet.restore.uniform import UniformMethod, restoration_of

Weight: TypeAlias = Annotated[float, Interval(ge=0, le=1)]

# The network of any quality, and the one that the best quality blends in.
NETWORK, LARGER = "small-1", "large-1"
# Two results that are equally good get half each. From this weight on, multi-Wiener's is better.
FALLEN_BACK = 0.75
# Multi-Wiener's weight is multiplied by this on finer bins than it was fitted on.
UNFITTED = 0.5
# The bins that the fit reads beyond the reach of the filters, for the wavelets and the patches.
FIT_MARGIN = 8
# Bytes for each pixel of a tile, for inpainting; then for each bin, for the network and for the
# patches. See `benchmarks/scale.py`.
FILL_BYTES, NETWORK_BYTES, PATCH_BYTES = 65, 145, 65


@dataclass(frozen=True, kw_only=True)
class AdaptiveParameters:
    """The network, the bins, multi-Wiener's parameters on them, and the weights of the blend."""

    network: str
    steps: tuple[Annotated[int, Interval(ge=1, le=1000)], ...]
    """The sides of the finest bins."""
    coarse_steps: tuple[Annotated[float, Interval(ge=1, le=1000), MultipleOf(0.25)], ...]
    """Those of any coarser bins, which were fitted on and serve each resolution that they hold."""
    regularization_scale: Annotated[float, Interval(gt=1e-20, lt=1e20)]
    """The strength of the filters on bins, over that which the pixels' strength implies."""
    black_level: float
    """A level that the sharp scene stays above."""
    multi_wiener: MultiWienerParameters
    multi_wiener_weight: Weight
    larger_network: str = ""
    larger_weight: Weight = 0.0
    patch_weights: tuple[Weight, ...] = ()

    def __post_init__(self) -> None:
        larger = self.larger_network and successor(self.larger_network, LARGER)
        object.__setattr__(self, "network", successor(self.network, NETWORK, LARGER))
        object.__setattr__(self, "larger_network", larger)


class Adaptive(UniformMethod):
    """A network weighs the elements pixel by pixel, and SURE blends that with multi-Wiener."""

    Parameters: ClassVar[type[Any]] = AdaptiveParameters
    TRAITS: ClassVar = Traits(resolution=0.5, varies=True, limit_gain_if_sparse=False)
    gap = GAP

    def __init__(self, model: ImageModel, parameters: AdaptiveParameters) -> None:
        ndim, steps, coarse = model.blur.ndim, parameters.steps, parameters.coarse_steps
        if len(steps) != ndim or len(coarse) not in (0, ndim):
            raise ValueError("it takes a step for each axis")
        if len(parameters.patch_weights) not in (0, len(CANDIDATES)):
            raise ValueError(f"it takes {len(CANDIDATES)} weights of patches, or none")
        self.model, self.parameters = model, parameters
        self.binning = binning_for(model, steps, coarse)
        self.finest = self.binning.resolution
        self.multi_wiener_weight = parameters.multi_wiener_weight
        if coarse and coarse != self.binning.steps:
            self.multi_wiener_weight *= UNFITTED
        binned = self.binning.model(model)
        binned = replace(binned, strength=parameters.regularization_scale * binned.strength)
        first = MultiWienerBlend(
            Network(parameters.network, binned.blur.psf, binned.noise.spectrum),
            MultiWiener(binned, parameters.multi_wiener),
            parameters.black_level * self.binning.factor,
            parameters.larger_network,
        )
        self.blend: Blend = first
        self.weights = np.array(
            [self.multi_wiener_weight, parameters.larger_weight][: first.size - 1]
        )
        if parameters.patch_weights:
            self.blend = PatchBlend(first, self.weights)
            self.weights = np.array(parameters.patch_weights)

    @classmethod
    def build(cls, model: ImageModel, parameters: AdaptiveParameters) -> TileMethod:
        """In a plane, the brightest stars are taken out before `scene` and put back after it."""
        method = super().build(model, parameters)
        return Peeling(method, model) if model.blur.ndim == 2 else method

    def scene(self, tile: NormalizedTile) -> Pixels:
        bins = self.binning.binned(tile, self.model, self.blend.support)
        padded = PaddedTile.around(bins, self.blend.model)
        scene, _, guides = self.blend.blended(padded, self.weights)
        scene = with_dark_side_smoothed(scene, guides.deviation, self.blend.model.blur)
        return self.binning.enlarged(scene, bins.padding.origin, tile.padding)

    @classmethod
    def fit_uniform(cls, context: FitContext) -> MethodFit:
        steps, coarse = finest_steps(context.model), () if context.best else coarse_steps(context)
        binning = binning_for(context.model, steps, coarse)
        unlimited = binning.model(context.model)
        model = unlimited.limited(context.most_amplification)
        halo = tuple(max(reach, LEAST_HALO) + FIT_MARGIN for reach in model.halo)

        @cache
        def binned(generous: bool) -> list[NormalizedTile]:
            tiles = context.tiles(binning.halo(halo), generous, steps)
            return [binning.binned(tile, context.model, halo) for tile in tiles]

        on_bins = replace(
            context,
            model=model,
            options={**context.options, "quality": "standard"},
            tiles=lambda *_: binned(False),
            cutoff=context.cutoff * min(binning.steps),
        )
        multi_wiener, _ = MultiWiener.fit_stages(on_bins)

        tiles = binned(context.best)
        if not context.best and len(tiles) > 3:
            # One weight needs fewer pixels than multi-Wiener's, most of all in a smooth scene.
            tiles = tiles[:: 4 if coarse else 2]
        network = Network(NETWORK, model.blur.psf, model.noise.spectrum)
        pilot, larger = MultiWiener(model, multi_wiener), LARGER if context.best else ""
        padded = PaddedTile.around(tiles[0], model)
        scene = network_estimate(network, pilot, padded).scene[padded.core]
        black_level = rings.black_level(np.concatenate([it.core for it in binned(False)], None))
        black_level -= rings.deepening(tiles[0].core, scene)
        blend = MultiWienerBlend(network, pilot, black_level, larger)

        beta = risk_strength(model, context.most_amplification)
        fit = fit_weights(tiles, blend, beta)
        parameters = AdaptiveParameters(
            network=NETWORK,
            steps=steps,
            coarse_steps=coarse,
            regularization_scale=float(model.strength / unlimited.strength),
            black_level=black_level / binning.factor,
            multi_wiener=multi_wiener,
            multi_wiener_weight=float(fit.weights[1]),
            larger_network=larger,
            larger_weight=float(fit.weights[2:].sum()),
        )
        if context.best:
            fit = fit_weights(tiles, PatchBlend(blend, fit.weights[1:]), beta)
            parameters = replace(parameters, patch_weights=tuple(fit.weights[1:].tolist()))

        (bins, scene), tile = fit.first, context.tiles(binning.halo(halo), context.best, steps)[0]
        scene = binning.enlarged(scene, bins.padding.origin, tile.padding)
        restoration = restoration_of(tile, scene, context.model.blur, binning.resolution)
        errors = fit.errors().scaled(1 / binning.factor)
        return MethodFit(parameters, errors, _notes(parameters), restoration)

    @property
    def halo(self) -> Shape:
        return self.binning.halo(self.blend.support)

    @property
    def bytes_per_pixel(self) -> int:
        per_bin = NETWORK_BYTES + (PATCH_BYTES if self.parameters.patch_weights else 0)
        rows = 1 if self.model.blur.ndim == 2 else LATTICE
        return max(math.ceil(rows * per_bin / self.binning.pixels), FILL_BYTES)

    def describe(self) -> Description:
        fitted = self.parameters
        steps = [
            f"The weights came from a small trained neural network ({fitted.network}), which has "
            "seen only scenes, PSFs and noise that were simulated by code.",
            f"{SURE}, evaluated on the image itself, mixed its result with that of plain "
            f"multi-Wiener SURE-LET, which got a share of {self.multi_wiener_weight:.0%} wherever "
            "it drew no rings.",
        ]
        if name := fitted.larger_network:
            steps.append(f"It gave {fitted.larger_weight:.0%} to a larger network ({name}).")
        if fitted.patch_weights:
            steps.append(f"That mix guided shrinkage in {_patches_text(fitted)}, by SURE's choice.")
        if self.binning.pixels > 1:
            steps.append(f"The restoration ran on bins of {sizes_text(self.binning.steps)} pixels.")
        summary = "multi-Wiener SURE-LET (Xue, Luisier and Blu 2013) with local weights"
        return Description(summary, steps, [XUE_2013])


def _notes(parameters: AdaptiveParameters) -> tuple[Message, ...]:
    notes, weight = [], parameters.multi_wiener_weight
    if weight >= FALLEN_BACK:
        text = "The network suits this scene or PSF less well than plain multi-Wiener SURE-LET, so"
        notes.append(Message(f"{text} the result takes {weight:.0%} from the latter.", "fallback"))
    if parameters.patch_weights:
        text = f"Best quality mixed in the larger network ({parameters.larger_weight:.0%}), "
        notes.append(Message(f"{text}{_patches_text(parameters)}.", "best-quality"))
    return tuple(notes)


def _patches_text(parameters: AdaptiveParameters) -> str:
    pairs = zip(CANDIDATES, parameters.patch_weights, strict=True)
    return " and ".join(f"{name} ({weight:.0%})" for name, weight in pairs)
