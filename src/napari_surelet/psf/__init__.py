"""Point spread functions: the models, and their estimation from an image."""

from napari_surelet.psf.anisotropic import Anisotropic
from napari_surelet.psf.blind import Finding, find_psf
from napari_surelet.psf.families import FAMILIES, Family, resolve_psf
from napari_surelet.psf.gaussian import Gaussian
from napari_surelet.psf.jinc import Jinc
from napari_surelet.psf.measured import Measured
from napari_surelet.psf.model import PSF, Parameter
from napari_surelet.psf.moffat import EllipticalMoffat, Moffat
from napari_surelet.psf.search import Request
from napari_surelet.psf.stored import psf_from_dict, psf_to_dict

__all__ = [
    "FAMILIES",
    "PSF",
    "Anisotropic",
    "EllipticalMoffat",
    "Family",
    "Finding",
    "Gaussian",
    "Jinc",
    "Measured",
    "Moffat",
    "Parameter",
    "Request",
    "find_psf",
    "psf_from_dict",
    "psf_to_dict",
    "resolve_psf",
]
