"""`networks.classifiers` in torch, and how its outputs are judged.

A number comes with its own error, so its loss is the negative log-likelihood of a Student's t.
The heavy tails let a network name the likeliest width where soft objects leave others possible.
"""

from collections.abc import Mapping

import torch
from torch import Tensor
from torch.nn import functional

from filters import Batch
from layers import Weights, run_stage, stage_of
from napari_surelet.estimate.inspection import planes, stacks
from napari_surelet.estimate.inspection.guess import FREEDOM
from napari_surelet.estimate.inspection.windows import LEAST_ERROR
from napari_surelet.networks.architecture import INPUT, OUTPUT, Architecture
from napari_surelet.networks.catalog import ATTENTIONS, POOLED

# Examples with a smaller error than this count for less (Seitzer and others 2022).
USUAL_ERROR = 0.15
# By number of sizes, a shear that is worth knowing: a ratio of widths, or pixels for each plane.
USUAL_SHEAR = {1: 0.05, 2: 0.25}
OUTLIER_WEIGHTS = {"kind": 1.0}
PLANE_WEIGHTS = {
    "family": 3.0, "size": 1.0, "shear": 0.3, "wings": 0.3, "variance": 0.25, "correlated": 1.0,
    "colour": 3.0, "treatment": 1.0,
}  # fmt: skip
STACK_WEIGHTS = {"family": 4.0, "size": 1.0, "shear": 0.3}


def _maps(architecture: Architecture, weights: Weights, inputs: Tensor, exact: bool) -> Batch:
    context, dtype = inputs.new_zeros(1, 0), torch.float32 if exact else torch.bfloat16
    return run_stage(architecture, stage_of(weights, 0), context, {INPUT: inputs}, dtype)


def _scores(architecture: Architecture, weights: Weights, columns: Tensor, exact: bool) -> Tensor:
    return _maps(architecture, weights, columns[None, :, None], exact)[OUTPUT][0, :, 0].T


def of_pixels(architecture: Architecture, weights: Weights, batch: Batch) -> Tensor:
    """A row of scores for each pixel."""
    return _scores(architecture, weights, batch["features"], exact=False)


def of_patches(
    trunk: Architecture, first: Weights, head: Architecture, second: Weights, batch: Batch
) -> Tensor:
    """A row of outputs for each patch."""
    last = _maps(trunk, first, batch["maps"], exact=False)[POOLED].float().flatten(2)
    groups = last.unflatten(1, (ATTENTIONS, -1))
    evidence = groups[:, :, :1].logsumexp(3) - torch.tensor(last.shape[2]).log()
    means = (groups[:, :, :1].softmax(3) * groups[:, :, 1:]).sum(3)
    features = torch.cat([torch.cat([evidence, means], 2).flatten(1), batch["summary"]], 1)
    return _scores(head, second, features.T, exact=True)


def outlier_losses(scores: Tensor, batch: Batch) -> Batch:
    return {"kind": functional.cross_entropy(scores, batch["kind"])}


def plane_losses(outputs: Tensor, batch: Batch) -> Batch:
    said = _named(outputs, planes.OUTPUTS)
    moffat = batch["family"] == planes.FAMILIES.index("moffat")
    # The depth of a zero in the noise's spectrum matters little.
    depths = functional.smooth_l1_loss(said["colour"], batch["colour"], reduction="none", beta=0.2)
    depths = (depths / (1 - batch["colour"].clamp(max=0) / 2)).mean(1)
    return {
        **_blur_losses(said, batch),
        "wings": _student(said["wings"], said["wings_error"], batch["wings"]) * moffat,
        "variance": _student(said["variance"], said["variance_error"], batch["variance"]) / 2,
        "correlated": functional.binary_cross_entropy_with_logits(
            said["correlated"][:, 0], batch["correlated"]
        ),
        "colour": depths * batch["correlated"],
        "treatment": functional.cross_entropy(said["treatment"], batch["treatment"].long()),
    }


def stack_losses(outputs: Tensor, batch: Batch) -> Batch:
    return _blur_losses(_named(outputs, stacks.OUTPUTS), batch)


def _blur_losses(said: Batch, batch: Batch) -> Batch:
    """Each family has its own widths, of which only the true family's are judged."""
    family, count = batch["family"].long(), batch["size"].shape[1]
    own = torch.arange(len(family)), family
    size, error = (said[name].unflatten(1, (-1, count))[own] for name in ("size", "size_error"))
    # Most PSFs have no shear, so by Student's t a network would learn only to widen its error.
    shear, usual = said["shear"] / 4, USUAL_SHEAR[count]
    misfit = functional.huber_loss(shear / usual, batch["shear"] / usual, "none", delta=5).sum(1)
    return {
        "family": functional.cross_entropy(said["family"], family),
        "size": _student(size + 1, error, batch["size"]),
        "shear": misfit + _student(shear.detach(), said["shear_error"], batch["shear"]) / 5,
    }


def _student(value: Tensor, log_error: Tensor, truth: Tensor) -> Tensor:
    """Its gradient is tempered by the error, or the easiest examples would drown all others."""
    error = LEAST_ERROR + (log_error - 1).exp()
    loss = (FREEDOM + 1) / 2 * torch.log1p(((value - truth) / error) ** 2 / FREEDOM) + error.log()
    tempered = loss * (error.detach() / USUAL_ERROR).clamp(max=1).sqrt()
    return (tempered + (loss - tempered).detach()).sum(1)


def _named(outputs: Tensor, sizes: Mapping[str, int]) -> Batch:
    return dict(zip(sizes, outputs.split([*sizes.values()], 1), strict=True))
