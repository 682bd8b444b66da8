"""The samples of a colour image, which show the same objects.

Restored apart, an object near the noise is sharpened in one sample and not in another, and takes
that one's colour. So each gets the shape of their sum, and the share of it that the data show.
"""

import os
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from napari_surelet.restore import coarse
from napari_surelet.restore.components import Restored
from napari_surelet.restore.gaussian import smoothed

KN = dict(w=1.0, prior=0.02, eps=0.1, chi=1.0)
KN.update(eval("dict(%s)" % os.environ.get("KN", "")))


def with_one_shape(samples: Sequence[Restored]) -> list[Restored]:
    """The samples with the same shape for each object, unless the data show that they differ."""
    widths = KN["w"] * np.max([coarse.widths(it.blur.psf) for it in samples], axis=0)
    lights = [coarse.objects(it.scene, it.blur.psf) for it in samples]
    shape = np.sum(lights, axis=0)
    amounts, seen = [], []
    for it, light in zip(samples, lights, strict=True):
        model, data = it.blur.blurred(shape), it.blur.blurred(light) + it.residual
        prior = np.float32(KN["prior"]) * it.variance
        amount = smoothed(model * data, widths).clip(0) + prior / len(samples)
        amounts.append(amount / (smoothed(model**2, widths).clip(0) + prior))
        seen.append(data - it.residual)
    shape /= np.sum(amounts, axis=0)
    changes = [amount * shape - light for amount, light in zip(amounts, lights, strict=True)]
    worse = 0
    for it, change, own in zip(samples, changes, seen, strict=True):
        d = it.blur.blurred(change)
        worse = worse + smoothed(d * (d - 2 * it.residual), widths) / (
            it.variance + KN["eps"] ** 2 * smoothed(own**2, widths)
        )
    kept = 1 / (1 + (np.maximum(worse, 0) / KN["chi"]) ** 2)
    return [
        replace(
            it,
            scene=it.scene + kept * change,
            residual=it.residual - it.blur.blurred(kept * change),
        )
        for it, change in zip(samples, changes, strict=True)
    ]
