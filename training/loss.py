"""What a restoration is judged by. Squared error alone hardly sees a moat or a speck."""

import torch
from torch import Tensor

from batches import Batch, gaussian, smoothed

WEIGHTS = {
    "squared": 0.4,
    "fine": 0.15,
    "relative": 1.0,
    "flux": 0.1,
    "moats": 1.5,
    "dips": 5.0,
    "specks": 2.5,
}
# In deviations of the input's noise. The sky of a result is so smooth that more than this shows.
HIDDEN = 0.4


def dilated(maps: Tensor, radius: int) -> Tensor:
    for axis in (2, 3):
        maps = torch.stack([maps.roll(step, axis) for step in range(-radius, radius + 1)]).amax(0)
    return maps


def losses(scene: Tensor, batch: Batch) -> Tensor:
    """Each of the `WEIGHTS`' terms, for each example."""
    fwhm, side, deviation = batch["fwhm"], scene.shape[-1], batch["deviation"]
    shown = gaussian(torch.minimum(fwhm, (fwhm / 2).clamp(min=1.5)), side)
    wide = gaussian(1.5 * batch["scale"], side)
    truth = smoothed(batch["truth"], shown)
    difference = (scene - batch["truth"]) * (batch["counted"] > 0)
    error = smoothed(difference, shown)
    height = truth - dilated(-dilated(-truth, 6), 6)
    # What is left without the points, and how far a point near by outshines it.
    base = dilated(-dilated(-truth, 2), 2)
    point, under = dilated(truth - base, 4), height - (truth - base)
    outshone = point**2 / (point**2 + 9 * (under**2 + deviation**2))
    depth = dilated(truth, 2) - truth
    doubt = deviation**2 + (0.1 * height) ** 2
    flux_doubt = (deviation / batch["scale"].mean(1)[:, None, None, None]) ** 2 + (
        0.05 * smoothed(height, wide)
    ) ** 2

    def mean(maps: Tensor) -> Tensor:
        return (maps * batch["counted"]).mean((1, 2, 3))

    def excess(maps: Tensor, weight: Tensor | float = 1) -> Tensor:
        """How much of some errors lies beyond what a stretched display would hide."""
        return torch.log1p(3 * mean(weight * torch.log1p((maps / deviation - HIDDEN).relu())))

    terms = {
        "squared": (mean(error**2) + 0.01).log(),
        "fine": (mean(smoothed(difference, gaussian(fwhm / 5, side)) ** 2) + 0.01).log(),
        "relative": mean((error**2 / doubt + 0.02).sqrt()).log(),
        "flux": (mean(smoothed(difference, wide) ** 2 / flux_doubt) + 0.02).log(),
        "moats": excess(-height - error),
        "dips": excess(base - truth - error - 0.04 * under, outshone),
        "specks": excess(error - depth),
    }
    return torch.stack([terms[name] for name in WEIGHTS], 1)
