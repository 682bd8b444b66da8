"""The detector: its noise, its bad pixels, and units that do not depend on it."""

from napari_surelet.noise.defects import BadPixels, Defects, Flag, find_defects
from napari_surelet.noise.model import Noise
from napari_surelet.noise.normalization import Normalization
from napari_surelet.noise.transfer import PhotonTransfer, measure_transfer

__all__ = [
    "BadPixels", "Defects", "Flag", "Noise", "Normalization", "PhotonTransfer", "find_defects",
    "measure_transfer",
]  # fmt: skip
