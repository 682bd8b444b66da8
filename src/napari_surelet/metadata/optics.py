"""A channel's name, colour and optics, and the words and units in which makers state them."""

import re
from dataclasses import dataclass
from typing import Any

from napari_surelet.errors import invalid
from napari_surelet.metadata import units

# For a pattern that names each immersion, its index and OME's name. Silicone comes before oil.
IMMERSIONS = {
    "air|dry": (1.0, "Air"),
    "wat": (1.333, "Water"),
    "sil": (1.406, "Other"),
    "glyc": (1.456, "Glycerol"),
    "oil": (1.518, "Oil"),
}
# Makers' indices for one immersion differ by less than this.
SAME_INDEX = 0.02
# For each mode, OME's name and a pattern for those of others. The more particular come first.
MODES = {
    # A scanner's detector of transmitted light has no pinhole.
    "brightfield": ("BrightField", r"bright-?field|transmit|phase|\bdic\b|dicontrast"),
    # Nikon's confocals that reassign photons are sharper than a confocal model allows.
    "sim": ("StructuredIllumination", r"structured|\b(i?sim|sora|livesr|rcm|vcs)\b"),
    "spinning-disk": ("SpinningDiskConfocal", "spinning"),
    "multiphoton": ("MultiPhotonMicroscopy", "multi-?photon|two-?photon"),
    "sted": ("STED", r"\bsted\b"),
    "light-sheet": ("SPIM", "spim|sheet"),
    "tirf": ("TIRF", "tirf|totalinternal"),
    "confocal": ("LaserScanningConfocalMicroscopy", "confocal|laserscan"),
    "widefield": ("WideField", "wide-?field|camera"),
}
# The diameter of the Airy disc, in wavelengths over the aperture.
AIRY = 1.22
NUMERIC_OPTICS = ("na", "wavelength", "excitation", "immersion_index", "pinhole", "sample_index")


@dataclass(frozen=True)
class ChannelInfo:
    """What a file says of one channel. What it does not say is empty or None.

    Attributes
    ----------
    color
        Six hexadecimal digits, RRGGBB.
    na
        Numerical aperture of the objective.
    wavelength, excitation
        Of the emitted and of the exciting light, in micrometres.
    immersion_index
        Refractive index of the immersion.
    pinhole
        Its diameter in Airy units of the emitted light.
    sample_index
        Refractive index of the mounting medium.
    mode
        "widefield", "confocal", "spinning-disk", "multiphoton", "light-sheet", "tirf", "sted",
        "sim" or "brightfield".
    """

    name: str = ""
    color: str | None = None
    na: float | None = None
    wavelength: float | None = None
    excitation: float | None = None
    immersion_index: float | None = None
    pinhole: float | None = None
    sample_index: float | None = None
    mode: str | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.name, str):
            raise invalid("name", self.name, "text")
        if self.color is not None and not re.fullmatch("[0-9A-Fa-f]{6}", str(self.color)):
            raise invalid("color", self.color, 'RRGGBB, such as "00FF00"')
        if self.mode not in (None, *MODES):
            raise invalid("mode", self.mode, f"one of {', '.join(MODES)}, or None")
        for name in NUMERIC_OPTICS:
            if (value := getattr(self, name)) is not None and not units.is_number_above(value, 0):
                raise invalid(name, value, "a positive number, or None")


def immersion_index(na: float | None, *stated: Any) -> float | None:
    """The first of some indices or names of media that the aperture allows."""
    for each in stated:
        named = (it[0] for word, it in IMMERSIONS.items() if re.search(word, str(each).lower()))
        if (index := units.positive(each) or next(named, None)) and max(na or 0, 0.99) < index <= 2:
            return index
    return None


def immersion_name(index: float) -> str:
    """As OME has it."""
    return next((name for it, name in IMMERSIONS.values() if abs(index - it) < SAME_INDEX), "Other")


def mode(stated: Any) -> str | None:
    """The one of `MODES` that a text names."""
    text = str(stated).lower()
    return next((name for name, (_, words) in MODES.items() if re.search(words, text)), None)


def airy_units(diameter: Any, magnification: Any, na: Any, wavelength: Any) -> float | None:
    """A pinhole of this diameter in the objective's image, if all is known. Lengths are in µm."""
    known = list(filter(None, map(units.positive, (diameter, magnification, na, wavelength))))
    if len(known) < 4:
        return None
    diameter, magnification, na, wavelength = known
    return float(f"{diameter / magnification / (AIRY * wavelength / na):.4g}")


def band_centre(start: Any, stop: Any) -> float | None:
    """The middle in micrometres of a detector's band, whose ends are in nanometres."""
    low, high = units.positive(start), units.positive(stop)
    return units.positive(low + high, 5e-4) if low and high else None


def at_wavelength(pinhole: Any, reference: Any, wavelength: float | None) -> float | None:
    """A pinhole in the Airy units of a `reference` in nanometres, in those of `wavelength`."""
    stated = units.positive(reference, 1e-3)
    return units.positive(pinhole, stated / wavelength if stated and wavelength else 1)
