"""What results and estimates share: findings for each channel, and short ways to reach them."""

import warnings
from collections.abc import Sequence
from typing import Generic, Protocol, TypeVar

from napari_surelet.errors import ReliabilityWarning
from napari_surelet.noise import Noise
from napari_surelet.psf.model import PSF


class ChannelFindings(Protocol):
    """One channel of a restoration or of a PSF estimate."""

    @property
    def psf(self) -> PSF: ...
    @property
    def noise(self) -> Noise: ...
    @property
    def reliable(self) -> bool: ...
    @property
    def notes(self) -> tuple[str, ...]: ...


F = TypeVar("F", bound=ChannelFindings)


class PerChannel(Generic[F]):
    """The findings of an image's channels."""

    channels: tuple[F, ...]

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
        return gathered(self.channels)

    def _only(self, name: str) -> F:
        if len(self.channels) > 1:
            raise AttributeError(
                f"there are {len(self.channels)} channels, each with its own {name}; "
                f"use .channels[i].{name}"
            )
        return self.channels[0]


def gathered(channels: Sequence[ChannelFindings]) -> tuple[str, ...]:
    """Each note once, with its channel's number unless all channels have it."""
    notes = (
        note if all(note in other.notes for other in channels) else f"Channel {number}: {note}"
        for number, channel in enumerate(channels)
        for note in channel.notes
    )
    return tuple(dict.fromkeys(notes))


def warn_if_doubtful(channels: Sequence[ChannelFindings]) -> None:
    """Warn the caller of the public function that calls this."""
    if not all(channel.reliable for channel in channels):
        warnings.warn(" ".join(gathered(channels)), ReliabilityWarning, stacklevel=3)
