"""The PSF of a spinning-disk confocal microscope."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass, field

from napari_surelet.psf.confocal import WIDEST_PINHOLE, Confocal
from napari_surelet.psf.diffraction import Optics
from napari_surelet.psf.lighting import DiskOptics
from napari_surelet.psf.parametric import about


@dataclass(frozen=True, init=False, repr=False)
class SpinningDisk(Confocal):
    """A confocal PSF on a camera, with the haze that passes the neighbouring pinholes.

    Parameters
    ----------
    na, wavelength, excitation, pinhole
        As for `Confocal`. A pinhole of 50 µm behind a 100x objective of NA 1.4 is 1.1 Airy units.
    spacing
        The distance between the pinholes, in their diameters. It is 5 for pinholes of 50 µm that
        are 250 µm apart.
    immersion_index, sample_index, depth, spherical, pixel_size, refine
        As for `Widefield`.
    """

    pinhole: float = field(
        metadata=about("AU", (0.1, WIDEST_PINHOLE), "Its diameter in Airy units.")
    )
    spacing: float = field(metadata=about("", (1.5, 50), "Of the pinholes, in their diameters."))

    def __init__(
        self,
        na: float,
        wavelength: float,
        *,
        excitation: float | None = None,
        pinhole: float = 1.0,
        spacing: float = 5.0,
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
        return DiskOptics(**asdict(super()._objective()), spacing=self.spacing)
