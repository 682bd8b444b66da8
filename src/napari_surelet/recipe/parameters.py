"""All that restores one channel: its stored parameters, and the method that they build."""

from collections.abc import Iterable
from dataclasses import dataclass, field, fields, replace
from functools import cached_property, partial
from typing import Any, Self

import numpy as np

from napari_surelet.imaging.blur import Blur
from napari_surelet.noise import Noise
from napari_surelet.noise.defects import Defects
from napari_surelet.noise.lamp import PlaneGains
from napari_surelet.noise.normalization import Normalization
from napari_surelet.numerics import gaussian
from napari_surelet.numerics.arrays import Shape
from napari_surelet.options import Options
from napari_surelet.psf.model import PSF
from napari_surelet.restore import method_for
from napari_surelet.restore.error_spectrum import ErrorSpectrum
from napari_surelet.restore.method import Method, TileMethod
from napari_surelet.restore.model import ImageModel
from napari_surelet.restore.output import coarse, nonnegative
from napari_surelet.restore.output.haze import HazeFinder
from napari_surelet.series.across_time import AcrossTime
from napari_surelet.series.alignment import Alignment
from napari_surelet.series.fusion import FRAMES, Fusion
from napari_surelet.tiling import ImageSource
from napari_surelet.tiling.colour_filter import ColourFilter, colour_filter


@dataclass(frozen=True)
class ChannelRecipe:
    """Its fields are in the pixels of the frame, and its `model` in those that are restored."""

    psf: PSF
    noise: Noise
    """In the image's units."""
    fine_noise: float
    """The variance of the finest detail over that of `noise`, to compare other images with."""
    units: Normalization
    defects: Defects
    strength: float
    darkest: float | None
    """This and `strength` are those of `ImageModel`."""
    options: Options = field(hash=False)
    """Those that the table of options marks as `in_recipe`."""
    resolution: tuple[float, ...]
    """The FWHM of the result's Gaussian PSF along each axis. 0 is as sharp as the data allow."""
    method: str
    parameters: Any = None
    """The method's own. With None the image passes unchanged."""
    map_scale: float = 1.0
    """A pixel's variance over what a map states. Resampled frames state that before resampling."""
    planes: PlaneGains | None = None
    """For a stack whose flicker or bleaching is corrected."""
    denoise: float = 1.0
    """The share of the fine noise that is removed."""
    errors: ErrorSpectrum | None = None
    """Of the method's scene, where it was fitted."""
    blur_left: tuple[float, ...] = ()
    """The FWHM that stars keep besides `resolution`, where they are wider than the PSF."""
    residual_share: float = 1.0
    """The share of the coarse residual that is returned."""
    fusion: Fusion | None = None
    """If each frame draws on its neighbours in time."""
    alignment: Alignment | None = None
    """If the channel was laid on the first."""

    def __getstate__(self) -> dict[str, Any]:
        """Leave out the cached method and filters, which are large and soon made again."""
        return {each.name: getattr(self, each.name) for each in fields(self)}

    @property
    def colour_filter(self) -> ColourFilter:
        return colour_filter(self.options)

    @cached_property
    def model(self) -> ImageModel:
        blur, noise = (
            Blur(self.colour_filter.on_planes(self.psf)),
            self.units.working_noise(self.noise),
        )
        resolution = tuple(width / self.colour_filter.spacing for width in self.resolution)
        return ImageModel(blur, noise, self.strength, self.darkest, resolution)

    @property
    def method_class(self) -> type[Method]:
        return method_for(self.method, len(self.psf.fwhm))

    @cached_property
    def restorer(self) -> TileMethod | None:
        """None if the image passes unchanged."""
        if self.parameters is None:
            return None
        build = partial(self.method_class.build, parameters=self.parameters)
        return AcrossTime(self.fusion, self.model, build) if self.fusion else build(self.model)

    @cached_property
    def haze_finder(self) -> HazeFinder | None:
        return HazeFinder.of(self.model) if self.options["remove_haze"] and self.restorer else None

    @property
    def finest(self) -> tuple[float, ...]:
        """The FWHM by which the method's result is already blurred, in the frame's pixels."""
        widths = self.restorer.finest if self.restorer else (0.0,) * len(self.psf.fwhm)
        return tuple(self.colour_filter.spacing * width for width in widths)

    def shown_at(self, resolution: tuple[float, ...], denoise: float) -> Self:
        """With these values, or with the method's finest resolution where that is coarser."""
        wanted = self
        if (resolution, denoise) != (self.resolution, self.denoise):
            wanted = replace(self, resolution=resolution, denoise=denoise)
        possible = tuple(np.maximum(resolution, wanted.finest).tolist())
        return wanted if possible == resolution else wanted.shown_at(possible, denoise)

    @cached_property
    def error(self) -> tuple[float, float] | None:
        """The result's mean squared error in the image's units, and its standard deviation."""
        if self.errors is None:
            return None
        model = self.model
        mse, std = self.errors.shown(model, model.resolution, self.denoise, self.residual_share)
        return mse * self.units.scale**2, std * self.units.scale**2

    @cached_property
    def smoothing(self) -> list[float]:
        """The FWHM of the Gaussian that takes the method's result to the resolution."""
        return self.smoothing_to(self.model.resolution)

    def smoothing_to(self, resolution: tuple[float, ...]) -> list[float]:
        """Likewise for any resolution. Both are in the pixels that are restored."""
        finest = np.divide(self.finest, self.colour_filter.spacing)
        return list(np.sqrt(np.maximum(np.square(resolution) - np.square(finest), 0)))

    @property
    def margin(self) -> Shape:
        """How far around a core the method's scene and residual are needed."""
        return tuple(np.add(coarse.reach(self.model.blur), self._spread).tolist())

    @property
    def context(self) -> Shape:
        """How much farther they are looked at."""
        return self.haze_finder.reach if self.haze_finder else (0,) * len(self.psf.fwhm)

    @cached_property
    def halo(self) -> Shape:
        """How far around its core a tile must be read."""
        if self.restorer is None:
            return (0,) * len(self.psf.fwhm)
        needs = np.add(self.restorer.halo, self._spread), np.add(self.margin, self.context)
        return tuple(np.maximum(*needs).tolist())

    @property
    def _spread(self) -> Shape:
        """How far the steps after the return of the residual move light."""
        spread = [gaussian.reach(width) for width in self.smoothing]
        if self.options["nonnegative"]:
            spread = np.add(spread, nonnegative.reach(self.model.blur.psf)).tolist()
        return tuple(np.add(spread, self.alignment.reach if self.alignment else 0).tolist())


def with_neighbours(source: ImageSource, recipes: Iterable[ChannelRecipe]) -> ImageSource:
    """The image, read with the time points around each frame if any of the recipes needs them."""
    return replace(source, neighbours=FRAMES * any(recipe.fusion for recipe in recipes))
