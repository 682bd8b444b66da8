"""What the models of microscopes share: the objective, and the fit of its aperture."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import KW_ONLY, dataclass
from functools import cached_property
from typing import Annotated, Self, TypeVar

from napari_surelet.errors import Fault, Message
from napari_surelet.metadata.validation import FINITE, TRUE_OR_FALSE, number_between
from napari_surelet.numerics.arrays import Floats
from napari_surelet.psf import voxels
from napari_surelet.psf.diffraction import Optics
from napari_surelet.psf.parametric import (
    MAX_FWHM,
    MIN_FWHM,
    About,
    ParametricPSF,
    call_text,
    changed,
    checked_sizes,
    name_of,
    pixel_size_for,
    require_dimensions,
)
from napari_surelet.psf.parametrization import UnknownPSF

AnyMicroscope = TypeVar("AnyMicroscope", bound="Microscope")

# The highest aperture that is taken to have each immersion, with its refractive index.
IMMERSIONS = ((0.99, 1.0, "air"), (1.27, 1.333, "water"), (math.inf, 1.518, "oil"))
# In micrometres, from deep ultraviolet to the infrared of three-photon microscopes.
WAVELENGTHS = (0.15, 2.5)
_MICROMETRES = number_between(*WAVELENGTHS, "µm")
# The optical path difference across the pupil, in wavelengths, beyond which no focus is left.
MOST_ABERRATION = 100.0
# In wavelengths, the range of the further spherical aberration.
SPHERICAL = (-0.5, 0.5)
# The lowest share of the stated aperture that refinement considers.
LEAST_APERTURE = 0.4
# In pixels. A narrower PSF leaves little for a restoration to recover.
UNDERSAMPLED = 1.0


def checked_wavelength(name: str, value: object) -> float:
    """A wavelength in micrometres. One in nanometres is unmistakable, so it serves too."""
    micrometres: float = FINITE(name, value) / 1000
    if not WAVELENGTHS[0] <= micrometres <= WAVELENGTHS[1]:
        micrometres = _MICROMETRES(name, value)
    return micrometres


EMISSION = About("µm", checked_wavelength, "Of the emission.")
_IMMERSION = About("", (1, 2), "Its refractive index: air 1, water 1.333, oil 1.518.")
_SAMPLE = About("", (1, 2), "Refractive index of the sample, if unlike the immersion's.")
_DEPTH = About("µm", (-1e4, 1e4), "Below the coverslip; negative if Z runs towards it.")
_SPHERICAL = About("waves", SPHERICAL, "Spherical aberration beyond the depth's, as an rms.")
_VOXEL = About("µm", checked_sizes, "Size of a voxel, if not the image's: (Z,) Y and X.")
_REFINE = About("", TRUE_OR_FALSE, "Fit the aperture and the aberration to the image.")


@dataclass(frozen=True, repr=False)
class Microscope(ParametricPSF):
    """The PSF of an objective, integrated over each pixel. A family adds its `_optics`."""

    _DIMENSIONS = (2, 3)
    _LISTED_LAST = (
        "immersion_index", "sample_index", "depth", "spherical", "pixel_size", "refine", "fwhm",
        "reach",
    )  # fmt: skip

    na: Annotated[float | None, About("", (0.005, 1.7), "Numerical aperture.", "NA")]
    _: KW_ONLY
    immersion_index: Annotated[float | None, _IMMERSION] = None
    sample_index: Annotated[float | None, _SAMPLE] = None
    depth: Annotated[float, _DEPTH] = 0.0
    spherical: Annotated[float, _SPHERICAL] = 0.0
    pixel_size: Annotated[float | Sequence[float] | None, _VOXEL] = None
    refine: Annotated[bool, _REFINE] = False

    def __post_init__(self) -> None:
        super().__post_init__()
        # Impossible optics are refused here, and not at the first kernel.
        _ = self._optics

    @property
    def fwhm(self) -> tuple[float, ...]:
        """Extent in pixels of the part above half the peak, before the pixels blur it."""
        return voxels.widths(self._optics, self._voxel)

    @property
    def notes(self) -> tuple[str, ...]:
        """What was assumed, and what limits the result."""
        return () if self.na is None else tuple(self._notes(self.na))

    def kernel(self) -> Floats:
        """The PSF as an array: odd-sized, centred and summing to 1."""
        return voxels.kernel(self._optics, self._voxel).copy()

    def resolve(self, ndim: int, pixel_size: tuple[float, ...] | None) -> Self | UnknownPSF:
        """The PSF for such voxels or, with `refine`, a request to fit its aperture."""
        name = name_of(type(self))
        require_dimensions(type(self), ndim)
        if not (sizes := checked_sizes("pixel_size", self.pixel_size or pixel_size)):
            text = 'psf "{name}" needs the size of a pixel, which the image does not state; pass '
            text += "{pixel_size} in micrometres along {letters}"
            raise Fault.MISSING_OPTICS.naming(text, name=name, letters="ZYX"[-ndim:])
        # A stack's voxel serves its planes too.
        sizes = pixel_size_for(sizes[1:] if (len(sizes), ndim) == (3, 2) else sizes, ndim)
        stated = changed(self, pixel_size=sizes, refine=False)
        voxels.reach(stated._optics, stated._voxel)
        return UnknownPSF(name, (stated,)) if self.refine else stated

    def __repr__(self) -> str:
        return call_text(self)

    def _notes(self, na: float) -> Iterator[Message]:
        if self.immersion_index is None:
            index, medium = _usual_immersion(na)
            text = f"The objective was taken to work in {medium} (index {index:g})"
            yield Message(f"{text}; if it does not, pass immersion_index.", "immersion-assumed")
        if (most := self._optics.aperture) < na:
            yield Message(
                f"The sample's index limits the aperture to {most:.3g}.", "aperture-limit"
            )
        if self.pixel_size and max(self.fwhm[-2:]) < UNDERSAMPLED:
            finest = 1 / (2 * self._optics.cutoff)
            text = "The pixels are wider than the PSF, so little lateral detail can be regained; "
            text += f"pixels of {finest:.2g} µm would record it all. Check their size and unit."
            yield Message(text, "undersampled")

    @cached_property
    def _optics(self) -> Optics:
        raise NotImplementedError

    def _objective(self, wavelength: float | None) -> Optics:
        """The optics of the objective alone, at a wavelength."""
        if self.na is None or wavelength is None:
            raise Fault.MISSING_OPTICS(f"{self!r} lacks its optics; pass both na and wavelength")
        immersion = self.immersion_index or _usual_immersion(self.na)[0]
        if self.na >= immersion:
            raise Fault.CONFLICT(
                f"na is {self.na:g} but immersion_index is {immersion:g}, and no aperture reaches "
                "the index of its immersion; pass 1.333 for water or 1.518 for oil"
            )
        sample = self.sample_index or immersion
        optics = Optics(self.na, wavelength, immersion, sample, self.depth, self.spherical)
        sags = [n - math.sqrt(n**2 - optics.propagating**2) for n in (immersion, optics.sample)]
        if abs(self.depth * (sags[0] - sags[1])) > MOST_ABERRATION * wavelength:
            raise Fault.CONFLICT(
                f"depth is {self.depth:g} µm, where such unlike indices leave no focus; "
                "check depth, sample_index and immersion_index, or pass a measured PSF"
            )
        return optics

    @property
    def _voxel(self) -> tuple[float, ...]:
        if not isinstance(self.pixel_size, tuple) or len(self.pixel_size) == 1:
            raise Fault.MISSING_OPTICS(
                f"{self!r} has no pixels yet; pass pixel_size in micrometres, along YX or ZYX"
            )
        fwhm = voxels.widths(self._optics, self.pixel_size)
        if not MIN_FWHM <= min(fwhm) <= max(fwhm) <= MAX_FWHM:
            limits, span = f"{MIN_FWHM:g} to {MAX_FWHM:g}", f"{min(fwhm):.3g} to {max(fwhm):.3g}"
            text = "{pixel_size} {sizes} makes the PSF {span} pixels wide, outside {limits}; pass "
            text += "it in micrometres"
            raise Fault.INVALID.naming(text, sizes=self.pixel_size, span=span, limits=limits)
        return self.pixel_size


def stopped_down(model: AnyMicroscope, narrowing: float) -> AnyMicroscope:
    """The same microscope with an aperture that is exp(`narrowing`) times smaller."""
    optics = model._optics
    na = optics.aperture * math.exp(-narrowing)
    return changed(model, na=na, immersion_index=optics.immersion)


def _usual_immersion(na: float) -> tuple[float, str]:
    return next((index, medium) for highest, index, medium in IMMERSIONS if na <= highest)
