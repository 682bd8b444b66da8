"""Blur-SURE with a stack's iterations as its processing.

Power spectra do not show the sign of an aberration, and hardly tell haze from a smooth scene. A
positive scene does: under the wrong PSF it cannot make the cones of light that the stack holds.
"""

import math
from dataclasses import replace
from functools import partial

import numpy as np
from scipy import ndimage

from napari_surelet.estimate.misfit import Plane
from napari_surelet.noise import Noise
from napari_surelet.numerics.arrays import Pixels, central, everywhere
from napari_surelet.numerics.threads import side_by_side
from napari_surelet.psf.measured import Measured
from napari_surelet.psf.model import PSF, normalised
from napari_surelet.psf.widefield import through_stack
from napari_surelet.restore import ForwardModel
from napari_surelet.restore.filters import Blur
from napari_surelet.restore.papers.risk import RESOLUTION, unit_noise
from napari_surelet.restore.stack.iterations import Iterations
from napari_surelet.restore.stack.levels import floor_of
from napari_surelet.restore.stack.stopping import PROBE
from napari_surelet.restore.stack.window import StackWindow, most_detail

# Fewer iterations leave so much unexplained that any narrower PSF seems better.
ITERATIONS = 25
# In lateral widths of the PSF and at the least in pixels: the side of the part that is tried, and
# the reach of its kernel. The part has no more than so many planes.
SIDE, REACH, LEAST_WIDTH, DEEPEST = 16, 7, 3.5, 32
# In those widths. Coarser misfits come from the cut kernel, and do not count.
COARSEST = 3.0


class Trial:
    """Tries PSFs of about this `fwhm` on the part of a stack that has the most detail."""

    def __init__(self, stack: Plane, noise: Noise, zero: float, fwhm: tuple[float, ...]) -> None:
        """`zero` is that of the image's own units."""
        self.noise, self.zero, self.width = noise, zero, max(*fwhm[1:], LEAST_WIDTH)
        side = min(round(SIDE * self.width), 2 * SIDE * round(LEAST_WIDTH))
        part = most_detail(stack.pixels, (DEEPEST, side, side))
        pixels, given = stack.pixels[part], None if stack.variance is None else stack.variance[part]
        self.window = StackWindow(pixels, given, None, everywhere(pixels.shape), (False,) * 3)
        self.known = np.isfinite(pixels)
        level = ndimage.uniform_filter(np.nan_to_num(pixels), 3)
        variance = np.maximum(noise.variance(level), noise.sigma**2 / 2) if given is None else given
        self.deviation = np.sqrt(variance + 1e-3, dtype=np.float32)
        self.step = np.float32(max(PROBE, RESOLUTION * abs(level).max()))
        self.risks: dict[PSF, float] = {}

    def risk(self, psf: PSF) -> float:
        """The mean squared error of the prediction's detail, over the variance of the noise."""
        if psf not in self.risks:
            self.risks[psf] = self._measured(psf)
        return self.risks[psf]

    def _measured(self, psf: PSF) -> float:
        pixels = self.window.pixels
        kernel = through_stack(psf, len(pixels)).kernel()
        reach = math.ceil(REACH * self.width)
        kernel = normalised(central(kernel, (len(kernel), reach, reach)))
        blur = Blur(Measured.from_kernel(kernel), 1, spectrum=self.noise.spectrum)
        model = ForwardModel(blur, self.noise, None)
        floor = floor_of([pixels], model, self.zero)
        probe = unit_noise(blur.on(pixels.shape), 0) * self.deviation

        def predicted(data: Pixels) -> Pixels:
            state = Iterations(replace(self.window, pixels=data), model, floor)
            while state.count < ITERATIONS:
                state.advance()
            return state.prediction()

        plain, moved = side_by_side(
            partial(predicted, it) for it in (pixels, pixels + self.step * probe)
        )
        left, echo, response = map(
            self._detail, (pixels - plain, probe, (moved - plain) / self.step)
        )
        return float(np.sum(left**2 - echo**2 + 2 * echo * response) / max(self.known.sum(), 1))

    def _detail(self, image: Pixels) -> Pixels:
        image = np.where(self.known, image / self.deviation, np.float32(0))
        side = 2 * round(COARSEST * self.width / 2) + 1
        detail: Pixels = (image - ndimage.uniform_filter(image, (1, side, side))) * self.known
        return detail
