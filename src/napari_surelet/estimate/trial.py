"""Blur-SURE with a stack's iterations as its processing.

Power spectra do not show the sign of an aberration, and hardly tell haze from a smooth scene. A
positive scene does: under the wrong PSF it cannot make the cones of light that the stack holds.
"""

import math
from functools import partial

import numpy as np
from scipy import ndimage

from napari_surelet.imaging.blur import Blur
from napari_surelet.imaging.stack import gaps
from napari_surelet.noise import Noise
from napari_surelet.numerics.arrays import Pixels, central
from napari_surelet.numerics.threads import side_by_side
from napari_surelet.psf.measured import Measured
from napari_surelet.psf.model import PSF, normalised
from napari_surelet.psf.widefield import through_stack
from napari_surelet.restore.model import ImageModel
from napari_surelet.restore.stack.floor import floor_of
from napari_surelet.restore.stack.iterations import Iterations
from napari_surelet.restore.stack.stopping import most_detail
from napari_surelet.restore.sure import Probe, Sure, unit_noise
from napari_surelet.restore.tile import NormalizedTile

# Fewer iterations leave so much unexplained that any narrower PSF seems better.
ITERATIONS = 12
# In lateral widths of the PSF and at the least in pixels: the side of the part that is tried, and
# the reach of its kernel. The part has no more than so many planes.
SIDE, REACH, LEAST_WIDTH, DEEPEST = 16, 7, 3.5, 32
# In those widths. Coarser misfits come from the cut kernel, and do not count.
COARSEST = 3.0


class Trial:
    """Tries PSFs of about this `fwhm` on the part of a stack that has the most detail."""

    def __init__(self, stack: Pixels, noise: Noise, zero: float, fwhm: tuple[float, ...]) -> None:
        """`zero` is that of the image's own units."""
        self.noise, self.zero, self.width = noise, zero, max(*fwhm[1:], LEAST_WIDTH)
        side = min(round(SIDE * self.width), 2 * SIDE * round(LEAST_WIDTH))
        pixels = stack[most_detail(stack, (DEEPEST, side, side))]
        self.known = np.isfinite(pixels)
        level = ndimage.uniform_filter(np.nan_to_num(pixels), 3)
        variance = np.maximum(noise.variance(level), noise.sigma**2 / 2)
        self.deviation = np.sqrt(variance + 1e-3, dtype=np.float32)
        probe = Probe.of(unit_noise(pixels.shape, noise.spectrum) * self.deviation, pixels)
        self.sure = Sure(pixels, probe, self._detail)
        self.risks: dict[PSF, float] = {}

    def risk(self, psf: PSF) -> float:
        """The mean squared error of the prediction's detail, over the variance of the noise."""
        if psf not in self.risks:
            self.risks[psf] = self._measured(psf)
        return self.risks[psf]

    def _measured(self, psf: PSF) -> float:
        pixels = self.sure.data
        kernel = through_stack(psf, len(pixels)).kernel()
        reach = math.ceil(REACH * self.width)
        kernel = normalised(central(kernel, (len(kernel), reach, reach)))
        model = ImageModel(Blur(Measured.from_kernel(kernel)), self.noise)
        floor = floor_of([pixels], model, self.zero)

        def predicted(data: Pixels) -> Pixels:
            window = NormalizedTile.whole(data, gaps=gaps(model.blur))
            state = Iterations.above(window, model, floor)
            state.advance_to(ITERATIONS)
            return state.prediction()

        runs = side_by_side(partial(predicted, data) for data in (pixels, self.sure.perturbed))
        return self.sure.risk(*runs) / max(int(self.known.sum()), 1)

    def _detail(self, image: Pixels) -> Pixels:
        image = np.where(self.known, image / self.deviation, np.float32(0))
        side = 2 * round(COARSEST * self.width / 2) + 1
        detail: Pixels = (image - ndimage.uniform_filter(image, (1, side, side))) * self.known
        return detail
