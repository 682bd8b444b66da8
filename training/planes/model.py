"""`restore.plane.network` and its stages in torch, on batches of periodic squares."""

import math

import torch
from torch import Tensor
from torch.fft import irfft2, rfft2

from filters import Batch, gaussian, smoothed
from layers import HIDDEN_TYPE, Weights, run_stage, stage_of
from napari_surelet.networks.architecture import INPUT, OUTPUT, Architecture
from napari_surelet.restore.filters import WHITE_SHARE
from napari_surelet.restore.plane.network import (
    PLAIN_GAIN,
    SMOOTHINGS,
    STRENGTHS,
    USUAL_LOG_GAINS,
    USUAL_WIDTH,
    WIDTHS,
)
from napari_surelet.restore.plane.stage import ELEMENTS, FILTERS

# The order of the context for the transposed image, whose PSF has its widths swapped.
TRANSPOSED_CONTEXT = (1, 0, 2, 3, 4, 5, 6)
# The product returns the residual to a network's scene. In training a smooth step stands in for
# that, which sets the flux within so many widths of the PSF.
FLUX_WIDTH = 3.0


def restored(architecture: Architecture, weights: Weights, batch: Batch) -> Tensor:
    """The network's scene, with the local flux of the data."""
    scene = network_scene(architecture, weights, batch)
    residual = batch["pixels"] - irfft2(rfft2(scene) * rfft2(batch["kernel"]))
    wide = gaussian(FLUX_WIDTH * batch["scale"], scene.shape[2:])
    light = (scene - batch["background"]).relu() + batch["noise"]
    return scene + light * smoothed(smoothed(residual, wide) / smoothed(light, wide), wide)


def network_scene(architecture: Architecture, weights: Weights, batch: Batch) -> Tensor:
    """What the product computes."""
    otf = rfft2(batch["kernel"])
    responses, gains, passband_noise = _filters(batch, otf)
    filtered, passed = irfft2(rfft2(batch["pixels"]) * responses), (responses * otf).real
    context = [
        2 * (batch["fwhm"].clamp(*WIDTHS) / USUAL_WIDTH).log(),
        gains.log() - torch.tensor(USUAL_LOG_GAINS),
        passband_noise.log(),
        batch["line"][:, None],
    ]
    gains = torch.cat([2 * gains, torch.full((len(gains), ELEMENTS - FILTERS), PLAIN_GAIN)], 1)
    batch = batch | {"context": torch.cat(context, 1), "gains": gains[..., None, None]}
    smoothings = [gaussian(width * batch["scale"], filtered.shape[2:]) for width in SMOOTHINGS]
    scene, maps = filtered[:, :1].contiguous(), {}
    for stage in range(architecture.stages):
        wieners = filtered - irfft2(rfft2(scene) * passed)
        others = [*(smoothed(scene, by) for by in smoothings), batch["background"], batch["pilot"]]
        elements = torch.cat([wieners, torch.cat(others, 1) - scene], 1)
        scene, maps = _stage(architecture, stage_of(weights, stage), scene, elements, maps, batch)
    return scene


@torch.compile
def _stage(
    architecture: Architecture,
    weights: Weights,
    scene: Tensor,
    elements: Tensor,
    maps: Batch,
    batch: Batch,
) -> tuple[Tensor, Batch]:
    """The next scene, and the map that the next stage starts from."""
    noise, signal = batch["noise"], batch["signal"]
    ratios = elements / (batch["gains"] * noise)
    root = (1 + ratios.abs()).sqrt()
    features = [ratios / (root * root.sqrt()), 3 * elements / (3 * signal + elements.abs())]
    features = torch.cat([*features, batch["clarity"], batch["missing"]], 1)
    maps = run_stage(architecture, weights, batch["context"], maps | {INPUT: features}, HIDDEN_TYPE)

    shares, last, offset, lift, drop = (
        maps[OUTPUT].contiguous().split([ELEMENTS - 1, 1, 1, 1, 1], 1)
    )
    scene = scene + (torch.cat([shares, (last + 0.1).relu()], 1) * elements).sum(1, keepdim=True)
    scene = scene + offset * (noise + 0.1 * signal)
    floor = batch["background"] + (lift - 1) * noise - drop * (4 * drop.abs() + 0.2) * signal
    above = scene - floor
    return floor + (above + (above**2 + (noise / 4) ** 2).sqrt()) / 2, {"memory": maps["memory"]}


def _filters(batch: Batch, otf: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The Wiener responses, their gains for the noise, and the noise's power in the passband."""
    side, half = otf.shape[-2:]
    bends = (2 / math.pi * torch.sin(math.pi * torch.fft.fftfreq(side))) ** 2
    down, across = (batch["scale"] ** 2).T[..., None, None, None]
    colour, power = batch["colour"][..., :half], otf.real**2 + otf.imag**2
    roughness = (down * bends[:, None] + across * bends[:half]) * (colour + WHITE_SHARE)
    inverse = 1 / (power + torch.tensor(STRENGTHS)[:, None, None] * roughness)

    counts = torch.full((side, half), 2.0)
    counts[:, [0, -1]] = 1
    # A line has no frequency but 0 down the plane.
    rows = torch.where(torch.arange(side) > 0, 1 - batch["line"][:, None], 1)
    counts = counts * rows[:, None, :, None]

    def mean(spectra: Tensor) -> Tensor:
        return (spectra * counts).sum((2, 3)) / counts.sum((2, 3))

    gains = mean(power * inverse**2 * colour).sqrt()
    return otf.conj() * inverse, gains, mean(power * colour) / mean(power)
