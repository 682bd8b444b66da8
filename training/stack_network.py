"""The network of `restore.stack` in torch, its batches and its loss."""

import itertools
import math
from collections.abc import Sequence

import numpy as np
import torch
from numpy.random import Generator
from torch import Tensor, nn
from torch.nn import functional

from batches import Batch
from napari_surelet.numerics.gaussian import FWHM_PER_SIGMA
from napari_surelet.restore.stack import network
from napari_surelet.restore.stack.elements import CONTEXT, KNEE, MARGIN
from napari_surelet.restore.stack.network import LATTICE, LAYERS

# The number of values into which the context is encoded, and the side of the part that is drawn.
CODE, PART = 16, 40
WEIGHTS = {"squared": 1.0, "fine": 0.25, "relative": 0.5, "flux": 0.2, "false": 0.05}


class Layer(nn.Module):
    """A convolution. The context sets the bias of each output."""

    def __init__(self, plan: network.Layer, last: bool) -> None:
        super().__init__()
        self.plan, terms = plan, plan.inputs * math.prod(plan.taps)
        rows = plan.outputs * (math.prod(plan.step) if plan.spreads else 1)
        self.kernel = nn.Parameter(torch.randn(rows, terms) * (0.03 if last else 1) / terms**0.5)
        self.film = nn.Linear(CODE, plan.outputs)
        nn.init.zeros_(self.film.weight)
        nn.init.zeros_(self.film.bias)

    def forward(self, maps: Tensor, code: Tensor) -> Tensor:
        """All is done by products and by convolutions of planes, which are the fastest."""
        inputs, outputs, taps, step, spreads = self.plan
        (count, *sides, _), kernel = maps.shape, self.kernel
        if spreads:
            boxes = (maps @ kernel.T).view(count, *sides, *step, outputs)
            larger = [side * each for side, each in zip(sides, step, strict=True)]
            maps = boxes.permute(0, 1, 4, 2, 5, 3, 6, 7).reshape(count, *larger, outputs)
        elif taps == network.FLAT:
            maps = convolved(maps.flatten(0, 1), kernel, taps[1:]).view(count, *sides, -1)
        elif taps == network.DEEP:
            maps = convolved(maps.flatten(2, 3), kernel, taps[:2]).view(count, *sides, -1)
        else:
            margins = [(tap - each) // 2 for tap, each in zip(taps, step, strict=True)]
            maps = functional.pad(maps, [0, 0, *np.repeat(margins[::-1], 2).tolist()])
            boxes = itertools.product(*map(range, taps))
            ends = (zip(box, sides, step, strict=True) for box in boxes)
            parts = (maps[:, *(slice(at, at + n - by + 1, by) for at, n, by in it)] for it in ends)
            if taps == step:
                pairs = [n for side, by in zip(sides, step, strict=True) for n in (side // by, by)]
                parts = [
                    maps.view(count, *pairs, inputs).permute(0, 1, 3, 5, 2, 4, 6, 7).flatten(4)
                ]
            maps = torch.cat([*parts], 4) @ kernel.T
        return maps + self.film(code)[:, None, None, None]


def convolved(planes: Tensor, kernel: Tensor, taps: tuple[int, ...]) -> Tensor:
    kernel = kernel.view(len(kernel), *taps, -1).movedim(3, 1)
    margins = [tap // 2 for tap in taps]
    return functional.conv2d(planes.movedim(3, 1), kernel, padding=margins).movedim(1, 3)


class Network(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.encoder = nn.Linear(CONTEXT, CODE)
        self.layers = nn.ModuleDict({k: Layer(it, k == "leave") for k, it in LAYERS.items()})

    def forward(self, batch: Batch) -> Tensor:
        code = torch.tanh(self.encoder(batch["context"]))

        def run(name: str, maps: Tensor) -> Tensor:
            return self.layers[name](maps, code)

        def block(name: str, maps: Tensor) -> Tensor:
            return maps + run(f"{name}_deep", run(f"{name}_flat", maps).relu())

        fine = block("fine", run("enter", batch["features"]).relu())
        middle = block("middle", run("down", fine).relu())
        coarse = block("again", block("coarse", run("bottom", middle).relu()))
        middle = block("later", middle + run("rise", coarse))
        weights = run("leave", block("last", fine + run("up", middle)))
        total = batch["elements"][..., 0] + (weights * batch["elements"]).sum(4)
        return batch["unit"] * (total + (total**2 + KNEE**2).sqrt()) / 2

    def arrays(self) -> dict[str, np.ndarray]:
        """What the product loads. A matrix of the context has its bias in the last column."""

        def joined(linear: nn.Linear) -> Tensor:
            return torch.cat([linear.weight, linear.bias[:, None]], 1)

        arrays = {"encoder": joined(self.encoder)}
        for name, layer in self.layers.items():
            arrays |= {name: layer.kernel, f"{name}_film": joined(layer.film)}
        return {name: each.detach().numpy().astype(np.float16) for name, each in arrays.items()}


def part_of(rng: Generator, example: np.ndarray, depth: int) -> dict[str, np.ndarray]:
    """A random part of an example, mirrored and transposed at random, with zeros around it."""
    maps = {name: example[name] for name in ("features", "elements", "unit", "truth", "deviation")}
    shape = maps["unit"].shape
    maps["counted"] = np.pad(np.ones(np.subtract(shape, MARGIN) - MARGIN), [(n, n) for n in MARGIN])
    corner = [-rng.integers(depth - shape[0] + 1), *rng.integers(-7, shape[1] - PART + 8, 2)]
    axes = list(zip(corner, (depth, PART, PART), shape, strict=True))
    taken = [slice(max(at, 0), min(at + side, size)) for at, side, size in axes]
    placed = [slice(max(-at, 0), min(side, size - at)) for at, side, size in axes]
    mirrored, transposed = tuple(np.flatnonzero(rng.integers(2, size=3))), rng.integers(2)
    parts = {name: example[name] for name in ("context", "shown")}
    for name, each in maps.items():
        each = np.moveaxis(each[..., *taken], 0, 3) if each.ndim == 4 else each[*taken]
        part = np.zeros((depth, PART, PART, *each.shape[3:]), np.float32)
        part[*placed] = each
        parts[name] = np.flip(part.swapaxes(1, 2) if transposed else part, mirrored)
    return parts


def drawn(rng: Generator, shards: Sequence[np.ndarray], size: int) -> Batch:
    """Parts of random examples of one depth."""
    shape = shards[rng.integers(len(shards))].dtype["unit"].shape
    alike = [shard for shard in shards if shard.dtype["unit"].shape == shape]
    depth = -(-(shape[0] + rng.integers(3)) // LATTICE[0]) * LATTICE[0]
    examples = (alike[rng.integers(len(alike))][rng.integers(len(alike[0]))] for _ in range(size))
    parts = [part_of(rng, example, depth) for example in examples]
    return {name: torch.from_numpy(np.stack([it[name] for it in parts])) for name in parts[0]}


def smoothed(maps: Tensor, fwhm: Tensor) -> Tensor:
    for axis in range(3):
        steps = torch.arange(maps.shape[1])
        deviations = (steps[:, None] - steps) * FWHM_PER_SIGMA / fwhm[:, axis, None, None]
        taps = torch.exp(-0.5 * deviations.abs().clamp(max=6) ** 2) * (deviations.abs() < 6)
        lines = maps.flatten(2).mT @ (taps / taps.sum(1, keepdim=True))
        maps = lines.view(len(maps), *maps.shape[2:], -1)
    return maps


def dilated(maps: Tensor) -> Tensor:
    for axis in (1, 2, 3):
        maps = torch.maximum(maps, torch.maximum(maps.roll(1, axis), maps.roll(-1, axis)))
    return maps


def losses(scene: Tensor, batch: Batch) -> Tensor:
    """Each of the `WEIGHTS`' terms, for each example."""
    shown, counted = batch["shown"], batch["counted"]
    truth, difference = smoothed(batch["truth"], shown), scene - batch["truth"]
    error, around = smoothed(difference, shown), smoothed(truth, 3 * shown).clamp(min=0)
    # A restored stack is so smooth that an error of this size shows.
    visible = (0.3 * batch["deviation"]) ** 2 + 1e-6
    doubt = visible + (0.3 * around) ** 2
    # What lies above or below all that the truth has near by is a speck or a moat.
    false = (truth + error - dilated(truth)).relu() + (-dilated(-truth) - truth - error).relu()

    def mean(maps: Tensor) -> Tensor:
        return (maps * counted).sum((1, 2, 3)) / counted.sum((1, 2, 3))

    least = 0.02 * mean(visible)
    terms = {
        "squared": (mean(error**2) + least).log(),
        "fine": (mean(smoothed(difference, shown / 2) ** 2) + least).log(),
        "relative": mean((error**2 / doubt + 0.002).sqrt()).log(),
        "flux": (mean(smoothed(error, 3 * shown) ** 2) + least / 4).log(),
        "false": (mean(false**2 / doubt) + 0.003).log(),
    }
    return torch.stack([terms[name] for name in WEIGHTS], 1)
