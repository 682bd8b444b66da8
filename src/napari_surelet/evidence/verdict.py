"""What a residual says about the PSF and the noise.

A restoration absorbs the noise at the frequencies that it restores, so a good residual has less
power there than white noise. It has the noise's power at the finest detail, and nowhere much more.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from napari_surelet.arrays import Floats, Pixels
from napari_surelet.estimate.spectrum import measure_spectrum
from napari_surelet.psf.model import PSF

# In rad/px. The last band is the finest detail.
BANDS = (0.1, 0.2, 0.35, 0.55, 0.8, 1.2, 1.8, 2.6)
# The ratio by which the finest detail's deviation may differ from the noise's.
OTHER_NOISE = 1.3
# The most power in any band, over the noise's, that does not count as structure.
MOST_POWER = 2.5
# Blur-SURE's width is good to about this ratio.
TOO_WIDE = 1.12
# Values are clipped here so that a few do not fill the spectrum, and counted instead.
OUTLIER, MOST_OUTLIERS = 5.0, 0.003
# A band's power must pass a limit by this many standard errors.
SIGNIFICANT = 3.0
# A line's PSF from this FWHM in pixels leaves the finest detail to the noise. So does a plane's
# that is √2 times narrower, in the corners of its spectrum.
RESOLVED = 2.6
FEWEST_PIXELS = 200


@dataclass(frozen=True)
class Verdict:
    """One line, and whether it finds nothing against the PSF and the noise."""

    consistent: bool
    text: str

    def around(self, region: "Verdict") -> "Verdict":
        """This verdict on a whole image, after that on the region which was fitted."""
        text = f"In the fitted region: {region.text} Over the whole image: {self.text}"
        return Verdict(self.consistent and region.consistent, text)


def judge(patches: Sequence[Pixels], psf: PSF, widening: Callable[[], float]) -> Verdict:
    """The verdict on equal-shaped patches of a residual, in which NaN marks bad pixels.

    A cautious restoration leaves structure too. `widening`, the PSF's width over the width that
    blur-SURE prefers, tells that from a wrong PSF.
    """
    values = np.concatenate([patch[np.isfinite(patch)] for patch in patches])
    if values.size < FEWEST_PIXELS or not values.any():
        return Verdict(True, "The image is too flat or too small for its residual to be judged.")
    power, leeway = _bands([np.clip(patch, -OUTLIER, OUTLIER) for patch in patches])
    # Clipping strong structure makes fine detail at its edges, and hides the noise inside them.
    power[-1], most = sorted([power[-1], _bands(patches)[0][-1]])
    least, fine = power / leeway, math.sqrt(power[-1])
    resolved = min(psf.fwhm[-2:]) * math.sqrt(len(psf.fwhm[-2:])) >= RESOLVED
    structured = least.max() > MOST_POWER * max(power[-1], 1)
    remains = f"Structure remains, with {power[least.argmax()]:,.0f} times the noise's power"
    outliers = float(np.mean(abs(values) > OUTLIER))

    if resolved and most * leeway[-1] < OTHER_NOISE**-2:
        fault = f"The finest detail is only {fine:.2g} times the noise: the noise is overstated."
    elif structured and (ratio := widening()) > TOO_WIDE:
        fault = f"{remains}: the PSF seems {ratio - 1:.0%} too wide."
    elif least[-1] > OTHER_NOISE**2:
        fault = f"The finest detail is {fine:.2g} times the noise: the noise may be understated."
    elif structured:
        why = "a cautious restoration leaves that, and nothing shows the PSF to be too wide"
        return Verdict(True, f"{remains}; {why}.")
    elif outliers > MOST_OUTLIERS:
        fault = f"{outliers:.1%} of the pixels are off by over {OUTLIER:g} σ: see where, since the"
        fault += " PSF or the noise fits poorly there."
    else:
        rms = math.sqrt(np.mean(values**2))
        return Verdict(True, f"The residual is at the level of the noise (rms {rms:.2f}).")
    return Verdict(False, fault)


def _bands(patches: Sequence[Pixels]) -> tuple[Floats, Floats]:
    """The power in each band, and the factor by which chance may have moved it."""
    bins = measure_spectrum(patches).bins
    bands = np.unique(np.digitize(bins.radius, BANDS), return_inverse=True)[1]
    counts = np.bincount(bands, bins.counts)
    power = np.bincount(bands, bins.counts * bins.power) / counts
    return np.asarray(power), np.asarray(1 + SIGNIFICANT / np.sqrt(counts))
