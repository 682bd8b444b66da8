"""The samples of a colour image, which show the same objects.

Restored apart, an object near the noise is sharpened in one sample and not in another, and takes
that one's colour. So each gets the shape of their sum, and the share of it that the data show.
"""

from collections.abc import Sequence

import numpy as np

from napari_surelet.numerics import boxes
from napari_surelet.numerics.arrays import Pixels
from napari_surelet.numerics.gaussian import smoothed
from napari_surelet.restore.output.coarse import object_radii
from napari_surelet.restore.output.components import SceneEstimate, Smoothing

# In variances of the noise, the power of an object whose colour is drawn halfway to grey.
FAINT = np.float32(0.1)
# A real PSF differs from its model, so this share of an object's light counts as noise.
MODEL_ERROR = np.float32(0.05)


def with_one_shape(
    samples: Sequence[SceneEstimate], moves: Sequence[tuple[Smoothing, Smoothing]]
) -> list[SceneEstimate]:
    """The samples with the same shape for each object, unless the data show that they differ.

    `moves` take each sample to where the objects of all coincide, and back.
    """
    widths = np.max([sample.model.blur.widths for sample in samples], axis=0)
    objects = [it.scene - boxes.opening(it.scene, object_radii(it.model.blur)) for it in samples]
    shape = np.sum([there(it, ()) for it, (there, _) in zip(objects, moves, strict=True)], axis=0)
    shapes = np.array([back(shape, ()) for _, back in moves])
    images = [it.model.blur.forward(light) for it, light in zip(samples, objects, strict=True)]

    def amount(sample: SceneEstimate, image: Pixels, shape: Pixels) -> Pixels:
        """Of the shape in a sample's data nearby, by least squares."""
        template, prior = sample.model.blur.forward(shape), FAINT * sample.variance
        overlap = smoothed(template * (image + sample.residual), widths).clip(0)
        power = smoothed(template**2, widths).clip(0)
        return np.asarray((overlap + prior / len(samples)) / (power + prior))

    def cost(sample: SceneEstimate, image: Pixels, change: Pixels) -> Pixels:
        """How much a change raises the squared residual nearby, in variances."""
        moved = sample.model.blur.forward(change)
        allowed = sample.variance + MODEL_ERROR**2 * smoothed(image**2, widths).clip(0)
        return np.asarray(smoothed(moved * (moved - 2 * sample.residual), widths) / allowed)

    amounts = np.array(list(map(amount, samples, images, shapes)))
    changes = amounts * (shapes / amounts.sum(axis=0)) - objects
    changes /= 1 + np.sum(list(map(cost, samples, images, changes)), axis=0).clip(0, 1e9) ** 2
    return list(map(SceneEstimate.changed, samples, changes))
