"""ScanImage TIFF: which page is which frame, slice and channel, and their calibration."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import tifffile
from numpy.typing import NDArray

from napari_surelet.io.image import Image, left_out, with_note
from napari_surelet.metadata import units
from napari_surelet.metadata.optics import ChannelInfo

# The number of a page's frame, from 1, in its description.
FRAME_NUMBER = re.compile(r"frameNumberAcquisition *= *(\d{1,18})")
LEFT_OUT = "{:,} page(s) of the focus's flyback or of an unfinished volume are left out."


@dataclass(frozen=True)
class Scan:
    """The settings of an acquisition, as ScanImage 2016 and later write them."""

    settings: Mapping[str, Any]
    first_frame: int
    """From 0. A long acquisition goes on in further files."""
    pages: int

    @classmethod
    def of(cls, tiff: Any) -> Self | None:
        """None for any other file."""
        page = tiff.pages.first
        if not page.software.startswith("SI.") or len(page.shape) != 2 or len(tiff.series) > 1:
            return None
        number = FRAME_NUMBER.search(page.description)
        settings = (tiff.scanimage_metadata or {}).get("FrameData")
        settings = settings or tifffile.matlabstr2py(page.software + "\n")
        if not isinstance(settings, dict) or "SI.hChannels.channelSave" not in settings:
            return None
        return cls(settings, int(number[1]) - 1 if number else 0, len(tiff.series[0]))

    def page_numbers(self) -> NDArray[np.intp] | None:
        """Along T, Z and C, or None if no volume is whole. A slice's frames are time points.

        The channel changes fastest, then the frame, the slice and the volume.
        """
        channels, slices, (frames, flyback) = self._channels, self._slices, self._frames
        period = slices * frames + flyback
        start = -(self.first_frame // self._averaged) % period
        volumes = (self.pages // channels - start + flyback) // period
        if volumes < 1:
            return None
        volume, frame, depth, channel = np.indices((volumes, frames, slices, channels))
        numbers = (start + volume * period + depth * frames + frame) * channels + channel
        return np.asarray(numbers.reshape(-1, slices, channels))

    def calibrated(self, image: Image) -> Image:
        """An image of the pages in `page_numbers`, with its pixel size, interval and channels."""
        steps = self._number("hStackManager.actualStackZStepSize", "hStackManager.stackZStepSize")
        stated = {"Z": (abs(steps), "um")} if self._slices > 1 else {}
        corners = np.array(self._value("hRoiManager.imagingFovUm") or (), np.float64)
        # The strips of several regions lie one above the other, each with a field of its own.
        if corners.shape == (4, 2) and not self._value("hRoiManager.mroiEnable"):
            width, height = np.linalg.norm(np.diff(corners[:3], axis=0), axis=1)
            rows, columns = image.shape[-2:]
            stated |= {"Y": (height / rows, "um"), "X": (width / columns, "um")}
        names = np.ravel(self._value("hChannels.channelName") or ()).tolist()
        saved = np.ravel(self._value("hChannels.channelSave")).tolist()
        saved_names = (names[it - 1] if 0 < it <= len(names) else "" for it in saved)
        if left := self.pages - int(np.prod(image.shape[:-2])):
            image = with_note(image, left_out(LEFT_OUT.format(left)))
        return replace(
            image,
            spacing=units.valid_pixel_sizes(stated),
            interval=self._interval,
            channels=tuple(ChannelInfo(str(name), mode="multiphoton") for name in saved_names),
        )

    @property
    def _channels(self) -> int:
        return int(np.size(self._value("hChannels.channelSave")))

    @property
    def _averaged(self) -> int:
        """The frames that the scanner averages into each that it saves."""
        return max(int(self._number("hScan2D.logAverageFactor")), 1)

    @property
    def _slices(self) -> int:
        if self._value("hStackManager.enable") is False:
            return 1
        return max(int(self._number("hStackManager.actualNumSlices", "hStackManager.numSlices")), 1)

    @property
    def _frames(self) -> tuple[int, int]:
        """Those that are saved of each slice, and after each volume while the focus flies back."""
        if self._slices == 1:
            return 1, 0
        frames = max(int(self._number("hStackManager.framesPerSlice")) // self._averaged, 1)
        flyback = max(int(self._number("hFastZ.numDiscardFlybackFrames")), 0)
        return frames, flyback if self._value("hFastZ.enable") is True else 0

    @property
    def _interval(self) -> float | None:
        """Repeated slices give time points that are not evenly spaced."""
        rate = self._number("hRoiManager.scanVolumeRate") if self._frames[0] == 1 else 0
        if self._slices == 1:
            rate = self._number("hRoiManager.scanFrameRate") / self._averaged
        return units.positive(1 / rate) if rate else None

    def _value(self, name: str) -> Any:
        return self.settings.get(f"SI.{name}")

    def _number(self, *names: str) -> float:
        """The first of these settings that is a finite number and not 0, or else 0."""
        return next(filter(None, (units.number(self._value(name)) for name in names)), 0.0)
