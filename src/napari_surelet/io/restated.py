"""What a restoration changes in the metadata, and the values that go with a new FITS header."""

import re
from dataclasses import replace
from typing import Any

from napari_surelet.axes import channel_places
from napari_surelet.io.image import ChannelInfo, Image
from napari_surelet.psf.families import family_name
from napari_surelet.psf.varying import at_centre
from napari_surelet.recipe import Recipe

# Cards that measure the PSF or the noise of the pixels. Those of the site or the detector hold.
MEASURED = re.compile(
    r"(PSF_?|L1|IMG?)?FWHM\w*|SEEING|ELLIP\w*|HF[RD]|(SKY|BACK|BKG|AV)_?(SIG(MA)?|RMS|NOISE)|RMS|NOISE"
)
RESOLUTION = "SLFWHM"
OPTICS = ("na", "wavelength", "excitation", "immersion_index", "sample_index", "pinhole")


def with_stated_optics(image: Image, recipe: Recipe) -> tuple[ChannelInfo, ...]:
    """The image's channels, with the optics of any microscope's PSF that was given for them."""
    infos = list(image.channels or [ChannelInfo()] * image.sizes.get("C", 1))
    for place, channel in zip(channel_places(image.sizes), recipe.channels, strict=False):
        stated = {name: getattr(channel.psf, name, None) for name in OPTICS}
        if stated["na"]:
            own = infos[number := place.get("C", 0)]
            if "psf" in channel.estimated:
                # The aperture is a fit, and the immersion may have been assumed for it.
                del stated["na"], stated["immersion_index"]
            stated["mode"] = own.mode or family_name(at_centre(channel.psf))
            infos[number] = replace(own, **{name: it for name, it in stated.items() if it})
    return tuple(infos) if set(infos) != {ChannelInfo()} else image.channels


def without_measurements(before: Any) -> Any:
    """A copy of a header in which the cards that measure the input say so."""
    header = before.copy()
    for number, card in enumerate(before.cards):
        if MEASURED.fullmatch(card.keyword):
            del header[number]
            header.insert(number, (f"HIERARCH INPUT {card.keyword}", card.value), useblanks=False)
    return header


def restated(image: Image, recipe: Recipe) -> tuple[Any, float]:
    """The header of a restoration of `image`, and the factor on its values. That is 1 unless
    they are stated for each beam."""
    if image.header is None:
        return None, 1.0
    from napari_surelet.io.beam import restate_beam

    header = without_measurements(image.header)
    del header[f"{RESOLUTION}?"]
    widths, *others = {channel.resolution for channel in recipe.channels}
    if others or not all(widths):
        return header, 1.0
    for axis, width in zip(recipe.space, widths, strict=True):
        header[RESOLUTION + axis] = (width, f"[pixel] FWHM of the Gaussian PSF along {axis}")
    return header, restate_beam(header, widths) if recipe.space == "YX" else 1.0
