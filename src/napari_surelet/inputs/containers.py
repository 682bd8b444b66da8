"""Take what xarray's and astropy's containers know, without importing either."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from napari_surelet.errors import Fault
from napari_surelet.metadata.axes import named_axes
from napari_surelet.metadata.units import MICROMETRE, physical


@dataclass(frozen=True)
class ContainerContents:
    """The pixels of an image, and what came with them. Steps are by the index of their axis."""

    pixels: Any
    axes: str | None = None
    steps: tuple[float | None, ...] = ()
    mask: Any = None
    variance: Any = None


def unpacked(image: Any) -> ContainerContents:
    """The contents of a `DataArray`, an `NDData` such as `CCDData`, a `Masked` or an array.

    Of an `io.Image` only the pixels are taken, since `stated_options` reads the rest.
    """
    if hasattr(image, "named_axes"):
        return ContainerContents(image.data)
    if hasattr(image, "dims") and hasattr(image, "coords"):
        steps = tuple(_step(image.coords[n]) if n in image.coords else None for n in image.dims)
        return ContainerContents(image.data, named_axes(image.dims), steps)
    if hasattr(image, "uncertainty") and hasattr(image, "mask"):
        return ContainerContents(image.data, mask=image.mask, variance=_variance(image.uncertainty))
    if hasattr(image, "unmasked"):
        return ContainerContents(np.asarray(image.unmasked), mask=image.mask)
    return ContainerContents(image)


def _step(coordinate: Any) -> float | None:
    """The even spacing of a coordinate. Plain indices have none."""
    values, unit = coordinate.values, str(coordinate.attrs.get("units", "")).strip()
    one = physical(1, unit or MICROMETRE)
    if values.dtype.kind not in "iuf" or len(values) < 2 or not one:
        return None
    steps = np.diff(values.astype(np.float64))
    step = abs(float(steps.mean()))
    if not step or not np.allclose(steps, steps.mean(), rtol=0.02, atol=0):
        return None
    return None if step == 1 and not unit else step * one[0]


def _variance(uncertainty: Any) -> Any:
    if uncertainty is None:
        return None
    powers = {"std": 2, "var": 1, "ivar": -1}
    if uncertainty.uncertainty_type not in powers:
        raise Fault.INVALID(
            f"the image's uncertainty is of the type {uncertainty.uncertainty_type!r:.40}; make it "
            "a StdDevUncertainty, VarianceUncertainty or InverseVariance, or pass image.data"
        )
    power, unit = powers[uncertainty.uncertainty_type], uncertainty.parent_nddata.unit
    with np.errstate(divide="ignore"):
        variance = np.asarray(uncertainty.array, np.float64) ** power
    if unit is not None and uncertainty.unit is not None:
        variance *= (uncertainty.unit**power).to(unit**2)
    return variance
