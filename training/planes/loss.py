"""What a restoration is judged by. Squared error alone hardly sees a moat or a speck."""

import torch
from torch import Tensor

from filters import Batch, dilated, eroded, gaussian, smoothed

WEIGHTS = {
    "squared": 0.4,
    "fine": 0.15,
    "relative": 1.0,
    "flux": 0.1,
    "moats": 1.5,
    "dips": 5.0,
    "specks": 2.5,
}
# In standard deviations of the input's noise. A result's sky is so smooth that more would show.
HIDDEN = 0.4


def losses(scene: Tensor, batch: Batch) -> dict[str, Tensor]:
    """Each of the `WEIGHTS`' terms, for each example."""
    fwhm, shape, deviation = batch["fwhm"], scene.shape[2:], batch["deviation"]
    shown = gaussian(torch.minimum(fwhm, (fwhm / 2).clamp(min=1.5)), shape)
    wide = gaussian(1.5 * batch["scale"], shape)
    truth = smoothed(batch["truth"], shown)
    difference = (scene - batch["truth"]) * (batch["counted"] > 0)
    error = smoothed(difference, shown)
    height = truth - dilated(eroded(truth, 6), 6)
    # What is left without the points, and how far a point near by outshines it.
    base = dilated(eroded(truth, 2), 2)
    point, under = dilated(truth - base, 4), height - (truth - base)
    outshone = point**2 / (point**2 + 9 * (under**2 + deviation**2))
    depth = dilated(truth, 2) - truth
    doubt = deviation**2 + (0.1 * height) ** 2
    flux_noise = deviation / batch["scale"].mean(1)[:, None, None, None]
    flux_doubt = flux_noise**2 + (0.05 * smoothed(height, wide)) ** 2

    def mean(maps: Tensor) -> Tensor:
        return (maps * batch["counted"]).mean((1, 2, 3))

    def excess(maps: Tensor, weight: Tensor | float = 1) -> Tensor:
        """How much of some errors lies beyond what a stretched display would hide."""
        return torch.log1p(3 * mean(weight * torch.log1p((maps / deviation - HIDDEN).relu())))

    return {
        "squared": (mean(error**2) + 0.01).log(),
        "fine": (mean(smoothed(difference, gaussian(fwhm / 5, shape)) ** 2) + 0.01).log(),
        "relative": mean((error**2 / doubt + 0.02).sqrt()).log(),
        "flux": (mean(smoothed(difference, wide) ** 2 / flux_doubt) + 0.02).log(),
        "moats": excess(-height - error),
        "dips": excess(base - truth - error - 0.04 * under, outshone),
        "specks": excess(error - depth),
    }
