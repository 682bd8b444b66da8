"""`restore.stack.finish.network_change` in torch, added to the iterate."""

from torch import Tensor

from filters import Batch
from layers import HIDDEN_TYPE, Weights, run_stage, stage_of
from napari_surelet.networks.architecture import INPUT, OUTPUT, Architecture
from napari_surelet.restore.stack.elements import KNEE


def restored(architecture: Architecture, weights: Weights, batch: Batch) -> Tensor:
    """The weighted sum of the elements, kept softly above zero."""
    elements = batch["elements"]
    inputs = {INPUT: batch["features"]}
    maps = run_stage(architecture, stage_of(weights, 0), batch["context"], inputs, HIDDEN_TYPE)
    total = elements[:, :1] + (maps[OUTPUT] * elements).sum(1, keepdim=True)
    return batch["unit"] * (total + (total**2 + KNEE**2).sqrt()) / 2
