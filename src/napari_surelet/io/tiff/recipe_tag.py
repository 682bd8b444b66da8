"""A private TIFF tag for a long recipe.

One with a measured PSF can take megabytes, which would burden every reader of the description.
"""

import json
import zlib
from dataclasses import replace
from typing import Any

from napari_surelet.io.image import Image
from napari_surelet.recipe.stored import MOST_CHARACTERS

TAG, UNDEFINED, LONGEST_INLINE = 65117, 7, 2**16
POINTER = f"in TIFF tag {TAG}"


def with_short_record(image: Image) -> tuple[Image, list[Any]]:
    """The image with a short record, and tifffile's `extratags` for the rest."""
    if not image.record or len(text := json.dumps(image.record._recipe)) <= LONGEST_INLINE:
        return image, []
    packed = zlib.compress(text.encode(), 1)
    short = replace(image, record=replace(image.record, _recipe=POINTER))
    return short, [(TAG, UNDEFINED, len(packed), packed, True)]


def with_whole_recipe(image: Image, page: Any) -> Image:
    """The image with its whole record, from the first page of its series."""
    if not image.record or image.record._recipe != POINTER or TAG not in page.tags:
        return image
    text = zlib.decompressobj().decompress(page.tags[TAG].value, MOST_CHARACTERS)
    return replace(image, record=replace(image.record, _recipe=json.loads(text)))
