"""The PSF that the beads or stars of an image show."""

import copy

from numpy.typing import ArrayLike

from napari_surelet.numerics.arrays import Floats
from napari_surelet.psf.measured import Measured
from napari_surelet.psf.model import PSF
from napari_surelet.psf.varying import VaryingPSF


class Beads(Measured):
    """The mean image of some point sources, for use as `psf`.

    Attributes
    ----------
    positions
        The centres of the sources that were averaged, as array indices of shape (n, ndim).
    rejected
        Likewise those that were left out: saturated, cut off, faint or unlike the others.
    varying
        The `VaryingPSF` if the sources change over their field, or else None. A restoration uses
        it in place of the mean, as its option `varying` allows.
    """

    positions: Floats
    rejected: Floats
    varying: VaryingPSF | None = None

    def at(self, position: ArrayLike) -> PSF:
        """The PSF at a position, which is the mean unless the sources change."""
        return self.varying.at(position) if self.varying else self

    def resolve(self, ndim: int, pixel_size: tuple[float, ...] | None) -> Measured:
        mean = super().resolve(ndim, pixel_size)
        if mean is self or self.varying is None:
            return mean
        own = {"array": mean.array, "pixel_size": mean.pixel_size, "notes": mean.notes}
        return _with(self, **own, varying=self.varying.resolve(ndim, pixel_size))


def mean_alone(beads: Beads) -> Beads:
    """The same without the change over the field."""
    return _with(beads, varying=None)


def _with(beads: Beads, **fields: object) -> Beads:
    changed = copy.copy(beads)
    vars(changed).pop("fwhm", None)
    vars(changed).update(fields)
    return changed
