"""The detector: its noise, its bad pixels, and units that do not depend on it."""

from napari_surelet.noise.defects import BadPixels, Defects, Flag, find_defects
from napari_surelet.noise.model import Noise
from napari_surelet.noise.transfer import Transfer, fit_noise, measure_transfer
from napari_surelet.noise.units import Units

__all__ = [
    "BadPixels",
    "Defects",
    "Flag",
    "Noise",
    "Transfer",
    "Units",
    "find_defects",
    "fit_noise",
    "measure_transfer",
]
