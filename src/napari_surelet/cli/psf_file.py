"""PSFs as an image, to be saved."""

from collections.abc import Sequence

import numpy as np

from napari_surelet.cli.psf_flag import SAVED, channel_info
from napari_surelet.io import Image
from napari_surelet.psf.model import PSF


def psf_image(psfs: Sequence[PSF], space: str, image: Image) -> Image:
    """The PSF of each of an image's channels, centred in one shape, with the image's pixel size."""
    kernels = [psf.kernel() for psf in psfs]
    shape = np.max([kernel.shape for kernel in kernels], axis=0)
    padded = [np.pad(each, np.transpose([(shape - each.shape) // 2] * 2)) for each in kernels]
    return Image(
        np.stack(padded) if len(psfs) > 1 else padded[0],
        "C" + space if len(psfs) > 1 else space,
        spacing={axis: size for axis, size in image.spacing.items() if axis in space},
        unit=image.unit,
        channels=tuple(channel_info(image, number) for number in range(len(psfs))),
        name=SAVED,
    )
