"""The PSF of a light-sheet microscope."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass, field

from napari_surelet.psf.diffraction import Optics
from napari_surelet.psf.lighting import SheetOptics
from napari_surelet.psf.microscope import Microscope
from napari_surelet.psf.parametric import about


@dataclass(frozen=True, init=False, repr=False)
class LightSheet(Microscope):
    """The widefield PSF of the detection objective, within a Gaussian sheet at its focus.

    Parameters
    ----------
    thickness
        The sheet's FWHM in micrometres. At its waist that is 0.375 times its wavelength over the
        aperture of its beam.
    na, wavelength, immersion_index, sample_index, depth, spherical, pixel_size, refine
        As for `Widefield`.
    """

    thickness: float = field(metadata=about("µm", (0.2, 100), "The FWHM of the sheet of light."))

    def __init__(
        self,
        na: float,
        wavelength: float,
        thickness: float,
        *,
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
        return SheetOptics(**asdict(super()._objective()), thickness=self.thickness)
