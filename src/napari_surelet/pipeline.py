"""The one path: resolve, estimate, fit, apply."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

from napari_surelet.errors import InputError
from napari_surelet.estimate.channel import estimate
from napari_surelet.fit import QUALITIES, Options, fit
from napari_surelet.inputs.image import resolve_image
from napari_surelet.inputs.psf import psf_dimensions, resolve_psfs
from napari_surelet.inputs.region import resolve_region
from napari_surelet.inputs.values import (
    choice,
    resolve_delivery,
    resolve_noises,
    resolve_progress,
    resolve_saturation,
    switch,
)
from napari_surelet.noise import Noise
from napari_surelet.psf.model import PSF
from napari_surelet.psf.parametrization import UnknownPSF
from napari_surelet.recipe import Channel, Recipe, Result
from napari_surelet.recipe.findings import PerChannel, warn_if_doubtful
from napari_surelet.recipe.recipe import applied
from napari_surelet.restore import METHODS
from napari_surelet.tiling import BOUNDARIES, ImageSource, Progress, draw_sample
from napari_surelet.tiling.runner import single_threaded_blas

ESTIMATING, FITTING = "Estimating the noise and the PSF", "Fitting the restoration"


def deconvolve(
    image: Any,
    psf: Any = "auto",
    *,
    axes: str | None = None,
    pixel_size: Any = None,
    noise: Any = "auto",
    variance: Any = None,
    method: str = "multi-wiener",
    quality: str = "standard",
    nonnegative: bool = False,
    boundary: str = "auto",
    by_plane: bool = False,
    mask: Any = None,
    saturation: float | str | None = "auto",
    hot_pixels: bool = True,
    region: Any = None,
    tile_shape: Any = None,
    memory: int | str | None = None,
    lazy: bool = False,
    progress: Progress | None = None,
) -> Result:
    """Restore a blurred, noisy image. Whatever is not given is estimated from it.

    Parameters
    ----------
    image
        A numpy, dask or zarr array of any real type. It is never modified. An xarray
        ``DataArray`` brings its axes and pixel size, astropy's ``CCDData`` its mask and variance.
    psf
        ``"auto"``, the name of a family to estimate, a model such as ``Gaussian(fwhm=3)``, or an
        array whose axes follow the image's. A list gives one for each channel.
    axes
        A letter for each dimension: T time, C channel, Z, Y and X space, S RGB sample. It may be
        left out for one or two dimensions, and for three with a 3-D PSF.
    pixel_size
        One value, or one for each spatial axis: micrometres for a microscope, arcseconds for a
        telescope. Only PSFs given in such units need it.
    noise
        ``"auto"`` or a `Noise`. A list gives one for each channel.
    variance
        The noise variance of each pixel, in place of `noise`. Pixels where it is not positive and
        finite are masked.
    method
        ``"multi-wiener"``, ``"wiener"`` (linear and the fastest), ``"frame-sure"`` or
        ``"stein-block"``.
    quality
        ``"best"`` adds a second stage, which takes several times as long. The notes say what it
        chose.
    nonnegative
        Leave no pixel below zero, while each object keeps its flux.
    boundary
        ``"auto"`` infers the scene beyond the borders. ``"periodic"`` and ``"symmetric"`` state it.
    by_plane
        Restore each Z plane by itself, with one 2-D PSF for all.
    mask
        True where a pixel is to be ignored. It has the shape of the image, or of a plane or stack.
    saturation
        The level from which pixels are clipped, ``"auto"`` to detect it, or None.
    hot_pixels
        Whether to find isolated hot and dead pixels and treat them as missing.
    region
        The part of the image to estimate and fit from: a slice for each spatial axis, or an array
        like `mask` that is True there. The whole image is restored all the same.
    tile_shape
        The size of the tiles along each spatial axis.
    memory
        What the tiles in work may take, in bytes or as in ``"500MB"``. It sets their size, and how
        many are restored at once.
    lazy
        Return a lazy image for a numpy array too.
    progress
        Called with ``(stage, done, total)``. Raising from it cancels.

    Returns
    -------
    Result
        The image, the PSF, the noise and the recipe.

    Raises
    ------
    InputError
        If an argument cannot be used.

    Warns
    -----
    ReliabilityWarning
        If the result is doubtful. It is then a cautious one, and its `notes` say why.

    Examples
    --------
    >>> import napari_surelet as sl
    >>> from napari_surelet.samples import star_field
    >>> result = sl.deconvolve(star_field().observed)
    >>> result.reliable
    True
    """
    source = resolve_image(
        image,
        axes=axes,
        psf_ndim=psf_dimensions(psf),
        by_plane=switch("by_plane", by_plane),
        pixel_size=pixel_size,
        mask=mask,
        variance=variance,
        noise_given=not isinstance(noise, str),
    )
    options = Options(
        method=choice("method", method, METHODS),
        quality=choice("quality", quality, QUALITIES),
        boundary=choice("boundary", boundary, BOUNDARIES),
        nonnegative=switch("nonnegative", nonnegative),
        hot_pixels=switch("hot_pixels", hot_pixels),
    )
    delivery = resolve_delivery(source.layout, tile_shape, memory, lazy, progress)
    boundary = options.boundary
    if region is not None:
        options = replace(options, boundary="auto")
    part = resolve_region(region, source)
    channels = _fitted(part, psf, noise, saturation, options, delivery.progress)
    recipe = Recipe(source.layout.axes, source.layout.space, source.pixel_size, boundary, channels)
    result = applied(recipe, source, delivery)
    warn_if_doubtful(result.channels)
    return result


@single_threaded_blas()
def _fitted(
    source: ImageSource, psf: Any, noise: Any, saturation: Any, options: Options, progress: Progress
) -> tuple[Channel, ...]:
    layout, channels = source.layout, []
    psfs, noises = resolve_psfs(psf, source), resolve_noises(noise, source)
    saturation = resolve_saturation(saturation)
    for number in range(layout.channels):
        sample = draw_sample(source, number, partial(progress, ESTIMATING, number, layout.channels))
        found = estimate(sample, psfs[number], noises[number], saturation, options.hot_pixels)
        check = partial(progress, FITTING, number, layout.channels)
        channels.append(fit(source, sample, found, options, check))
    return tuple(channels)


@dataclass(frozen=True)
class ChannelEstimate:
    """The PSF and the noise of one channel, whether the image pins them down, and why not."""

    psf: PSF
    noise: Noise
    reliable: bool
    notes: tuple[str, ...]


@dataclass(frozen=True)
class PSFEstimate(PerChannel[ChannelEstimate]):
    """A blind estimate.

    Attributes
    ----------
    channels
        The PSF, noise, reliability and notes of each channel.
    space
        The image's spatial axes, in the order of each PSF's axes.
    """

    channels: tuple[ChannelEstimate, ...]
    space: str


def estimate_psf(
    image: Any,
    model: Any = "auto",
    *,
    axes: str | None = None,
    pixel_size: Any = None,
    noise: Any = "auto",
    variance: Any = None,
    by_plane: bool = False,
    mask: Any = None,
    saturation: float | str | None = "auto",
    hot_pixels: bool = True,
    region: Any = None,
    progress: Progress | None = None,
) -> PSFEstimate:
    """Estimate the PSF from the image alone, by blur-SURE.

    `model` is ``"auto"``, the name of a family, or a model that leaves something to estimate. The
    other arguments are those of `deconvolve`, which finds the same PSF.
    """
    source = resolve_image(
        image,
        axes=axes,
        by_plane=switch("by_plane", by_plane),
        pixel_size=pixel_size,
        mask=mask,
        variance=variance,
        noise_given=not isinstance(noise, str),
    )
    source = resolve_region(region, source)
    psfs, noises = resolve_psfs(model, source), resolve_noises(noise, source)
    if not all(isinstance(psf, UnknownPSF) for psf in psfs):
        raise InputError(
            f'model is {model!r:.60}, which leaves nothing to estimate; pass "auto" or a family'
        )
    limits = resolve_saturation(saturation), switch("hot_pixels", hot_pixels)
    progress, count, channels = resolve_progress(progress), len(psfs), []
    for number in range(count):
        sample = draw_sample(source, number, partial(progress, ESTIMATING, number, count))
        found = estimate(sample, psfs[number], noises[number], *limits)
        channels.append(ChannelEstimate(found.psf, found.noise, found.reliable, found.notes))
    progress(ESTIMATING, count, count)
    return PSFEstimate(tuple(channels), source.layout.space)


def estimate_noise(
    image: Any,
    *,
    axes: str | None = None,
    mask: Any = None,
    saturation: float | str | None = "auto",
) -> Noise:
    """Estimate the Poisson-Gaussian noise of an image with one channel.

    The arguments are those of `deconvolve`. For several channels, see `estimate_psf`, which gives
    the noise of each.
    """
    found = estimate_psf(image, "gaussian", axes=axes, mask=mask, saturation=saturation)
    if len(found.channels) > 1:
        raise InputError(
            f"image has {len(found.channels)} channels, each with its own noise; pass one channel, "
            "or use estimate_psf(image).channels[i].noise"
        )
    return found.noise
