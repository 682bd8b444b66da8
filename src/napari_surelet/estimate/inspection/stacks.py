"""What the network for stacks says: the kind of microscope, and its blur."""

import numpy as np

from napari_surelet.estimate.inspection import summary
from napari_surelet.estimate.inspection.windows import Inspector
from napari_surelet.estimate.patches import Patches

# Light sheets count as Gaussian, and spinning disks as confocal.
FAMILIES = ("widefield", "confocal", "gaussian")
# "shear" is how far the PSF leans along Y and X.
OUTPUTS = {"family": 3, "size": 6, "size_error": 6, "shear": 2, "shear_error": 1}
INSPECTOR = Inspector(
    "stack-trunk-1", "stack-head-1", OUTPUTS, lambda it: (summary.of_patch(it), {})
)
# So many planes of each patch are shown to the network for planes.
PLANES = 8


def planes_of(stacks: Patches) -> Patches:
    """Some planes of each patch, from all depths, and its brightest."""
    depth, planes = stacks.shape[0], []
    for stack in stacks.pixels:
        brightest = np.nan_to_num(stack[:, ::2, ::2]).var(axis=(1, 2)).argmax()
        evenly = (np.arange(PLANES) + 0.5) * depth // PLANES
        planes += list(stack[np.unique(np.append(evenly, brightest).astype(int))])
    return Patches(planes, [], np.zeros((len(planes), 2), np.int64))
