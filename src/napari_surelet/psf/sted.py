"""The PSF of a STED microscope with a doughnut."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass, field

from napari_surelet.psf.confocal import Confocal
from napari_surelet.psf.diffraction import Optics
from napari_surelet.psf.lighting import StedOptics
from napari_surelet.psf.microscope import checked_wavelength
from napari_surelet.psf.parametric import about

# Depletion over emission wavelength for common dyes, such as 775 over 660 nm.
USUAL_DEPLETION = 1.17


@dataclass(frozen=True, init=False, repr=False)
class STED(Confocal):
    """A confocal PSF that a doughnut of pulsed light narrows along Y and X.

    Parameters
    ----------
    na, wavelength, excitation, pinhole
        As for `Confocal`.
    saturation
        The intensity at the doughnut's crest, over the one that halves the fluorescence.
    depletion
        The doughnut's wavelength in micrometres. By default 1.17 times `wavelength`.
    immersion_index, sample_index, depth, spherical, pixel_size, refine
        As for `Widefield`.
    """

    saturation: float = field(
        metadata=about("", (0, 200), "The doughnut's crest over the dye's saturation intensity.")
    )
    depletion: float | None = field(metadata=about("µm", checked_wavelength, "Of the doughnut."))

    def __init__(
        self,
        na: float,
        wavelength: float,
        saturation: float,
        *,
        depletion: float | None = None,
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
        depletion = self.depletion or USUAL_DEPLETION * optics.wavelength
        return StedOptics(**asdict(optics), depletion=depletion, saturation=self.saturation)
