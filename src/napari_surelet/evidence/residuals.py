"""What a restoration leaves unexplained, in deviations of the noise."""

import math
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from napari_surelet import fourier
from napari_surelet.arrays import Pixels, Shape, everywhere
from napari_surelet.errors import Fault
from napari_surelet.evidence.criterion import trace
from napari_surelet.evidence.examination import measured
from napari_surelet.evidence.subject import is_raw, subject_of
from napari_surelet.evidence.verdict import Verdict, judge
from napari_surelet.inputs.region import resolve_region
from napari_surelet.kinds import Switch
from napari_surelet.noise import BadPixels
from napari_surelet.psf.gaussian import FWHM_PER_SIGMA
from napari_surelet.recipe import Channel, Result
from napari_surelet.recipe.bayer import of_planes
from napari_surelet.recipe.restorer import TileRestorer
from napari_surelet.restore import Padding
from napari_surelet.restore.method import IMAGE
from napari_surelet.tiling import Progress, RawTile, Sample, TiledImage, draw_sample
from napari_surelet.tiling.bayer import EachColour
from napari_surelet.tiling.graph import TileFunction
from napari_surelet.tiling.runner import resolve_progress
from napari_surelet.tiling.source import ImageSource
from napari_surelet.tiling.storing import store_tiles

JUDGING = "Judging the residual"
# No pixel is taken to have less than this share of the mean noise variance, or of the darkest's.
LEAST_VARIANCE, LEAST_OF_DARKEST = 1e-3, 0.5
# In deviations of that blur's response: the limit of the frequencies that bins sample.
MOST_UNDONE = 1.8


@dataclass(frozen=True, eq=False, repr=False)
class Residual:
    """(data − blurred result) / noise, which looks like noise when the PSF and the noise are right.

    Attributes
    ----------
    image
        Float32 in the input's shape, with NaN at bad pixels. It is lazy if the input is.
    verdict
        What it shows, in one line.
    consistent
        Whether nothing in it speaks against the PSF or the noise of any channel.
    """

    image: Any
    _verdicts: tuple[Verdict, ...]

    @property
    def consistent(self) -> bool:
        return all(verdict.consistent for verdict in self._verdicts)

    @property
    def verdict(self) -> str:
        """That of the first channel with a fault, if there is one."""
        first = min(self._verdicts, key=lambda verdict: verdict.consistent)
        if len(self._verdicts) == 1:
            return first.text
        faulty = [str(n) for n, verdict in enumerate(self._verdicts) if not verdict.consistent]
        others = f" See also channel {', '.join(faulty[1:])}." if faulty[1:] else ""
        if not faulty:
            return f"Channel 0: {first.text} No other channel shows a fault."
        return f"Channel {faulty[0]}: {first.text}{others}"

    def __repr__(self) -> str:
        return f"Residual(verdict={self.verdict!r})"


