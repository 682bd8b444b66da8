"""The PSF of a two-photon microscope."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass, field

from napari_surelet.psf.diffraction import Optics
from napari_surelet.psf.lighting import TwoPhotonOptics
from napari_surelet.psf.microscope import Microscope, checked_wavelength
from napari_surelet.psf.parametric import about


@dataclass(frozen=True, init=False, repr=False)
class TwoPhoton(Microscope):
    """The square of the laser's focus. With no pinhole, the emitted light plays no part.

    Parameters
    ----------
    excitation
        The infrared laser's wavelength in micrometres.
    na, immersion_index, sample_index, depth, spherical, pixel_size, refine
        As for `Widefield`.
    """

    wavelength: float = field(
        metadata=about("µm", checked_wavelength, "Of the infrared laser.", argument="excitation")
    )

    def __init__(
        self,
        na: float,
        excitation: float,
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
        return TwoPhotonOptics(**asdict(super()._objective()))
