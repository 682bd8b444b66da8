"""The PSF of a point-scanning confocal microscope."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass, field

from napari_surelet.psf.diffraction import Optics
from napari_surelet.psf.lighting import ConfocalOptics
from napari_surelet.psf.microscope import Microscope, checked_wavelength
from napari_surelet.psf.parametric import about

# Excitation over emission wavelength for common dyes, such as 488 over 520 nm.
USUAL_EXCITATION = 0.93
# In Airy units. A wider pinhole no longer makes sections.
WIDEST_PINHOLE = 10.0


@dataclass(frozen=True, init=False, repr=False)
class Confocal(Microscope):
    """The focus of the laser times the light that passes the pinhole, in 3-D or the focal plane.

    Parameters
    ----------
    na, wavelength, immersion_index, sample_index, depth, spherical, pixel_size, refine
        As for `Widefield`; `wavelength` is that of the emitted light.
    excitation
        The laser's wavelength in micrometres. By default 0.93 times `wavelength`.
    pinhole
        Its diameter in Airy units, of 1.22 `wavelength` / `na` in the sample.
    """

    excitation: float | None = field(metadata=about("µm", checked_wavelength, "Of the laser."))
    pinhole: float = field(metadata=about("AU", (0, WIDEST_PINHOLE), "Its diameter in Airy units."))

    def __init__(
        self,
        na: float,
        wavelength: float,
        *,
        excitation: float | None = None,
        pinhole: float = 1.0,
        immersion_index: float | None = None,
        sample_index: float | None = None,
        depth: float = 0.0,
        spherical: float = 0.0,
        pixel_size: float | Sequence[float] | None = None,
        refine: bool = False,
    ) -> None:
        self._keep(locals())
        self._objective()

    def _objective(self) -> Optics:
        optics = super()._objective()
        excitation = self.excitation or USUAL_EXCITATION * optics.wavelength
        return ConfocalOptics(**asdict(optics), excitation=excitation, pinhole=self.pinhole)
