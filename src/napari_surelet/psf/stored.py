"""PSFs to and from plain data, as a recipe stores them."""

from collections.abc import Mapping
from typing import Any

from napari_surelet.errors import InputError
from napari_surelet.psf.families import FAMILIES
from napari_surelet.psf.measured import Measured
from napari_surelet.psf.model import PSF, EveryAxis

MEASURED = "measured"


def psf_to_dict(psf: PSF) -> dict[str, Any]:
    """The family's name and the model's fields, as JSON can hold them."""
    for name, family in FAMILIES.items():
        if type(psf) is family.model:
            fields = {field.name: _plain(getattr(psf, field.name)) for field in family.parameters}
            return {"family": name, **fields}
    return {"family": MEASURED, "kernel": psf.kernel().tolist()}


def psf_from_dict(stored: object) -> PSF:
    """The PSF that `psf_to_dict` described."""
    if not isinstance(stored, Mapping):
        raise InputError(f"the stored PSF is {stored!r:.60}, not a table of fields; save it again")
    fields = dict(stored)
    name = fields.pop("family", None)
    if not isinstance(name, str) or name not in (MEASURED, *FAMILIES):
        raise InputError(
            f"the stored PSF has the unknown family {name!r:.60}; "
            "save it again, or update napari-surelet"
        )
    expected = ["kernel"] if name == MEASURED else [p.name for p in FAMILIES[name].parameters]
    if set(fields) != set(expected):
        raise InputError(
            f"the stored {name} PSF has the fields {list(fields)!s:.200} "
            f"instead of {expected}; save it again"
        )
    psf: PSF = (Measured.from_kernel if name == MEASURED else FAMILIES[name].model)(**fields)
    return psf


def _plain(value: object) -> object:
    if isinstance(value, EveryAxis):
        return value[0]
    return list(value) if isinstance(value, tuple) else value
