"""The one path: resolve, estimate, fit, apply."""

from dataclasses import dataclass, field
from typing import Any

from napari_surelet.errors import Fault
from napari_surelet.inputs.image import check_suited, resolve_image
from napari_surelet.inputs.models import resolve_psfs
from napari_surelet.inputs.region import resolve_resolution, resolve_tile_shape
from napari_surelet.inputs.stated import stated_options, unit_of, with_stated_notes
from napari_surelet.noise import Noise
from napari_surelet.numerics.blas import single_threaded_blas
from napari_surelet.numerics.progress import Progress, resolve_progress
from napari_surelet.options import Options, Stage, checked_options
from napari_surelet.psf.parametrization import UnknownPSF
from napari_surelet.recipe import Recipe, Result
from napari_surelet.recipe.aligning import aligned, reference_of
from napari_surelet.recipe.channel import ChannelEstimate, ChannelResults, warn_if_doubtful
from napari_surelet.recipe.estimation import STAGE, estimate_image
from napari_surelet.recipe.fitting import fit_channels
from napari_surelet.recipe.recipe import applied


def deconvolve(
    image: Any,
    psf: Any = "auto",
    *,
    axes: str | None = None,
    pixel_size: Any = None,
    noise: Any = "auto",
    variance: Any = None,
    method: str = "adaptive",
    quality: str = "standard",
    resolution: Any = "auto",
    denoise: float = 1.0,
    remove_haze: bool = False,
    across_time: bool = False,
    align_channels: Any = False,
    varying: bool | str = "auto",
    uncertainty: bool = False,
    nonnegative: bool = False,
    boundary: str = "auto",
    by_plane: bool = False,
    color_filter: str = "auto",
    mask: Any = None,
    saturation: float | str | None = "auto",
    hot_pixels: bool = True,
    flicker: bool = True,
    bleaching: bool = False,
    region: Any = None,
    tile_shape: Any = None,
    memory: int | str | None = None,
    device: Any = "auto",
    lazy: bool = False,
    progress: Progress | None = None,
) -> Result:
    """Restore a blurred, noisy image. Whatever is not given is estimated from it.

    The image is taken to be ``psf * scene + noise``. By default the result is a weighted sum of
    Wiener filters and smoothings, with weights that a small trained network gives at each pixel.
    Stein's unbiased risk estimate (SURE) then mixes it with plain multi-Wiener SURE-LET. The
    coarse part of the residual is added, so that objects keep their flux however faint they are.

    Parameters
    ----------
    image
        A numpy, dask or zarr array of any real type. It is never modified. An xarray
        ``DataArray`` brings its axes and pixel size, astropy's ``CCDData`` its mask and variance.
        An `io.Image` brings [all that its file states](formats.md#what-is-taken-from-a-file).
    psf
        ``"auto"``, the name of a family to estimate, a model such as ``Gaussian(fwhm=3)``, a
        `VaryingPSF`, or an array whose axes follow the image's. A list gives one for each channel.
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
        ``"adaptive"``, or one without any training: ``"multi-wiener"``, ``"wiener"`` (linear and
        the fastest), ``"frame-sure"`` or ``"stein-block"``. On a stack, ``"adaptive"`` weighs
        Richardson-Lucy iterates, which keep the light positive.
    quality
        ``"best"`` uses a larger network and adds a second stage, or on a stack allows more
        iterations. That takes several times as long. The notes say what it chose.
    resolution
        The FWHM in pixels of the result's own Gaussian PSF: one value, or one for each spatial
        axis. 0 restores as far as the data allow. ``"auto"`` is half the PSF's width for the
        adaptive method, or three quarters of a doubtful one, but no less than the 1.5 that pixels
        can sample. It is round in Y and X where the PSF allows that, and the same for channels
        whose PSFs are alike. It is 0 for the other methods.
    denoise
        The share of the fine noise that is removed, from 0 to 1. At 0 the result is sharpened and
        keeps the input's own noise, so that source finders work on it as on the input.
    remove_haze
        Take the light from out of focus, and any even background, out of a widefield plane or a
        thin stack. `Result.haze` holds it.
    across_time
        Let each frame draw on the three before and the three after it, where they show the same
        thing after following their motion. Each frame keeps its own flux.
    align_channels
        True measures each channel's shift and magnification against the first, and corrects them.
        Different stains need not coincide, so for colocalisation pass the `Recipe` or the `Result`
        of beads that were aligned: only its alignment is used. Or pass an image to align on.
    varying
        Whether the PSF may change over the field and with depth. With ``"auto"`` the adaptive
        method lets it if the image, the optics or the given PSF clearly show that, and the other
        methods keep one PSF and add a note. True takes any change that the image supports.
    uncertainty
        Also make `Result.uncertainty`, the standard deviation that the noise gives each pixel. That
        takes up to six times as long.
    nonnegative
        Leave no pixel below zero, while each object keeps its flux.
    boundary
        ``"auto"`` infers the scene beyond the borders. ``"periodic"`` and ``"symmetric"`` state it.
    by_plane
        Restore each Z plane by itself, with one 2-D PSF for all. ``psf="auto"`` does so too if the
        planes are too few or too far apart.
    color_filter
        ``"bayer"`` for the raw frame of a colour camera: each colour is restored from its own
        pixels, and the result is a raw frame too. For an array, ``"auto"`` is ``"none"``.
    mask
        True where a pixel is to be ignored. It has the shape of the image, or of a plane or stack.
    saturation
        The level from which pixels are clipped, ``"auto"`` to detect it, or None.
    hot_pixels
        Whether to find hot and dead pixels, cosmic rays and bad lines, and treat them as missing.
    flicker
        Whether to even out a lamp's flicker between the planes of a widefield stack.
    bleaching
        Whether to even out a steady fading along Z. It takes the sample to be equally bright at
        every depth. Neither correction changes the brightness between time points.
    region
        The part of the image to estimate and fit from: a slice for each spatial axis, or an array
        like `mask` that is True there. The whole image is restored all the same.
    tile_shape
        The size of the tiles along each spatial axis.
    memory
        What the tiles in work may take, in bytes or as in ``"500MB"``. It sets their size, and how
        many are restored at once.
    device
        Where the default method restores a stack: ``"cpu"``, or with the extra ``gpu`` a torch
        device such as ``"cuda"`` or ``"mps"``. ``"auto"`` takes a CUDA GPU for a large stack, if
        there is one. Planes and the other methods stay on the CPU.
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
        If the result is doubtful. Its `notes` say why. A doubtful estimate is used with caution,
        and a PSF that was given is used as it is.

    References
    ----------
    F. Xue, F. Luisier and T. Blu (2013), "Multi-Wiener SURE-LET deconvolution",
    doi:10.1109/TIP.2013.2240004

    Examples
    --------
    >>> import napari_surelet as sl
    >>> from napari_surelet.samples import star_field
    >>> sl.deconvolve(star_field().observed).reliable
    True
    """
    options, report = checked_options(locals(), Stage.ALL), resolve_progress(progress)
    options, stated = stated_options(image, options)
    source = resolve_image(image, options)
    # Tiles and widths that cannot be used are refused before the fit, which may be slow.
    resolve_tile_shape(options["tile_shape"], source.layout)
    resolve_resolution(options["resolution"], source.layout)
    check_suited(options, source.layout)
    wanted = options["align_channels"]
    reference = wanted is not False and reference_of(wanted, source)
    with single_threaded_blas():
        estimate = estimate_image(image, source, options, report)
        channels = fit_channels(estimate, report)
        if reference:
            channels = aligned(channels, estimate, reference, unit_of(image), report)
    layout, sizes = estimate.source.layout, estimate.source.pixel_size
    recipe = Recipe(layout.axes, layout.space, sizes, options["boundary"], channels)
    result = applied(recipe, estimate.source, estimate.options, report)
    warn_if_doubtful(result.channels)
    return with_stated_notes(result, stated)


