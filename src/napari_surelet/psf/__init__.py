"""Point spread functions: the models, and their estimation from an image."""

from napari_surelet.psf.airy import Airy
from napari_surelet.psf.anisotropic import Anisotropic
from napari_surelet.psf.beads import Beads, psf_from_beads
from napari_surelet.psf.blind import Finding, find_psf
from napari_surelet.psf.confocal import Confocal
from napari_surelet.psf.families import FAMILIES, Family, resolve_psf
from napari_surelet.psf.gaussian import Gaussian
from napari_surelet.psf.jinc import Jinc
from napari_surelet.psf.measured import Measured
from napari_surelet.psf.model import PSF, Parameter
from napari_surelet.psf.moffat import EllipticalMoffat, Moffat
from napari_surelet.psf.search import Request
from napari_surelet.psf.stored import psf_from_dict, psf_to_dict
from napari_surelet.psf.widefield import Widefield

__all__ = [
    "FAMILIES",
    "PSF",
    "Airy",
    "Anisotropic",
    "Beads",
    "Confocal",
    "EllipticalMoffat",
    "Family",
    "Finding",
    "Gaussian",
    "Jinc",
    "Measured",
    "Moffat",
    "Parameter",
    "Request",
    "Widefield",
    "find_psf",
    "psf_from_beads",
    "psf_from_dict",
    "psf_to_dict",
    "resolve_psf",
]
