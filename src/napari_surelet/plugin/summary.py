"""What was found for a channel: in words for the panel, and as plain data for metadata."""

from collections.abc import Iterable, Sequence
from dataclasses import asdict
from typing import Any, Protocol

import napari_surelet as sl
from napari_surelet.psf import PSF, psf_to_dict


class Finding(Protocol):
    """A channel of either a restoration or a PSF estimate."""

    @property
    def psf(self) -> PSF: ...
    @property
    def noise(self) -> sl.Noise: ...
    @property
    def reliable(self) -> bool: ...
    @property
    def notes(self) -> Sequence[str]: ...


def record(finding: Finding, doubts: Sequence[str] = ()) -> dict[str, Any]:
    """JSON-safe facts for a layer's metadata. `doubts` are those that the core cannot see."""
    return {
        # A measured kernel is the data of the PSF layer already.
        "psf": {key: value for key, value in psf_to_dict(finding.psf).items() if key != "kernel"},
        "fwhm": [float(width) for width in finding.psf.fwhm],
        "noise": {name: float(value) for name, value in asdict(finding.noise).items()},
        "reliable": bool(finding.reliable) and not doubts,
        "notes": [*finding.notes, *doubts],
    }


def describe(facts: dict[str, Any], pixel_sizes: Sequence[Any]) -> str:
    """A `record` in words, with widths also in physical units where the layer has them."""
    fwhm, noise = facts["fwhm"], sl.Noise(**facts["noise"])
    widths = f"{_product(fwhm)} px"
    if all(map(is_calibrated, pixel_sizes)):
        lengths = [width * size for width, size in zip(fwhm, pixel_sizes, strict=True)]
        if len({length.units for length in lengths}) == 1:
            widths += f"\nFWHM: {_product(it.magnitude for it in lengths)} {lengths[0].units:~P}"
        else:
            widths += "\nFWHM: " + " × ".join(f"{length:.3g~P}" for length in lengths)
    level = f"σ = {noise.sigma:.3g}"
    if noise.gain:
        level += f", gain {noise.gain:.3g}, offset {noise.offset:.4g}"
    return f"PSF: {facts['psf']['family']}\nFWHM: {widths}\nNoise: {level}"


def is_calibrated(pixel_size: Any) -> bool:
    return str(pixel_size.units) not in ("pixel", "dimensionless")


def _product(values: Iterable[float]) -> str:
    return " × ".join(f"{value:.3g}" for value in values)
