"""PSFs to and from plain data, as a recipe stores them."""

import base64
import math
import zlib
from dataclasses import dataclass
from typing import Annotated, Any, Literal, TypeAlias, cast

import numpy as np
from annotated_types import Gt, Interval, Len, MinLen

from napari_surelet.metadata.versioned import VersionedFormat
from napari_surelet.numerics.arrays import Floats
from napari_surelet.psf.families import FAMILIES, MEASURED, family_name
from napari_surelet.psf.measured import Measured
from napari_surelet.psf.model import PSF, check_kernel_size
from napari_surelet.psf.parametric import EveryAxis, arguments
from napari_surelet.psf.varying import (
    FARTHEST,
    MOST_PSFS,
    VaryingPSF,
    at_centre,
    grid_shape,
    on_grid,
    width_range,
)

DTYPES = {"float32": "<f4", "float64": "<f8"}
FORMAT = VersionedFormat("stored PSF", [])
VARYING = "varying"
Place: TypeAlias = Annotated[float, Interval(gt=-FARTHEST, lt=FARTHEST)]


@dataclass(frozen=True)
class KernelSchema:
    """The values are in C order and little-endian: all their first bytes, then all their second."""

    shape: Annotated[tuple[Annotated[int, Gt(0)], ...], Len(1, 3)]
    dtype: Literal["float32", "float64"]
    encoding: Literal["shuffle+zlib+base64"]
    data: str


@dataclass(frozen=True)
class MeasuredSchema:
    kernel: KernelSchema
    pixel_size: tuple[float, ...] | None = None


@dataclass(frozen=True)
class VaryingSchema:
    nodes: Annotated[tuple[Annotated[tuple[Place, ...], MinLen(1)], ...], Len(1, 3)]
    extent: tuple[Annotated[int, Gt(0)], ...] | None
    psfs: Annotated[list[dict[str, Any]], Len(1, MOST_PSFS)]


def psf_fields(psf: PSF) -> dict[str, Any]:
    """The family's name and the model's fields, as JSON can hold them, without any kernel.

    A varying PSF gives those at its centre, and the range of its widths.
    """
    if isinstance(psf, VaryingPSF):
        least, greatest = map(list, width_range(psf))
        span = {"grid": list(grid_shape(psf)), "least_fwhm": least, "greatest_fwhm": greatest}
        return psf_fields(at_centre(psf)) | {VARYING: span}
    if (name := family_name(psf)) in FAMILIES:
        fields = arguments(psf)
    else:
        fields = {"pixel_size": psf.pixel_size if isinstance(psf, Measured) else None}
    given = {key: _plain(value) for key, value in fields.items() if value is not None}
    return {"family": name, **given}


def psf_to_dict(psf: PSF) -> dict[str, Any]:
    """The same with the kernel of a PSF that has no parameters, as a recipe stores it."""
    if isinstance(psf, VaryingPSF):
        grid = VaryingSchema(psf.nodes, psf.extent, list(map(psf_to_dict, psf.psfs)))
        return {"family": VARYING, **vars(grid)}
    stored = psf_fields(psf)
    if stored["family"] == MEASURED:
        stored["kernel"] = _packed(psf.kernel())
    return stored


def psf_from_dict(stored: Any) -> PSF:
    """The PSF that `psf_to_dict` described."""
    fields = FORMAT.checked(dict[str, Any], stored, "psf")
    if (name := fields.pop("family", None)) == MEASURED:
        measured = FORMAT.checked(MeasuredSchema, fields, "psf")
        return Measured.from_kernel(_unpacked(measured.kernel), measured.pixel_size)
    if name == VARYING:
        return _varying(FORMAT.checked(VaryingSchema, fields, "psf"))
    if name not in list(FAMILIES):
        raise FORMAT.damaged(f"has the unknown family {name!r:.60}, perhaps of a newer release")
    try:
        psf = cast(PSF, FAMILIES[name].model(**fields))
    except TypeError as error:
        known = list(FAMILIES[name].parameters)
        raise FORMAT.damaged(f"has the fields {list(fields)!s:.200} instead of {known}") from error
    # A model that still lacks its width says so here, and not when it is applied.
    _ = psf.fwhm
    return psf


def _varying(stored: VaryingSchema) -> VaryingPSF:
    nodes, count = stored.nodes, math.prod(map(len, stored.nodes))
    if any((np.diff(along) <= 0).any() for along in nodes):
        raise FORMAT.damaged("has nodes that do not rise")
    if len(stored.psfs) != count or any(psf.get("family") == VARYING for psf in stored.psfs):
        raise FORMAT.damaged(f"needs a plain PSF for each of its {count} nodes")
    if stored.extent is not None and len(stored.extent) != len(nodes):
        raise FORMAT.damaged(f"needs {len(nodes)} values in extent")
    return on_grid(nodes, list(map(psf_from_dict, stored.psfs)), stored.extent)


def _plain(value: object) -> object:
    if isinstance(value, EveryAxis):
        return value[0]
    return list(value) if isinstance(value, tuple) else value


def _packed(kernel: Floats) -> dict[str, object]:
    dtype: Any = "float32" if np.array_equal(kernel, kernel.astype(np.float32)) else "float64"
    values = np.ascontiguousarray(kernel, DTYPES[dtype])
    shuffled = values.reshape(-1, 1).view(np.uint8).T.tobytes()
    data = base64.b64encode(zlib.compress(shuffled, 1)).decode("ascii")
    packed = KernelSchema(kernel.shape, dtype, "shuffle+zlib+base64", data)
    return {name: _plain(value) for name, value in vars(packed).items()}


def _unpacked(packed: KernelSchema) -> Floats:
    shape, dtype = packed.shape, np.dtype(DTYPES[packed.dtype])
    check_kernel_size(shape)
    damaged = FORMAT.damaged("has a damaged kernel")
    length, inflater = math.prod(shape) * dtype.itemsize, zlib.decompressobj()
    try:
        shuffled = inflater.decompress(base64.b64decode(packed.data), length + 1)
    except (ValueError, zlib.error) as error:
        raise damaged from error
    if len(shuffled) != length or not inflater.eof:
        raise damaged
    values = np.frombuffer(shuffled, np.uint8).reshape(dtype.itemsize, -1).T.copy()
    return np.asarray(values.view(dtype).reshape(shape), np.float64)