@dataclass(frozen=True)
class PSFEstimate(ChannelResults[ChannelEstimate]):
    """A blind estimate.

    Attributes
    ----------
    channels
        The PSF, noise, reliability and notes of each channel.
    space
        The image's spatial axes, in the order of each PSF's axes.
    options
        The arguments that made it, by name and with their defaults.
    """

    channels: tuple[ChannelEstimate, ...]
    space: str
    options: Options = field(default_factory=dict, repr=False, compare=False)


def estimate_psf(
    image: Any,
    model: Any = "auto",
    *,
    axes: str | None = None,
    pixel_size: Any = None,
    noise: Any = "auto",
    variance: Any = None,
    varying: bool | str = "auto",
    by_plane: bool = False,
    color_filter: str = "auto",
    mask: Any = None,
    saturation: float | str | None = "auto",
    hot_pixels: bool = True,
    region: Any = None,
    progress: Progress | None = None,
) -> PSFEstimate:
    """Estimate the PSF from the image alone, by blur-SURE.

    `model` is ``"auto"``, the name of a family, or a model that leaves something to estimate. The
    other arguments are those of `deconvolve`, which finds the same PSF.

    References
    ----------
    F. Xue and T. Blu (2015), "A novel SURE-based criterion for parametric PSF estimation",
    doi:10.1109/TIP.2014.2380174

    Examples
    --------
    >>> import napari_surelet as sl
    >>> from napari_surelet.samples import star_field
    >>> round(sl.estimate_psf(star_field().observed, "gaussian").psf.fwhm[0])
    4
    """
    options = checked_options({**locals(), "psf": model}, Stage.ESTIMATING)
    options, stated = stated_options(image, options, estimating=True)
    source = resolve_image(image, options)
    if not all(isinstance(psf, UnknownPSF) for psf in resolve_psfs(options["psf"], source)):
        text = '{model} leaves nothing to estimate; pass "auto" or the name of a family'
        raise Fault.NOTHING_TO_ESTIMATE.naming(text)
    report = resolve_progress(progress)
    with single_threaded_blas():
        source, settled, estimates = estimate_image(image, source, options, report)
        channels = tuple(
            ChannelEstimate(psf, found.noise, found.reliable, found.notes, found.estimated)
            for _, found, psf in estimates
        )
    report(STAGE, len(channels), len(channels))
    return with_stated_notes(PSFEstimate(channels, source.layout.space, settled), stated)


def estimate_noise(
    image: Any,
    *,
    axes: str | None = None,
    mask: Any = None,
    saturation: float | str | None = "auto",
) -> Noise:
    """Estimate the noise of one channel, of variance ``sigma**2 + gain * (level - offset)``.

    The arguments are those of `deconvolve`. For several channels, see `estimate_psf`, which gives
    the noise of each.

    References
    ----------
    A. Foi, M. Trimeche, V. Katkovnik and K. Egiazarian (2008), "Practical Poissonian-Gaussian noise
    modeling and fitting for single-image raw-data", doi:10.1109/TIP.2008.2001399

    Examples
    --------
    >>> import napari_surelet as sl
    >>> from napari_surelet.samples import star_field
    >>> round(sl.estimate_noise(star_field().observed).gain)
    1
    """
    found = estimate_psf(image, "gaussian", axes=axes, mask=mask, saturation=saturation)
    if len(found.channels) > 1:
        raise Fault.MISMATCH(
            f"image has {len(found.channels)} channels, each with its own noise; pass one channel, "
            "or use estimate_psf(image).channels[i].noise"
        )
    return found.noise
