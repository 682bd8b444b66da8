"""Blind deconvolution of microscope and telescope images."""

import gc
from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from napari_surelet.beads import psf_from_beads
    from napari_surelet.coaddition import Combined, combine
    from napari_surelet.errors import InputError, ReliabilityWarning
    from napari_surelet.metadata.frames import FrameSummary
    from napari_surelet.noise import BadPixels, Noise
    from napari_surelet.photometry import Fluxes, measure_flux
    from napari_surelet.pipeline import PSFEstimate, deconvolve, estimate_noise, estimate_psf
    from napari_surelet.psf.airy import Airy
    from napari_surelet.psf.anisotropic import Anisotropic
    from napari_surelet.psf.beads import Beads
    from napari_surelet.psf.confocal import Confocal
    from napari_surelet.psf.defocus import Defocus
    from napari_surelet.psf.gaussian import Gaussian
    from napari_surelet.psf.jinc import Jinc
    from napari_surelet.psf.light_sheet import LightSheet
    from napari_surelet.psf.measured import Measured
    from napari_surelet.psf.model import PSF
    from napari_surelet.psf.moffat import EllipticalMoffat, Moffat
    from napari_surelet.psf.motion import Motion
    from napari_surelet.psf.spinning_disk import SpinningDisk
    from napari_surelet.psf.sted import STED
    from napari_surelet.psf.two_photon import TwoPhoton
    from napari_surelet.psf.varying import VaryingPSF
    from napari_surelet.psf.widefield import Widefield
    from napari_surelet.recipe import Channel, Recipe, Result, Risk

__all__ = [
    "PSF", "STED", "Airy", "Anisotropic", "BadPixels", "Beads", "Channel", "Combined", "Confocal",
    "Defocus", "EllipticalMoffat", "Fluxes", "FrameSummary", "Gaussian", "InputError", "Jinc",
    "LightSheet", "Measured", "Moffat", "Motion", "Noise", "PSFEstimate", "Recipe",
    "ReliabilityWarning", "Result", "Risk", "SpinningDisk", "TwoPhoton", "VaryingPSF", "Widefield",
    "combine", "deconvolve", "estimate_noise", "estimate_psf", "measure_flux", "psf_from_beads",
]  # fmt: skip

# Searched in this order, from the lightest to import to the heaviest.
_HOMES = (
    "errors",
    "metadata.frames",
    "psf.families",
    "psf.beads",
    "noise",
    "recipe",
    "beads",
    "photometry",
    "pipeline",
    "coaddition",
)


def __getattr__(name: str) -> Any:
    """Import a public name on first use, so that napari and ``surelet --help`` start at once."""
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    modules = (import_module(f"{__name__}.{home}") for home in _HOMES)
    # Imports make no garbage, yet the search for it takes a tenth of their time.
    collecting = gc.isenabled()
    gc.disable()
    try:
        globals()[name] = next(getattr(module, name) for module in modules if hasattr(module, name))
    finally:
        if collecting:
            gc.enable()
    return globals()[name]


def __dir__() -> list[str]:
    return sorted(__all__)
