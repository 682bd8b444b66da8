"""The noise and the PSF of each channel of an image, from a sample of that channel."""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

from napari_surelet.errors import Message
from napari_surelet.estimate.channel import SampleEstimate, estimate
from napari_surelet.estimate.colours import in_one_family
from napari_surelet.estimate.field.choice import as_used
from napari_surelet.estimate.patches import FieldView
from napari_surelet.inputs.image import resolve_image
from napari_surelet.inputs.models import resolve_noises, resolve_psfs
from napari_surelet.inputs.region import resolve_region
from napari_surelet.numerics.arrays import Shape
from napari_surelet.numerics.progress import Progress, cancellable
from napari_surelet.options import Options
from napari_surelet.psf.model import PSF
from napari_surelet.psf.parametrization import UnknownPSF
from napari_surelet.tiling import ImageSource, Layout, draw_sample
from napari_surelet.tiling.colour_filter import colour_filter

STAGE = "Estimating the noise and the PSF"


class SampledChannel(NamedTuple):
    """A channel's sample and what it shows, in the pixels that are restored."""

    view: FieldView
    found: SampleEstimate
    psf: PSF
    """In the pixels of the frame."""


class ImageEstimate(NamedTuple):
    """The image and the options as the estimate settled them, and each channel in turn."""

    source: ImageSource
    options: Options
    channels: Iterable[SampledChannel]


def estimate_image(
    image: Any, source: ImageSource, options: Options, progress: Progress
) -> ImageEstimate:
    """Where "auto" finds no axial blur to undo in any channel, a stack is taken plane by plane."""
    region, layout = resolve_region(options["region"], source), source.layout
    channels: Iterable[SampledChannel] = _channels(region, layout, options, progress)
    if "S" in layout.axes and colour_filter(options).spacing == 1:
        channels = _in_one_family(list(channels), region, options)
    names = {getattr(psf, "name", None) for psf in resolve_psfs(options["psf"], region)}
    # A region of few planes says nothing of the stack's.
    if len(layout.space) < 3 or names != {"auto"} or layout.extent[0] != region.layout.extent[0]:
        return ImageEstimate(source, options, channels)
    channels = list(channels)
    reasons = [it.found.planes_apart for it in channels if it.found.planes_apart]
    if not reasons or any(it.found.reliable and not it.found.planes_apart for it in channels):
        return ImageEstimate(source, options, channels)
    note = Message(f"The planes are {reasons[0]}, so each was taken by itself.", "by-plane")
    options = {**options, "by_plane": True}
    planes = estimate_image(image, resolve_image(image, options), options, progress)

    def noted(channel: SampledChannel) -> SampledChannel:
        return channel._replace(found=replace(channel.found, notes=(*channel.found.notes, note)))

    return planes._replace(channels=map(noted, planes.channels))


def _channels(
    region: ImageSource, whole: Layout, options: Options, progress: Progress
) -> Iterator[SampledChannel]:
    """From a region of an image that is laid out as `whole`."""
    psfs, noises = resolve_psfs(options["psf"], region), resolve_noises(options["noise"], region)
    mosaic = colour_filter(options)
    planes = mosaic.planes(region)
    corner = tuple(at // mosaic.spacing for at in whole.locate(region.corner)[1])
    extent = tuple(size // mosaic.spacing for size in whole.extent)
    for number, (given, noise) in enumerate(zip(psfs, noises, strict=True)):
        with cancellable(partial(progress, STAGE, number, len(psfs))):
            view = FieldView(planes, draw_sample(planes, number), corner, extent)
            if planes is region:
                psf = (found := estimate(view, given, noise, options)).psf
            elif isinstance(given, UnknownPSF):
                found = estimate(view, resolve_psfs(options["psf"], planes)[number], noise, options)
                found = replace(found, psf=mosaic.on_planes(psf := mosaic.on_frame(found.psf)))
            else:
                psf = as_used(given, options)
                found = estimate(view, mosaic.on_planes(psf), noise, options)
        yield SampledChannel(view, found, psf)


def _in_one_family(
    channels: list[SampledChannel], region: ImageSource, options: Options
) -> list[SampledChannel]:
    """With one family of PSF for the samples of each colour image."""
    noises = resolve_noises(options["noise"], region)

    def under(samples: Shape, at: int, psf: PSF) -> SampleEstimate:
        return estimate(channels[samples[at]].view, psf, noises[samples[at]], options)

    for samples in region.layout.colours:
        shared = in_one_family([channels[at].found for at in samples], partial(under, samples))
        for number, found in zip(samples, shared, strict=True):
            channels[number] = channels[number]._replace(found=found, psf=found.psf)
    return channels
