"""The same PSF at another size."""

from dataclasses import fields
from typing import Any

import numpy as np

from napari_surelet.psf.interpolation import resampled
from napari_surelet.psf.measured import Measured
from napari_surelet.psf.model import PSF, normalised
from napari_surelet.psf.parametric import arguments, changed


def stretched(model: Any, factor: float) -> PSF:
    """A uniform PSF that is `factor` times as many pixels wide, in its own family."""
    if isinstance(model, Measured):
        kernel = np.maximum(resampled(model.array, np.full(model.array.ndim, 1 / factor)), 0)
        return Measured.from_kernel(normalised(kernel).astype(np.float32))
    widths = [
        it.metadata.get("argument", it.name) for it in fields(model) if it.metadata["unit"] == "px"
    ]
    factors = {"pixel_size": 1 / factor} | dict.fromkeys(widths, factor)
    changes = {
        name: (factors[name] * np.array(value)).tolist()
        for name, value in arguments(model).items()
        if value and name in factors
    }
    psf: PSF = changed(model, **changes)
    return psf
