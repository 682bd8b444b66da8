"""One channel's part of a recipe."""

from dataclasses import dataclass

from napari_surelet.noise import Noise
from napari_surelet.psf.model import PSF
from napari_surelet.recipe.treatment import Treatment


@dataclass(frozen=True)
class Risk:
    """Stein's unbiased estimate of the error.

    Attributes
    ----------
    mse
        The mean squared error on the sample that the recipe was fitted to, in the image's units
        squared. It covers the frequencies that the PSF passes; the others cannot be seen.
    std
        The standard deviation of `mse` about the error that it estimates.
    """

    mse: float
    std: float

    def __repr__(self) -> str:
        return f"Risk(mse={self.mse:.4g}, std={self.std:.2g})"


@dataclass(frozen=True, repr=False)
class Channel:
    """What was found for one channel.

    Attributes
    ----------
    risk
        The estimated error of the restoration.
    reliable
        False if there is reason to doubt the result.
    notes
        The reasons, and anything else worth knowing, in sentences.
    """

    _treatment: Treatment
    _fine_noise: float
    risk: Risk
    reliable: bool
    notes: tuple[str, ...]

    @property
    def psf(self) -> PSF:
        """The PSF, with its axes in ZYX order."""
        return self._treatment.psf

    @property
    def noise(self) -> Noise:
        """The noise, in the image's units."""
        return self._treatment.noise

    def __repr__(self) -> str:
        return (
            f"Channel(psf={self.psf!r}, noise={self.noise!r}, risk={self.risk!r}, "
            f"reliable={self.reliable})"
        )
