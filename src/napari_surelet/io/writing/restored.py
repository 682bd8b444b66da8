"""What a restoration changes in an image's metadata, and what goes beside it as images."""

import re
from dataclasses import replace
from typing import Any

import numpy as np

from napari_surelet.inputs.optics import SUITED
from napari_surelet.inputs.stated import infos_along_c
from napari_surelet.io.image import Image
from napari_surelet.metadata.axes import channel_places
from napari_surelet.metadata.optics import NUMERIC_OPTICS, ChannelInfo
from napari_surelet.psf.families import family_name
from napari_surelet.psf.microscope import Microscope
from napari_surelet.psf.parametric import arguments
from napari_surelet.psf.varying import at_centre
from napari_surelet.recipe import Recipe, Result

# Cards that measure the PSF, the noise or the saturation, and so are wrong after a restoration.
MEASURED = re.compile(
    r"(PSF_?|L1|IMG?)?FWHM\w*|SEEING|ELLIP\w*|HF[RD]|(SKY|BACK|BKG|AV)_?(SIG(MA)?|RMS|NOISE)|RMS"
    r"|NOISE(\d\d)?|SATURAT[EAB]|SATLEVEL|MAXLIN"
)
RESOLUTION = "SLFWHM"
FITTED = ("na", "immersion_index")
# The attributes of a result that hold further images, and the option that asks for each. A file of
# one has the attribute at the end of its stem.
COMPANIONS = {"uncertainty": "uncertainty", "haze": "remove_haze"}
# The name of each when it is saved, which marks it as an output.
SAVED = {name: f"SURELET {name.upper()}" for name in COMPANIONS}


def restored_channels(image: Image, recipe: Recipe) -> tuple[ChannelInfo, ...]:
    """The image's channels, with the optics of any microscope's PSF that was given for them."""
    infos = list(infos_along_c(image))
    for place, channel in zip(channel_places(image.sizes), recipe.channels, strict=False):
        psf = at_centre(channel.psf)
        # By their arguments' names, since a two-photon model has its laser as its wavelength.
        given = arguments(psf) if isinstance(psf, Microscope) else {}
        if given.get("na"):
            own = infos[number := place.get("C", 0)]
            stated = {name: given[name] for name in NUMERIC_OPTICS if given.get(name)}
            if "psf" in channel.estimated:
                # The aperture is a fit, and the immersion may have been assumed for it.
                stated = {key: it for key, it in stated.items() if key not in FITTED}
            infos[number] = replace(own, **stated, mode=own.mode or SUITED[family_name(psf)][0])
    return tuple(infos) if set(infos) != {ChannelInfo()} else image.channels


def with_input_cards_marked(before: Any, *more: re.Pattern[str]) -> Any:
    """A copy of a header with INPUT before each keyword that is in `MEASURED`, or in `more`."""
    header = before.copy()
    for number, card in enumerate(before.cards):
        if any(it.fullmatch(card.keyword) for it in (MEASURED, *more)):
            del header[number]
            header.insert(number, (f"HIERARCH INPUT {card.keyword}", card.value), useblanks=False)
    return header


def restored_header(image: Image, recipe: Recipe) -> tuple[Any, float]:
    """The header of a restoration of `image`, and the factor on values that are per beam."""
    if image.header is None:
        return None, 1.0
    from napari_surelet.io.fits.beam import set_beam

    header = with_input_cards_marked(image.header)
    del header[f"{RESOLUTION}?"]
    widths, *others = {channel.resolution for channel in recipe.channels}
    if others or not all(widths):
        return header, 1.0
    for axis, width in zip(recipe.space, widths, strict=True):
        header[RESOLUTION + axis] = (width, f"[pixel] FWHM of the Gaussian PSF along {axis}")
    return header, set_beam(header, widths) if recipe.space == "YX" else 1.0


def companion_image(image: Image, result: Result, name: str) -> Image:
    """With the calibration of `image`, and in the units in which its restoration is written."""
    factor = np.float32(restored_header(image, result.recipe)[1])
    data = getattr(result, name) if factor == 1 else getattr(result, name) * factor
    return replace(image, data=data, name=SAVED[name], record=None, variance=None, mask=None)
