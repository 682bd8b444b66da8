"""The PSF that the beads or stars of an image show."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from napari_surelet.numerics.arrays import Floats
from napari_surelet.psf.measured import Measured
from napari_surelet.psf.model import PSF
from napari_surelet.psf.varying import VaryingPSF


@dataclass(frozen=True, init=False, eq=False, repr=False)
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
    varying: VaryingPSF | None

    def at(self, position: ArrayLike) -> PSF:
        """The PSF at a position, which is the mean unless the sources change."""
        return self.varying.at(position) if self.varying else self

    def resolve(self, ndim: int, pixel_size: tuple[float, ...] | None) -> Measured:
        mean = super().resolve(ndim, pixel_size)
        if mean is self or self.varying is None:
            return mean
        varying = self.varying.resolve(ndim, pixel_size)
        return self._replace(
            array=mean.array, pixel_size=mean.pixel_size, notes=mean.notes, varying=varying
        )

    def _set_kernel(self, *arguments: Any) -> None:
        """The constructor takes only an array, so it knows of no sources."""
        super()._set_kernel(*arguments)
        no_sources = np.empty((0, self.array.ndim))
        self._set(positions=no_sources, rejected=no_sources, varying=None)


def mean_alone(beads: Beads) -> Beads:
    """The same without the change over the field."""
    return beads._replace(varying=None)
