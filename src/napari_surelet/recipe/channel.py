"""What was found for each channel, in a restoration or in an estimate."""

import math
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import zip_longest
from typing import Generic, TypeAlias, TypeVar

from napari_surelet.errors import Message, ReliabilityWarning
from napari_surelet.noise import Noise
from napari_surelet.numerics.arrays import Shape
from napari_surelet.psf.model import PSF
from napari_surelet.recipe.parameters import ChannelRecipe

RISK_CAVEAT = (
    "only at the frequencies that the PSF passes. The whole error is larger, on stars far larger."
)


@dataclass(frozen=True)
class Risk:
    """Stein's unbiased estimate of the error.

    Attributes
    ----------
    mse
        The mean squared error on the sample that the recipe was fitted to, in the image's units
        squared, against the true scene at the result's resolution. It counts the noise that the
        result keeps, but of the scene only the frequencies that the PSF passes.
    std
        The standard deviation of `mse` about the error that it estimates.
    """

    mse: float
    std: float

    def __repr__(self) -> str:
        return f"Risk(mse={self.mse:.4g}, std={self.std:.2g})"


@dataclass(frozen=True, repr=False)
class Channel:
    """What was found for one channel.

    Attributes
    ----------
    risk
        The estimated error of the restoration.
    reliable
        False if there is reason to doubt the result.
    notes
        The reasons, and anything else worth knowing, in sentences.
    estimated
        Which of ``"psf"`` and ``"noise"`` came from the image, and were not given.
    """

    _recipe: ChannelRecipe
    risk: Risk
    reliable: bool
    notes: tuple[str, ...]
    estimated: tuple[str, ...] = ()

    @property
    def psf(self) -> PSF:
        """The PSF, with its axes in ZYX order."""
        return self._recipe.psf

    @property
    def noise(self) -> Noise:
        """The noise, in the image's units."""
        return self._recipe.noise

    @property
    def resolution(self) -> tuple[float, ...]:
        """The FWHM in pixels of the result's Gaussian PSF, in ZYX order. 0 is none stated."""
        pairs = zip_longest(self._recipe.resolution, self._recipe.blur_left, fillvalue=0.0)
        return tuple(math.hypot(own, left) if own else 0.0 for own, left in pairs)

    @property
    def denoise(self) -> float:
        """The share of the fine noise that is removed."""
        return self._recipe.denoise

    @property
    def shift(self) -> tuple[float, ...]:
        """By how many pixels it lay beyond the first channel, in ZYX order at the field's centre.

        It is 0 unless `align_channels` has moved the channel back by as much.
        """
        alignment = self._recipe.alignment
        return alignment.shift if alignment else (0.0,) * len(self.psf.fwhm)

    @property
    def magnification(self) -> float:
        """Likewise how many times as large it was as the first channel, along Y and X."""
        return self._recipe.alignment.magnification if self._recipe.alignment else 1.0

    def __repr__(self) -> str:
        return (
            f"Channel(psf={self.psf!r}, noise={self.noise!r}, risk={self.risk!r}, "
            f"reliable={self.reliable})"
        )


def recipe_of(channel: Channel) -> ChannelRecipe:
    """What was fitted for a channel. It is not public, and so no attribute of `Channel`."""
    return channel._recipe


def shown_at(
    channel: Channel, resolution: tuple[float, ...] | None, denoise: float | None
) -> Channel:
    """The same fit with other values of these options, and its risk. None keeps a value."""
    old = channel._recipe
    new = old.shown_at(
        resolution or old.resolution, old.denoise if denoise is None else float(denoise)
    )
    # A recipe of version 2 has no spectrum of its error, so only the change of the noise is known.
    kept = ((1 - new.denoise) ** 2 - (1 - old.denoise) ** 2) * old.units.scale**2
    error = new.error or (channel.risk.mse + kept, channel.risk.std)
    return replace(channel, _recipe=new, risk=Risk(*error))


def centred_on(channel: Channel, extent: Shape) -> Channel:
    """With any alignment about the centre of a field of this extent."""
    alignment = channel._recipe.alignment
    if alignment is None or alignment.extent == extent:
        return channel
    return replace(channel, _recipe=replace(channel._recipe, alignment=alignment.on(extent)))


def on_planes(channel: Channel) -> Channel:
    """The channel of a frame under a colour filter, as that of the frame's planes."""
    recipe, model = channel._recipe, channel._recipe.model
    options = {**recipe.options, "color_filter": "none"}
    planes = replace(recipe, psf=model.blur.psf, resolution=model.resolution, options=options)
    return replace(channel, _recipe=planes)


@dataclass(frozen=True)
class ChannelEstimate:
    """The PSF and the noise of one channel, whether the image pins them down, and why not."""

    psf: PSF
    noise: Noise
    reliable: bool
    notes: tuple[str, ...]
    estimated: tuple[str, ...]


C = TypeVar("C", bound=Channel | ChannelEstimate)
ChannelFindings: TypeAlias = Channel | ChannelEstimate


class ChannelResults(Generic[C]):
    """The findings of an image's channels."""

    channels: tuple[C, ...]

    @property
    def psf(self) -> PSF:
        """The PSF of the only channel."""
        return self._only("psf").psf

    @property
    def noise(self) -> Noise:
        """The noise of the only channel."""
        return self._only("noise").noise

    @property
    def reliable(self) -> bool:
        """False if there is reason to doubt any channel."""
        return all(channel.reliable for channel in self.channels)

    @property
    def notes(self) -> tuple[str, ...]:
        """The reasons for doubt and other remarks, of all channels."""
        return tuple(map(str, gathered(self.channels)))

    @property
    def estimated(self) -> tuple[str, ...]:
        """Which of ``"psf"`` and ``"noise"`` came from the image, in any channel."""
        return tuple(dict.fromkeys(name for each in self.channels for name in each.estimated))

    def _only(self, name: str) -> C:
        if len(self.channels) > 1:
            raise AttributeError(
                f"there are {len(self.channels)} channels, each with its own {name}; "
                f"use .channels[i].{name}"
            )
        return self.channels[0]


def gathered(channels: Sequence[ChannelFindings], names: Sequence[str] = ()) -> tuple[Message, ...]:
    """Each note once, after its channel's name or number unless all channels have it."""
    names = names or [f"Channel {number}" for number in range(len(channels))]
    notes = (
        Message(note).after(f"{name}: " * any(note not in it.notes for it in channels))
        for name, channel in zip(names, channels, strict=True)
        for note in channel.notes
    )
    return tuple(dict.fromkeys(notes))


def warn_if_doubtful(channels: Sequence[ChannelFindings]) -> None:
    """Warn the caller of the public function that calls this."""
    if not all(channel.reliable for channel in channels):
        warnings.warn(" ".join(gathered(channels)), ReliabilityWarning, stacklevel=3)
