"""The network of `restore.adaptive` in torch, on batches of periodic squares."""

import math

import numpy as np
import torch
from napari_surelet.restore.plane.constants import ELEMENTS, FEATURES, OUTPUTS
from torch import Tensor, nn
from torch.fft import irfft2, rfft2
from torch.nn import functional

from batches import Batch, gaussian, smoothed
from napari_surelet.restore.filters import WHITE_SHARE
from napari_surelet.restore.plane import constants

# The number of values into which the context is encoded.
CODE = 32
# The product returns the residual to a network's scene. In training a smooth step stands in for
# that, which sets the flux within so many widths of the PSF.
FLUX_WIDTH = 3.0
# The hidden layers convolve in half the time where the processor has this type, and far more slowly
# where it has not.
HIDDEN_TYPE = torch.bfloat16 if torch.cpu._is_avx512_bf16_supported() else torch.float32


def swapped(tensor: Tensor, axis: int) -> Tensor:
    return tensor.roll(tensor.shape[axis] // 2, axis)


def wrapped(maps: Tensor, margin: int) -> Tensor:
    maps = torch.cat([maps[:, :, -margin:], maps, maps[:, :, :margin]], 2)
    return torch.cat([maps[..., -margin:], maps, maps[..., :margin]], 3)


class Layer(nn.Module):
    """A convolution that commutes with transposition, which swaps the halves of hidden channels.

    The context sets the gain and the bias of each output. An "enter" or "down" layer halves the
    sampling, and an "up" or "leave" layer doubles it.
    """

    def __init__(self, inputs: int, outputs: int, kind: str, dilation: int = 1) -> None:
        super().__init__()
        side = 3 if kind == "same" else 2
        self.kind, self.dilation, self.shape = kind, dilation, (outputs, inputs, side, side)
        terms = inputs * (1 if kind in ("up", "leave") else side**2)
        deviation = (0.05 if kind == "leave" else 1) / terms**0.5
        self.kernel = nn.Parameter(deviation * torch.randn(self.shape).flatten(1))
        self.film = nn.Linear(CODE, 2 * outputs if kind == "leave" else outputs)
        nn.init.zeros_(self.film.weight)
        nn.init.zeros_(self.film.bias)

    def tied(self) -> Tensor:
        kernel = self.kernel.view(self.shape)
        twin = kernel.transpose(2, 3)
        twin = twin if self.kind == "enter" else swapped(twin, 1)
        twin = twin if self.kind == "leave" else swapped(twin, 0)
        return (kernel + twin) / 2**0.5

    def forward(self, maps: Tensor, code: Tensor) -> Tensor:
        film = self.film(code).unflatten(2, (2, -1)).transpose(1, 2)
        film = film.mean(2) if self.kind == "leave" else film.flatten(2)
        dtype = torch.float32 if self.kind == "leave" else HIDDEN_TYPE
        maps, kernel = maps.to(dtype), self.tied().to(dtype)
        if self.kind == "same":
            maps = functional.conv2d(wrapped(maps, self.dilation), kernel, dilation=self.dilation)
        elif self.kind in ("up", "leave"):
            maps = functional.conv_transpose2d(maps, kernel.transpose(0, 1), stride=2)
        else:
            maps = functional.conv2d(maps, kernel, stride=2)
        return maps * (1 + film[:, 0, :, None, None]) + film[:, 1, :, None, None]


class Stage(nn.Module):
    """A U-Net at a half and a quarter of the sampling weighs the elements, pixel by pixel."""

    def __init__(self, fine: int, coarse: int) -> None:
        super().__init__()
        self.enter, self.before = Layer(FEATURES, fine, "enter"), Layer(fine, fine, "same")
        self.down, self.first = Layer(fine, coarse, "down"), Layer(coarse, coarse, "same")
        self.second = Layer(coarse, coarse, "same", constants.DILATION)
        self.up, self.after = Layer(coarse, fine, "up"), Layer(fine, fine, "same")
        self.leave = Layer(fine, OUTPUTS, "leave")

    def forward(
        self, scene: Tensor, memory: Tensor, wieners: Tensor, given: Batch
    ) -> tuple[Tensor, Tensor]:
        noise, signal, code = given["noise"], given["signal"], given["code"]
        smoothings = [smoothed(scene, given[name]) for name in ("narrow", "medium")]
        others = torch.cat([*smoothings, given["background"], given["paper"]], 1)
        elements = torch.cat([wieners, others - scene], 1)
        ratios = elements / (given["gains"] * noise)
        root = (1 + ratios.abs()).sqrt()
        features = [ratios / (root * root.sqrt()), 3 * elements / (3 * signal + elements.abs())]
        features = torch.cat([*features, given["clarity"], given["missing"]], 1)

        fine = self.enter(features.contiguous(memory_format=torch.channels_last), code).relu()
        fine = fine + memory
        fine = fine + self.before(fine, code).relu()
        coarse = self.down(fine, code).relu()
        coarse = coarse + self.second(self.first(coarse, code).relu(), code)
        fine = fine + self.up(coarse, code)
        fine = fine + self.after(fine, code).relu()
        weights = self.leave(fine, code).contiguous()

        paper, offset, lift, drop = weights[:, ELEMENTS - 1 :].split(1, 1)
        scene = scene + (weights[:, : ELEMENTS - 1] * elements[:, :-1]).sum(1, keepdim=True)
        scene = scene + (paper + 0.1).relu() * elements[:, -1:] + offset * (noise + 0.1 * signal)
        floor = given["background"] + (lift - 1) * noise - drop * (4 * drop.abs() + 0.2) * signal
        above = scene - floor
        return floor + (above + (above**2 + (noise / 4) ** 2).sqrt()) / 2, fine / 2


def filters(batch: Batch, otf: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The Wiener responses, their gains for the noise, and the noise's power in the passband."""
    side, half = otf.shape[-2:]
    bends = (2 / math.pi * torch.sin(math.pi * torch.fft.fftfreq(side))) ** 2
    down, across = (batch["scale"] ** 2).T[..., None, None, None]
    colour, power = batch["colour"][..., :half], otf.real**2 + otf.imag**2
    roughness = (down * bends[:, None] + across * bends[:half]) * (colour + WHITE_SHARE)
    inverse = 1 / (power + torch.tensor(constants.STRENGTHS)[:, None, None] * roughness)

    counts = torch.full((side, half), 2.0)
    counts[:, [0, -1]] = 1
    # A line has no frequency but 0 down the plane.
    rows = torch.where(torch.arange(side) > 0, 1 - batch["line"][:, None], 1)
    counts = counts * rows[:, None, :, None]

    def mean(spectra: Tensor) -> Tensor:
        return (spectra * counts).sum((2, 3)) / counts.sum((2, 3))

    gains = mean(power * inverse**2 * colour).sqrt()
    return otf.conj() * inverse, gains, mean(power * colour) / mean(power)


class Network(nn.Module):
    def __init__(self, stages: int, fine: int, coarse: int) -> None:
        super().__init__()
        self.fine, self.encoder = fine, nn.Linear(constants.CONTEXT, CODE)
        self.stages = nn.ModuleList(Stage(fine, coarse) for _ in range(stages))

    def forward(self, batch: Batch) -> Tensor:
        spectrum, otf, side = (
            rfft2(batch["pixels"]),
            rfft2(batch["kernel"]),
            batch["pixels"].shape[-1],
        )
        responses, gains, tint = filters(batch, otf)
        filtered, passed = irfft2(spectrum * responses), (responses * otf).real
        narrow, medium, wide = (
            gaussian(width * batch["scale"], side) for width in (*constants.SMOOTHINGS, FLUX_WIDTH)
        )
        widths = 2 * (batch["fwhm"].clamp(*constants.WIDTHS) / constants.USUAL_WIDTH).log()
        rest = [
            gains.log() - torch.tensor(constants.USUAL_LOG_GAINS),
            tint.log(),
            batch["line"][:, None],
        ]
        context = torch.stack([torch.cat([pair, *rest], 1) for pair in (widths, widths.flip(1))], 1)
        plain = torch.full((len(gains), ELEMENTS - gains.shape[1]), constants.PLAIN_GAIN)
        gains = torch.cat([2 * gains, plain], 1)[..., None, None]
        code = self.encoder(context).tanh()
        given = batch | {"gains": gains, "narrow": narrow, "medium": medium, "code": code}

        scene, memory = filtered[:, :1], torch.zeros(len(gains), self.fine, side // 2, side // 2)
        memory = memory.contiguous(memory_format=torch.channels_last)
        for stage in self.stages:
            scene, memory = stage(scene, memory, filtered - irfft2(rfft2(scene) * passed), given)
        residual = irfft2(spectrum - rfft2(scene) * otf)
        light = (scene - batch["background"]).relu() + batch["noise"]
        return scene + light * smoothed(smoothed(residual, wide) / smoothed(light, wide), wide)

    def arrays(self) -> dict[str, np.ndarray]:
        """The weights as the product reads them, with the stages along the first axis."""
        arrays = {"encoder": _affine(self.encoder)}
        for name, _ in self.stages[0].named_children():
            layers = [getattr(stage, name) for stage in self.stages]
            arrays[name] = torch.stack([layer.tied() for layer in layers])
            arrays[f"{name}_film"] = torch.stack([_affine(layer.film) for layer in layers])
        return {name: each.detach().numpy().astype(np.float16) for name, each in arrays.items()}


def _affine(linear: nn.Linear) -> Tensor:
    """The matrix, with the bias as its last column."""
    return torch.cat([linear.weight, linear.bias[:, None]], 1)
