"""Each channel's alignment: measured against another channel, or taken from a recipe."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from napari_surelet.errors import Fault, Message, message
from napari_surelet.inputs.image import like_image, unpacked
from napari_surelet.inputs.region import resolve_region
from napari_surelet.noise import Normalization
from napari_surelet.numerics.arrays import Mask, Pixels
from napari_surelet.numerics.progress import Progress
from napari_surelet.options import Options
from napari_surelet.recipe.channel import Channel, recipe_of
from napari_surelet.recipe.checks import cleaned, other_centre
from napari_surelet.recipe.estimation import ImageEstimate
from napari_surelet.recipe.recipe import Recipe, Result
from napari_surelet.series.alignment import MOST_SHIFT, Alignment
from napari_surelet.series.channels import Pair, measured
from napari_surelet.tiling import ImageSource, Position, RawTile
from napari_surelet.tiling.sampling import draw_sample

STAGE = "Aligning the channels"
UNALIGNED = (
    "This channel shares too little detail with the first to be aligned, so it was left where it "
    "is; align an image of beads, and take the alignment from its recipe."
)
LATERAL_ONLY = "No shift along Z was corrected, since the alignment is that of single planes."


def reference_of(wanted: Any, source: ImageSource) -> Recipe | ImageSource:
    """What the option names: a recipe, or an image whose first channel the others go onto."""
    count = source.layout.channels
    if isinstance(wanted, Result | Recipe):
        recipe = wanted.recipe if isinstance(wanted, Result) else wanted
        if not any(recipe_of(it).alignment for it in recipe.channels):
            text = "the beads' recipe holds no alignment; restore them with {align_channels=True}"
            raise Fault.NOT_FOUND.naming(text)
        if len(recipe.channels) != count:
            text = "the beads' recipe has {theirs} channel(s) but the image has {own}"
            text += "; image the beads in the same channels"
            raise Fault.MISMATCH.naming(text, theirs=len(recipe.channels), own=count)
        return recipe
    if wanted is not True:
        image = like_image("align_channels", unpacked(wanted).pixels, source.layout)
        return ImageSource.of([image, None, None], source.layout, source.pixel_size)
    if count == 1:
        text = "{align_channels} needs several channels, and the image has one; check {axes}"
        raise Fault.MISMATCH.naming(f"{text}, or leave it out")
    return source


def aligned(
    channels: Sequence[Channel],
    estimate: ImageEstimate,
    reference: Recipe | ImageSource,
    unit: str,
    progress: Progress,
) -> tuple[Channel, ...]:
    """The channels with their alignments, and notes that state them in pixels and in a `unit`."""
    (source, options, _), notes = estimate, list[Message]()
    layout = source.layout
    if isinstance(reference, Recipe):
        found = list(_taken_from(reference, source))
        for theirs in reference.channels:
            notes += other_centre(recipe_of(theirs).alignment, layout.extent)
    else:
        found = list(_measured(channels, source, reference, options, progress))
    depth = dict(zip(layout.axes, layout.shape, strict=True)).get("Z", 1)
    if depth > 1 and ("Z" not in layout.space or "Z" not in getattr(reference, "space", "Z")):
        notes.append(Message(LATERAL_ONLY, "lateral-alignment"))
    done = []
    for channel, alignment in zip(channels, found, strict=True):
        own = [Message(UNALIGNED, "not-aligned")]
        if alignment:
            own = [_note(alignment, source, unit), *dict.fromkeys(notes)] * alignment.moves
        done.append(
            replace(
                channel,
                _recipe=replace(recipe_of(channel), alignment=alignment),
                reliable=channel.reliable and bool(alignment),
                notes=(*channel.notes, *own),
            )
        )
    return tuple(done)


def _taken_from(recipe: Recipe, source: ImageSource) -> Iterator[Alignment | None]:
    extent, scale = source.layout.extent, np.ones(len(source.layout.extent))
    if recipe.pixel_size and source.pixel_size:
        shared = min(len(recipe.pixel_size), len(extent))
        scale[-shared:] = np.divide(recipe.pixel_size[-shared:], source.pixel_size[-shared:])
    for number, channel in enumerate(recipe.channels):
        own = recipe_of(channel).alignment
        if own and max(map(abs, (own := own.on(extent, scale)).shift)) > MOST_SHIFT:
            text = "the alignment comes to over {most:g} of this image's pixels; check {pixel_size}"
            raise Fault.OVER_LIMIT.naming(text, most=MOST_SHIFT)
        # Among layers that were aligned, the first has no alignment of its own.
        yield own if own or number else Alignment.none(extent)


def _measured(
    channels: Sequence[Channel],
    source: ImageSource,
    reference: ImageSource,
    options: Options,
    progress: Progress,
) -> Iterator[Alignment | None]:
    extent, itself = source.layout.extent, options["align_channels"] is True
    reference = source if itself else replace(reference, layout=source.layout)
    own, first = (resolve_region(options["region"], it) for it in (source, reference))
    offset = source.layout.locate(own.corner)[1]
    for number, channel in enumerate(channels):
        progress(STAGE, number, len(channels))
        if itself and not number:
            yield Alignment.none(extent)
            continue
        recipe, patches = recipe_of(channel), draw_sample(own, number).patches
        places = [(Position(0, it.position.frame), it.region) for it in patches]
        raws = first.read([(at, tuple((part,) for part in region)) for at, region in places])
        pairs = []
        for patch, raw, pixels in zip(patches, raws, cleaned(recipe, patches).pixels, strict=True):
            corner = tuple(np.add(offset, [part.start for part in patch.region]).tolist())
            # A camera's defects lie alike in both, and would pull the shift to zero.
            pairs.append(Pair(_standardised(raw, np.isnan(pixels)), pixels, corner))
        yield measured(pairs, recipe.psf.fwhm, extent) if recipe.restorer else None


def _standardised(raw: RawTile, missing: Mask) -> Pixels:
    """With the mean 0 and the variance 1, and NaN for the missing pixels and its own bad ones."""
    missing = missing | ~np.isfinite(raw.values) | (raw.mask is not None and raw.mask)
    known = np.ones(1) if missing.all() else raw.values[~missing].astype(float)
    return Normalization(float(known.mean()), float(known.std()) or 1).working(raw.values, missing)


def _note(alignment: Alignment, source: ImageSource, unit: str) -> Message:
    shift = ", ".join(f"{it:.2f}" for it in alignment.shift) + " px"
    if source.pixel_size:
        lengths = np.multiply(alignment.shift, source.pixel_size)
        shift += f" ({', '.join(f'{it:.3g}' for it in lengths)} {unit})"
    text = "A shift of {shift} along {axes} and a magnification of {scale:.4f} were corrected."
    axes = ", ".join(source.layout.space)
    return message("aligned", text, shift=shift, axes=axes, scale=alignment.magnification)