def residual(
    image: Any,
    result: Result,
    *,
    axes: str | None = None,
    mask: Any = None,
    variance: Any = None,
    lazy: bool = False,
    progress: Progress | None = None,
) -> Residual:
    """The residual of a restoration in every channel, and a verdict from a bounded sample of it.

    The arguments are those of `examine`. With `lazy`, a numpy image gets a lazy residual too.

    References
    ----------
    [Evidence](evidence.md#residual) has the verdicts, and how often each is right.

    Examples
    --------
    >>> from napari_surelet import deconvolve, evidence, samples
    >>> image = samples.filaments().observed
    >>> evidence.residual(image, deconvolve(image)).consistent
    True
    """
    if not isinstance(result, Result):
        raise Fault.MISMATCH("result holds no restoration; pass what deconvolve returned")
    source, options = subject_of(image, result, axes=axes, mask=mask, variance=variance)
    layout, report = source.layout, resolve_progress(progress)
    parts: list[TileFunction] = [_ResidualTiles(channel._restorer) for channel in result.channels]
    if is_raw(result):
        parts = [
            EachColour(_ResidualTiles(of_planes(it._restorer.recipe))) for it in result.channels
        ]
    tiled = TiledImage.planned(source, parts, result.recipe.boundary, None, None)
    if lazy := Switch().check("lazy", lazy) or source.lazy:
        pixels = tiled.lazily()
    else:
        pixels = np.empty(layout.shape, np.float32)
        store_tiles(tiled, pixels, report)

    def verdict(part: ImageSource, number: int) -> Verdict:
        channel, check = result.channels[number], partial(report, JUDGING, number, layout.channels)
        sample, patches = draw_sample(part, number, check), []
        for patch in sample.for_fitting():
            check()
            box, ignored = part.index(patch.position, patch.region), patch.raw.mask
            values = layout.spatial(tiled.part(box) if lazy else pixels[box])
            patches.append(values if ignored is None else np.where(ignored, np.nan, values))
        # The spectrum of a Bayer frame tells nothing of the width.
        widening = partial(_widening, sample, channel, layout.space)
        return judge(patches, channel.psf, (lambda: 1.0) if is_raw(result) else widening)

    verdicts = [verdict(source, number) for number in range(layout.channels)]
    if options["region"] is not None:
        region = resolve_region(options["region"], source)
        verdicts = [whole.around(verdict(region, n)) for n, whole in enumerate(verdicts)]
    return Residual(pixels, tuple(verdicts))


def _widening(sample: Sample, channel: Channel, space: str) -> float:
    """The largest ratio of the PSF's width to the one at the minimum of blur-SURE."""
    *_, spectrum, noise = measured([patch.raw for patch in sample.patches], channel, {})
    traced = trace(spectrum, channel.psf, space, noise)
    if not traced or not traced[0].firm:
        return 1.0
    return float(np.divide(traced[0].chosen, traced[0].best).max())


@dataclass(frozen=True)
class _ResidualTiles:
    """The residual of each tile of a channel.

    The tile is restored again, past the image's borders and under its blank pixels: light from
    there reaches the pixels in view, and the stored result does not hold it.
    """

    restorer: TileRestorer

    @property
    def halo(self) -> Shape:
        widths = zip(self.restorer.halo, self.restorer.recipe.psf.fwhm, strict=True)
        return tuple(halo + math.ceil(width) for halo, width in widths)

    @property
    def gap(self) -> int:
        return self.restorer.gap

    @property
    def bytes_per_pixel(self) -> int:
        return self.restorer.bytes_per_pixel

    def __call__(self, raw: RawTile, padding: Padding) -> tuple[dict[str, Pixels], BadPixels]:
        recipe, method, core = self.restorer.recipe, self.restorer.method, padding.core_in_window
        tile, flags = self.restorer.normalized(raw, padding)
        data, noise = tile.pixels[core], recipe.model.noise
        if method is None or flags[core].all():
            return {IMAGE: data * 0}, BadPixels()
        whole = replace(padding, core=everywhere(padding.shape))
        sharpest = self.restorer.at((0.0,) * data.ndim)
        scene = sharpest.restored(method, replace(tile, padding=whole))[IMAGE]
        otf = fourier.transfer(recipe.psf.kernel(), padding.shape)
        # Even the sharpest scene may hold a part of the blur.
        for width, omega in zip(sharpest.finest, fourier.frequencies(padding.shape), strict=True):
            otf *= np.exp(np.minimum(width * abs(omega) / FWHM_PER_SIGMA, MOST_UNDONE) ** 2 / 2)
        blurred = fourier.filtered(recipe.units.working(scene), otf)[padding.core]
        least = max(LEAST_OF_DARKEST * noise.sigma**2, LEAST_VARIANCE)
        given = tile.variance
        variance = np.maximum(noise.variance(blurred), least) if given is None else given[core]
        return {IMAGE: ((data - blurred) / np.sqrt(variance)).astype(np.float32)}, BadPixels()
