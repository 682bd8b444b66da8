"""The base of methods that restore a periodic array under one PSF."""

from abc import ABC, abstractmethod
from dataclasses import replace
from typing import Any, cast

from napari_surelet.imaging.blur import Blur
from napari_surelet.imaging.operators import compose, crop, filtering
from napari_surelet.numerics.arrays import Pixels
from napari_surelet.psf.varying import VaryingPSF
from napari_surelet.restore.cells import CellByCell
from napari_surelet.restore.method import FitContext, MethodFit, Restoration, TileMethod
from napari_surelet.restore.model import ImageModel
from napari_surelet.restore.output.resolution import unsmoothing
from napari_surelet.restore.tile import NormalizedTile


class UniformMethod(ABC):
    """Under a varying PSF it is fitted where that is typical, and applied cell by cell.

    A subclass is made from a model and its parameters, and has the other members of `TileMethod`.
    """

    model: ImageModel
    finest: tuple[float, ...]

    @classmethod
    @abstractmethod
    def fit_uniform(cls, context: FitContext) -> MethodFit:
        """Choose the parameters for one PSF."""

    @abstractmethod
    def scene(self, tile: NormalizedTile) -> Pixels:
        """The restoration of the tile's whole periodic array."""

    @classmethod
    def fit(cls, context: FitContext) -> MethodFit:
        if context.typical is None:
            return cls.fit_uniform(context)
        tiles, psf = context.typical()
        model = replace(context.model, blur=Blur(psf))
        fit = cls.fit_uniform(replace(context, tiles=tiles, model=model))
        return fit._replace(restoration=None)

    @classmethod
    def build(cls, model: ImageModel, parameters: Any) -> TileMethod:
        kind = cast(Any, cls)
        if isinstance(psf := model.blur.psf, VaryingPSF):
            return CellByCell(psf, lambda own: kind(replace(model, blur=Blur(own)), parameters))
        return cast(TileMethod, kind(model, parameters))

    def restore(self, tile: NormalizedTile) -> Restoration:
        return restoration_of(tile, self.scene(tile), self.model.blur, self.finest)


def restoration_of(
    tile: NormalizedTile, scene: Pixels, blur: Blur, finest: tuple[float, ...]
) -> Restoration:
    """From a scene on the tile's whole periodic array, which is blurred by `finest` already."""
    shape, core = tile.padding.shape, tile.padding.core
    imaging = compose(crop(core, shape), filtering(blur.otf(shape) * unsmoothing(shape, finest)))
    return Restoration(tile, scene[core], imaging.forward(scene))
