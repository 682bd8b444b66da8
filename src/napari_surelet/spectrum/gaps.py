"""Missing pixels, closed so that their edges add no power to a spectrum."""

import numpy as np
from scipy import ndimage

from napari_surelet.arrays import Mask, Pixels


def close_gaps(patch: Pixels, missing: Mask) -> tuple[Pixels, Pixels]:
    """The patch with its gaps filled, and weights that fade out around the larger gaps."""
    known = (~missing).astype(np.float32)
    values = np.where(missing, np.float32(0), patch)
    cover = ndimage.uniform_filter(known, 3)
    near = ndimage.uniform_filter(values, 3) / np.maximum(cover, 1e-3)
    wide = ndimage.maximum_filter(missing & (cover < 0.6), 13).astype(np.float32)
    weights = 1 - ndimage.uniform_filter(ndimage.uniform_filter(wide, 7), 7)
    return np.where(missing, near, patch), weights
