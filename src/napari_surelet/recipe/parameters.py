"""All that a recipe needs to restore one channel."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

from napari_surelet.noise import Noise
from napari_surelet.noise.defects import Defects
from napari_surelet.noise.lamp import PlaneGains
from napari_surelet.noise.normalization import Normalization
from napari_surelet.options import Options
from napari_surelet.psf.model import PSF
from napari_surelet.restore.error_spectrum import ErrorSpectrum
from napari_surelet.restore.filters import Blur
from napari_surelet.restore.tile import ForwardModel


@dataclass(frozen=True)
class ChannelRecipe:
    """The stored parameters of a channel, which a `TileRestorer` applies."""

    psf: PSF
    noise: Noise
    """In the image's units."""
    fine_noise: float
    """The variance of the finest detail over that of `noise`, to compare other images with."""
    units: Normalization
    defects: Defects
    strength: float
    darkest: float | None
    """As in `ForwardModel`; `strength` is that of its `Blur`."""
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
    returned: float = 1.0
    """The share of the coarse residual that is returned."""

    @cached_property
    def model(self) -> ForwardModel:
        """The blur and the noise in working units."""
        blur = Blur(self.psf, self.strength, spectrum=self.noise.spectrum)
        noise = self.units.working_noise(self.noise)
        return ForwardModel(blur, noise, self.darkest, self.resolution)
