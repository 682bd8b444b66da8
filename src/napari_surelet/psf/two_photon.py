"""The PSF of a two-photon microscope."""

from dataclasses import asdict, dataclass
from functools import cached_property
from typing import Annotated

from napari_surelet.numerics.arrays import Floats
from napari_surelet.psf.diffraction import Optics
from napari_surelet.psf.microscope import Microscope, checked_wavelength
from napari_surelet.psf.parametric import About


@dataclass(frozen=True, repr=False)
class TwoPhoton(Microscope):
    """The square of the laser's focus. With no pinhole, the emitted light plays no part.

    Parameters
    ----------
    excitation
        The infrared laser's wavelength in micrometres.
    na, immersion_index, sample_index, depth, spherical, pixel_size, refine
        As for `Widefield`.
    """

    excitation: Annotated[float, About("µm", checked_wavelength, "Of the infrared laser.")]

    @property
    def wavelength(self) -> float:
        """That of the laser, which alone shapes the PSF."""
        return self.excitation

    @cached_property
    def _optics(self) -> Optics:
        return TwoPhotonOptics(**asdict(self._objective(self.excitation)))


@dataclass(frozen=True)
class TwoPhotonOptics(Optics):
    """The square of the focus of a laser of this `wavelength` (Zipfel, Williams and Webb 2003)."""

    @property
    def cutoff(self) -> float:
        return 2 * super().cutoff

    @property
    def sections(self) -> float:
        return 0.0

    def _profiles(self, stage: Floats, reach: float) -> Floats:
        return super()._profiles(stage, reach) ** 2
