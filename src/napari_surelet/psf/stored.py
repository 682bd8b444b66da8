"""PSFs to and from plain data, as a recipe stores them."""

import base64
import math
import zlib
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np

from napari_surelet.arrays import Floats
from napari_surelet.errors import InputError
from napari_surelet.psf.families import FAMILIES, MEASURED, family_name
from napari_surelet.psf.measured import Measured
from napari_surelet.psf.model import PSF, EveryAxis, arguments, check_kernel_size

# The values in C order and little-endian; the first bytes of all, then the second bytes, and so on.
ENCODING = "shuffle+zlib+base64"
DTYPES = {"float32": "<f4", "float64": "<f8"}


def psf_to_dict(psf: PSF) -> dict[str, Any]:
    """The family's name and the model's fields, as JSON can hold them."""
    if (name := family_name(psf)) in FAMILIES:
        fields = arguments(psf)
    else:
        sizes = psf.pixel_size if isinstance(psf, Measured) else None
        fields = {"pixel_size": sizes, "kernel": _packed(psf.kernel())}
    given = {key: _plain(value) for key, value in fields.items() if value is not None}
    return {"family": name, **given}


def psf_fields(psf: PSF) -> dict[str, Any]:
    """The same without a measured kernel, for people to read."""
    return {key: value for key, value in psf_to_dict(psf).items() if key != "kernel"}


def psf_from_dict(stored: object) -> PSF:
    """The PSF that `psf_to_dict` described."""
    if not isinstance(stored, Mapping):
        raise InputError(
            f"the stored PSF is {stored!r:.60}, not a table of fields; save it again",
            code="damaged-document",
        )
    fields = dict(stored)
    name = fields.pop("family", None)
    if not isinstance(name, str) or name not in (MEASURED, *FAMILIES):
        raise InputError(
            f"the stored PSF has the unknown family {name!r:.60}; "
            "save it again, or update napari-surelet",
            code="damaged-document",
        )
    if name == MEASURED:
        _check_fields(name, fields, ["kernel", "pixel_size"], ["kernel"])
        return Measured.from_kernel(_unpacked(fields["kernel"]), fields.get("pixel_size"))
    parameters = FAMILIES[name].parameters.values()
    required = [parameter.name for parameter in parameters if parameter.required]
    _check_fields(name, fields, [parameter.name for parameter in parameters], required)
    psf: PSF = FAMILIES[name].model(**fields)
    # A model that still lacks its width says so here, and not when it is applied.
    _ = psf.fwhm
    return psf


def _check_fields(
    name: str, fields: Collection[object], known: list[str], required: list[str]
) -> None:
    if not set(required) <= set(fields) <= set(known):
        raise InputError(
            f"the stored {name} PSF has the fields {list(fields)!s:.200} "
            f"instead of {known}; save it again, or update napari-surelet",
            code="damaged-document",
        )


def _plain(value: object) -> object:
    if isinstance(value, EveryAxis):
        return value[0]
    return list(value) if isinstance(value, tuple) else value


def _packed(kernel: Floats) -> dict[str, object]:
    dtype = "float32" if np.array_equal(kernel, kernel.astype(np.float32)) else "float64"
    values = np.ascontiguousarray(kernel, DTYPES[dtype])
    shuffled = values.reshape(-1, 1).view(np.uint8).T.tobytes()
    data = base64.b64encode(zlib.compress(shuffled, 1)).decode("ascii")
    return {"shape": list(kernel.shape), "dtype": dtype, "encoding": ENCODING, "data": data}


def _unpacked(packed: Any) -> Floats:
    damaged = InputError(
        "the stored PSF's kernel is damaged or in an unknown encoding; "
        "save it again, or update napari-surelet",
        code="damaged-document",
    )
    match packed:
        case {"shape": [*shape], "dtype": str(name), "encoding": encoding, "data": str(data)}:
            sound = 1 <= len(shape) <= 3 and all(type(size) is int and size > 0 for size in shape)
            if not sound or name not in DTYPES or encoding != ENCODING:
                raise damaged
        case _:
            raise damaged
    check_kernel_size(tuple(shape))
    dtype = np.dtype(DTYPES[name])
    length, inflater = math.prod(shape) * dtype.itemsize, zlib.decompressobj()
    try:
        shuffled = inflater.decompress(base64.b64decode(data), length + 1)
    except (ValueError, zlib.error) as error:
        raise damaged from error
    if len(shuffled) != length or not inflater.eof:
        raise damaged
    values = np.frombuffer(shuffled, np.uint8).reshape(dtype.itemsize, -1).T.copy()
    return np.asarray(values.view(dtype).reshape(shape), np.float64)
