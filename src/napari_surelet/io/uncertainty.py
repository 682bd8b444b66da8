"""The uncertainty of a restoration as an image of its own, for formats that hold only one."""

from dataclasses import replace

import numpy as np

from napari_surelet.io.image import Image
from napari_surelet.io.restated import restated
from napari_surelet.recipe import Result

# The name that marks such a file as an output, and what its file's name has before the suffix.
SAVED_UNCERTAINTY, UNCERTAINTY_MARK = "SURELET UNCERTAINTY", ".uncertainty"


def uncertainty_image(image: Image, result: Result) -> Image:
    """With the calibration of `image`, and in the units in which its restoration is written."""
    factor = np.float32(restated(image, result.recipe)[1])
    data = result.uncertainty if factor == 1 else result.uncertainty * factor
    return replace(image, data=data, name=SAVED_UNCERTAINTY, record=None, variance=None, mask=None)
