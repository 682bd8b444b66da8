"""Smoothing and morphology in torch, on maps with the axes (example, channel, *space)."""

from collections.abc import Sequence

import torch
from torch import Tensor

from napari_surelet.numerics.fourier import FWHM_PER_SIGMA

Batch = dict[str, Tensor]
"""Examples by field."""


def gaussian(fwhm: Tensor, shape: Sequence[int], periodic: bool = True) -> list[Tensor]:
    """For each axis, the matrices that smooth each example along it."""
    matrices = []
    for axis, side in enumerate(shape):
        distances = (torch.arange(side)[:, None] - torch.arange(side)).abs()
        if periodic:
            distances = torch.minimum(distances, side - distances)
        sigmas = distances * FWHM_PER_SIGMA / fwhm[:, axis, None, None]
        taps = torch.exp(-0.5 * sigmas.clamp(max=6) ** 2) * (sigmas < 6)
        matrices.append(taps / taps.sum(1, keepdim=True))
    return matrices


def smoothed(maps: Tensor, matrices: Sequence[Tensor]) -> Tensor:
    # Each product moves the first axis of space to the end.
    for matrix in matrices:
        lines = maps.flatten(3).mT @ matrix[:, None]
        maps = lines.view(*maps.shape[:2], *maps.shape[3:], -1)
    return maps


def dilated(maps: Tensor, radius: int) -> Tensor:
    for axis in range(2, maps.ndim):
        maps = torch.stack([maps.roll(step, axis) for step in range(-radius, radius + 1)]).amax(0)
    return maps


def eroded(maps: Tensor, radius: int) -> Tensor:
    return -dilated(-maps, radius)
