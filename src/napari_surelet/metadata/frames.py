"""What became of each frame of a combination."""

import math
from dataclasses import dataclass


@dataclass(frozen=True)
class FrameSummary:
    """One frame of a combined image. The figures of one that was left out may be None.

    Attributes
    ----------
    name
        Its file's, or its number.
    left_out
        Why it is not in the image. Empty if it is.
    transform
        The homogeneous matrix from the indices of the combined image to those of the frame.
    shift
        How far the middle of the field lies from the first frame's, in pixels along each axis.
    scale
        The flux of an object over that in the first frame: transparency times exposure.
    sky
        Its median, in its own units.
    fwhm
        Its seeing, in pixels.
    weight
        Its share of the image. Those of all frames add up to 1.
    rejected
        How many of its pixels were taken for rays, trails or hot pixels.
    exposure
        In seconds, if its header states that.
    """

    name: str
    left_out: str = ""
    transform: tuple[tuple[float, ...], ...] | None = None
    shift: tuple[float, ...] | None = None
    scale: float | None = None
    sky: float | None = None
    fwhm: float | None = None
    weight: float = 0.0
    rejected: int = 0
    exposure: float | None = None

    @property
    def rotation(self) -> float | None:
        """Against the first frame, in degrees from X towards Y. A meridian flip gives 180."""
        if self.transform is None:
            return None
        (a, b), (c, d) = (row[-3:-1] for row in self.transform[-3:-1])
        return 270 - (270 - math.degrees(math.atan2(b - c, a + d))) % 360
