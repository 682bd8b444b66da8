"""`restore.output.haze` in torch, and what a haze is judged by. Levels are above the darkest."""

import torch
from torch import Tensor
from torch.nn import functional

from filters import Batch
from layers import HIDDEN_TYPE, Weights, run_stage, stage_of
from napari_surelet.networks.architecture import INPUT, OUTPUT, Architecture
from napari_surelet.numerics import gaussian
from napari_surelet.restore.output.haze import FINEST

# Without the last term, one element may get all the weight early on, and the gradients vanish.
WEIGHTS = {"squared": 1.0, "relative": 1.0, "fine": 0.4, "lost": 0.25, "logits": 0.003}
TAPS = torch.tensor(gaussian.taps(FINEST))


def haze_of(architecture: Architecture, weights: Weights, batch: Batch) -> Tensor:
    """The weighted sum of the elements, smoothed, and as a second map the spread of the logits."""
    inputs, inside = {INPUT: batch["features"]}, batch["features"][:, -1:]
    maps = run_stage(architecture, stage_of(weights, 0), batch["context"], inputs, HIDDEN_TYPE)
    logits = maps[OUTPUT].contiguous()
    total = (logits.softmax(1) * batch["elements"]).sum(1, keepdim=True)
    spread = (logits - logits.mean(1, keepdim=True)).square().mean(1, keepdim=True)
    return torch.cat([_smoothed(total) / _smoothed(inside).clamp(min=0.1), spread], 1)


def losses(outputs: Tensor, batch: Batch) -> dict[str, Tensor]:
    """Each of the `WEIGHTS`' terms, for each example."""
    haze, spread = outputs.split(1, 1)
    inside, plane = batch["features"][:, -1:], batch["plane"]

    def mean(maps: Tensor) -> Tensor:
        return (maps * inside).sum((1, 2, 3), keepdim=True) / inside.sum((1, 2, 3), keepdim=True)

    # What lies below the darkest level in view cannot be told from an even background.
    truth = batch["truth"].clamp(min=0)
    error, sharp = (haze - truth) * inside, (plane - truth).clamp(min=0) * inside
    visible = (0.5 * batch["deviation"]) ** 2 + (0.01 * plane) ** 2 + 1e-4 * mean(sharp**2) + 1e-8
    near = functional.avg_pool2d(sharp, 4)
    near = functional.avg_pool2d(near, 5, 1, 2, count_include_pad=False)
    doubt = visible + (0.3 * functional.interpolate(near, scale_factor=4)) ** 2
    slopes = sum((error - error.roll(2, axis)) ** 2 * inside.roll(2, axis) for axis in (2, 3))
    # Too much haze takes light that is in focus, or draws a dark rim.
    terms = {
        "squared": (mean(error**2) + 0.3 * mean(visible) + 0.003 * mean(sharp**2)).log() / 2,
        "relative": (mean((error**2 / doubt + 0.05).sqrt()) + 0.2).log(),
        "fine": (mean((slopes / doubt + 0.05).sqrt()) + 0.2).log(),
        "lost": (mean((error.relu() ** 2 / doubt + 0.05).sqrt()) + 0.2).log(),
        "logits": mean(spread),
    }
    return {name: term.flatten() for name, term in terms.items()}


def _smoothed(maps: Tensor) -> Tensor:
    for axis in (2, 3):
        padded = functional.pad(maps, [0, 0] * (3 - axis) + [len(TAPS) // 2] * 2)
        maps = sum(tap * padded.narrow(axis, at, maps.shape[axis]) for at, tap in enumerate(TAPS))
    return maps
