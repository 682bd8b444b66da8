"""Bright points, around which any filter rings. There a Richardson-Lucy iterate replaces it."""

from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np

from napari_surelet.numerics import boxes, fourier
from napari_surelet.numerics.arrays import Pixels, Shape
from napari_surelet.psf.model import PSF
from napari_surelet.restore.lucy import RichardsonLucy, pedestal_for
from napari_surelet.restore.model import ImageModel, least_variance
from napari_surelet.restore.sure import Probe, Sure, unit_noise
from napari_surelet.restore.tile import PaddedTile

# The background is the least level within this many PSF widths to each side.
BACKGROUND_WIDTHS = 2.0
# A ring dips below the darkest light by this many σ of its noise, and by this multiple of the mean
# light. Only points on a dark sky ring so deeply; edges and filaments do not.
RING_SIGMAS, RING_DEPTH = 5.0, 3.0
# It also dips by this many σ of the object's own photon noise: in a scene of points, and in any
# other, where the iterate would break dim filaments into beads.
AMONG_POINTS, AMONG_OTHERS = 2.0, 4.5
# The spectrum of a scene of points falls by less than this power of frequency; that of lines by 1.
POINT_EXPONENT = 0.85
# Under haze any object leaves a shallow dark rim, and iterations help only beyond this depth.
HAZY_DEPTH = 20.0
# Half the distance, in pixels, over which the iterate gives way to the filters again.
FADE = 3
# The iterate that replaces the filters, and the later one that the best quality tries. The data
# favour still later ones even where those break small objects into points.
STOPS = (20, 36)
# The later one must lower the risk of the prediction by this many noise variances.
LEAST_GAIN = 25.0


def background_reach(psf: PSF) -> Shape:
    """How far to each side the background is sought."""
    return tuple(max(round(BACKGROUND_WIDTHS * width), 2) for width in psf.fwhm)


class Iterates:
    """Richardson-Lucy iterates of a periodic array, above its local background."""

    def __init__(self, pixels: Pixels, model: ImageModel) -> None:
        self.pixels, self.model = pixels, model

    def after(self, count: int) -> Pixels:
        """The scene after so many iterations, which are no fewer than in the last call."""
        background, state = self._started
        return background + state.advance_to(count)

    @cached_property
    def _started(self) -> tuple[Pixels, RichardsonLucy]:
        blur = self.model.blur
        smooth = blur.adjoint(self.pixels)
        if blur.hazy:
            # The least level nearby is then the haze of the objects themselves.
            background = np.full_like(smooth, self.model.darkest)
        else:
            reach = background_reach(blur.psf)
            background = boxes.mean(boxes.running(np.minimum, smooth, reach), reach)
        pedestal = pedestal_for(self.model.noise.variance(background))
        data = np.maximum(self.pixels - background, -pedestal)
        start = np.maximum(smooth - background, pedestal / 30)
        return background, RichardsonLucy(blur, data, pedestal, start, np.ones_like(start))


def may_ring(model: ImageModel, sample: Callable[[], Sequence[PaddedTile]]) -> bool:
    """Whether an image is to be searched for rings."""
    if model.darkest is None or not model.blur.hazy:
        return model.darkest is not None
    lowest = min(it.filters.wiener(fourier.forward(it.pixels))[it.core].min() for it in sample())
    return bool(lowest <= (1 + HAZY_DEPTH) * model.darkest)


def best_stop(sample: Sequence[PaddedTile], model: ImageModel, dip: float, reach: int) -> int:
    """The one of `STOPS` that SURE prefers around the rings of a sample."""
    early, late = np.sum([_risks(padded, model, dip, reach) for padded in sample], axis=0)
    return STOPS[int(late < early - LEAST_GAIN)]


def _risks(padded: PaddedTile, model: ImageModel, dip: float, reach: int) -> list[float]:
    """SURE of the prediction at each of `STOPS`, in variances of the noise."""
    noise, spectrum = model.noise, fourier.forward(padded.pixels)
    local = padded.local_variance(noise, spectrum)
    if (near := around_rings(padded.filters.wiener(spectrum), local, model, dip, reach)) is None:
        return [0.0] * len(STOPS)
    sigma = np.sqrt(np.maximum(padded.noise_variance(noise), least_variance(noise)))
    probe = Probe.of(sigma * unit_noise(sigma.shape, noise.spectrum), padded.pixels)
    weights = np.asarray(np.sqrt(near) / sigma, np.float32)
    sure = Sure(padded.pixels, probe, lambda image: (weights * image)[padded.core])
    runs = [Iterates(pixels, model) for pixels in (sure.data, sure.perturbed)]
    return [sure.risk(*(model.blur.forward(run.after(stop)) for run in runs)) for stop in STOPS]


def least_dip(exponent: float) -> float:
    """In σ of the local noise, for a scene whose spectrum falls by this power."""
    return AMONG_POINTS if exponent < POINT_EXPONENT else AMONG_OTHERS


def around_rings(
    filtered: Pixels, variance: Pixels | None, model: ImageModel, dip: float, reach: int
) -> Pixels | None:
    """From 1 around each ring in a Wiener filter's output to 0 away from them; None for none."""
    if model.darkest is None:
        return None
    noise = model.amplification * float(model.noise.variance(model.darkest)) ** 0.5
    deep = max(RING_SIGMAS * noise, RING_DEPTH * -model.darkest, 1e-3)
    if filtered.min() >= model.darkest - deep:
        return None
    depth = (model.darkest - filtered) / np.float32(deep)
    if variance is not None:
        depth /= np.maximum(np.float32(dip * model.amplification / deep) * np.sqrt(variance), 1)
        if depth.max() <= 1:
            return None
    near = boxes.running(np.maximum, np.clip(2 * depth - 2, 0, 1), (reach + FADE,) * depth.ndim)
    return boxes.mean(near, (FADE,) * depth.ndim)
