"""The samples of a colour image, which show the same objects.

Restored apart, an object near the noise is sharpened in one sample and not in another, and takes
that one's colour. So each gets the shape of their sum, and the share of it that the data show.
"""

from collections.abc import Sequence

import numpy as np

from napari_surelet.numerics.arrays import Pixels
from napari_surelet.numerics.gaussian import smoothed
from napari_surelet.restore import coarse
from napari_surelet.restore.components import Restored

# In variances of the noise: the power of an object whose colour is drawn halfway to grey.
FAINT = np.float32(0.1)
# A real PSF differs from its model, so this share of an object's light counts as noise.
MODEL_ERROR = np.float32(0.05)


def with_one_shape(samples: Sequence[Restored]) -> list[Restored]:
    """The samples with the same shape for each object, unless the data show that they differ."""
    widths = np.max([coarse.widths(it.blur.psf) for it in samples], axis=0)
    lights = [coarse.objects(it.scene, it.blur.psf) for it in samples]
    shape = np.sum(lights, axis=0)
    seen = [it.blur.blurred(light) for it, light in zip(samples, lights, strict=True)]

    def amount(it: Restored, own: Pixels) -> Pixels:
        """Of the shape in a sample's data nearby, by least squares."""
        model, prior = it.blur.blurred(shape), FAINT * it.variance
        found = smoothed(model * (own + it.residual), widths).clip(0) + prior / len(samples)
        return np.asarray(found / (smoothed(model**2, widths).clip(0) + prior))

    def cost(it: Restored, own: Pixels, change: Pixels) -> Pixels:
        """How much a change raises the squared residual nearby, in variances."""
        moved = it.blur.blurred(change)
        allowed = it.variance + MODEL_ERROR**2 * smoothed(own**2, widths).clip(0)
        return np.asarray(smoothed(moved * (moved - 2 * it.residual), widths) / allowed)

    amounts = np.array(list(map(amount, samples, seen)))
    changes = amounts * (shape / amounts.sum(axis=0)) - lights
    changes /= 1 + np.sum(list(map(cost, samples, seen, changes)), axis=0).clip(0, 1e9) ** 2
    return list(map(Restored.changed, samples, changes))
