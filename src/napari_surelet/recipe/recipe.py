"""A recipe for a whole image, and the result of applying it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from napari_surelet.errors import Fault
from napari_surelet.inputs.image import resolve_alike
from napari_surelet.inputs.region import resolve_box, resolve_resolution, resolve_tile_shape
from napari_surelet.inputs.stated import stated_options_for_recipe, with_stated_notes
from napari_surelet.metadata.axes import CHANNELS
from napari_surelet.noise.defects import BadPixels
from napari_surelet.numerics.arrays import Region, Shape
from napari_surelet.numerics.progress import Progress, resolve_progress
from napari_surelet.options import Options, Stage, checked_options
from napari_surelet.recipe import stored
from napari_surelet.recipe.application import Application, Decomposition
from napari_surelet.recipe.channel import (
    Channel,
    ChannelResults,
    Risk,
    centred_on,
    recipe_of,
    shown_at,
    warn_if_doubtful,
)
from napari_surelet.recipe.channel_tile import HAZE
from napari_surelet.recipe.checks import checked_against
from napari_surelet.recipe.parameters import ChannelRecipe, with_neighbours
from napari_surelet.recipe.uncertainty import UNCERTAINTY, WithUncertainty
from napari_surelet.restore.output.components import Components
from napari_surelet.series.alignment import Resampling
from napari_surelet.tiling import ImageSource, TiledImage
from napari_surelet.tiling.graph import IMAGE, TileFunction
from napari_surelet.tiling.storing import check_target, store_tiles


@dataclass(frozen=True, repr=False)
class Recipe(ChannelResults[Channel]):
    """All that is needed to restore an image: applying it estimates and fits nothing.

    Attributes
    ----------
    axes
        Of the image that it was fitted to.
    space
        The axes that are restored together, in the order of each PSF's axes.
    pixel_size
        Along those axes, if it was known.
    boundary
        How the borders of the image are treated.
    channels
        The PSF, noise, risk and notes of each channel.
    """

    axes: str
    space: str
    pixel_size: tuple[float, ...] | None
    boundary: str
    channels: tuple[Channel, ...]

    def apply(
        self,
        image: Any,
        *,
        axes: str | None = None,
        pixel_size: Any = None,
        mask: Any = None,
        variance: Any = None,
        resolution: Any = "auto",
        denoise: float | None = None,
        uncertainty: bool = False,
        tile_shape: Any = None,
        memory: int | str | None = None,
        device: Any = "auto",
        lazy: bool = False,
        progress: Progress | None = None,
    ) -> "Result":
        """Restore another image with the same PSF, noise model and weights.

        The arguments are those of `deconvolve`. `axes` defaults to the recipe's where the image has
        as many dimensions, and ``resolution="auto"`` and ``denoise=None`` keep the recipe's. The
        result is marked unreliable if the image's noise or pixel size is unlike that of the image
        which the recipe was fitted to.
        """
        options, report = checked_options(locals(), Stage.APPLYING), resolve_progress(progress)
        raw = recipe_of(self.channels[0]).colour_filter.spacing > 1
        options, stated = stated_options_for_recipe(image, options, self.axes, self.space, raw)
        source = resolve_alike(image, options, self.axes, self.space, len(self.channels))
        channels = tuple(
            checked_against(channel, self.pixel_size, source, number)
            for number, channel in enumerate(self.channels)
        )
        result = applied(self, source, options, report)
        warn_if_doubtful(channels)
        return with_stated_notes(_with_notes(result, channels), stated)

    def to_json(self) -> str:
        """The recipe as text, which every later release reads."""
        return stored.dumps(**vars(self))

    @classmethod
    def from_json(cls, text: str | bytes) -> "Recipe":
        """The recipe that `to_json` wrote."""
        return cls(**stored.loads(text))

    def __repr__(self) -> str:
        return f"Recipe(axes={self.axes!r}, boundary={self.boundary!r}, channels={self.channels!r})"


@dataclass(frozen=True, eq=False, repr=False)
class Result(ChannelResults[Channel]):
    """A restored image and what was learnt about it.

    Attributes
    ----------
    image
        Float32, in the input's shape and units. It is a lazy dask array if the input was a dask or
        zarr array, or with ``lazy=True``.
    recipe
        All that is needed to treat another image alike.
    channels
        The PSF, noise, risk and notes of each channel.
    bad_pixels
        How many pixels were treated as missing data. None while the image is lazy.
    options
        The arguments that made it, by name and with their defaults, such as the region.
    uncertainty
        With ``uncertainty=True``, the standard deviation that the noise gives each pixel of the
        image, and lazy if that is. It leaves out the method's bias and any error of the PSF. Its
        pixels are correlated, so for the error of a sum use `measure_flux`. Otherwise None.
    haze
        With ``remove_haze=True``, the light that was taken out of the image, and lazy if that is.
        It includes any even background, and the two add up to the plain result. Otherwise None.
    """

    image: Any
    recipe: Recipe
    channels: tuple[Channel, ...]
    bad_pixels: BadPixels | None
    options: Options
    _tiled: TiledImage | None
    uncertainty: Any = None
    haze: Any = None
    _beside: TiledImage | None = None
    """Makes the uncertainty and the haze while they are lazy, and can make the image with them."""

    @property
    def risk(self) -> Risk:
        """The estimated error of the only channel."""
        return self._only("risk").risk

    @property
    def resolution(self) -> tuple[float, ...]:
        """The FWHM in pixels of the only channel's Gaussian PSF, in ZYX order. 0 is none stated."""
        return self._only("resolution").resolution

    def compute(self, progress: Progress | None = None) -> "Result":
        """The same result with its image, and any uncertainty and haze, in memory.

        `progress` is called with ``(stage, done, total)``; raising from it cancels.
        """
        if (tiled := self._beside or self._tiled) is None:
            return self
        names = [IMAGE] * bool(self._tiled and self._beside) + [tiled.output, *tiled.companions]
        first, *others = arrays = [np.empty(tiled.source.layout.shape, np.float32) for _ in names]
        tiled = replace(tiled, output=names[0], companions=tuple(names[1:]))
        counts = store_tiles(tiled, first, resolve_progress(progress), *others)
        fields = dict(zip(names, map(tiled.source.remasked, arrays), strict=True))
        return replace(self, **fields, bad_pixels=counts, _tiled=None, _beside=None)

    def part(self, index: Any) -> Any:
        """``image[index]`` in memory, restoring only those pixels if the image is lazy.

        `index` holds numbers, and slices without a step.
        """
        box = resolve_box("index", index, self.image.shape)
        pixels = np.asarray(self.image[box]) if self._tiled is None else self._tiled.part(box)[0]
        parts = index if isinstance(index, tuple) else (index,)
        return pixels[tuple(slice(None) if isinstance(part, slice) else 0 for part in parts)]

    def store(self, target: Any, progress: Progress | None = None) -> "Result":
        """Write the image into an array, tile by tile, and return the result that holds that array.

        Parameters
        ----------
        target
            A float32 numpy or zarr array of the image's shape. Tiles are written at the same time,
            so a zarr array's chunks, or its shards, must divide ``image.chunksize``.
        progress
            As for `compute`.
        """
        if self._tiled is None:
            check_target(target, self.image.shape)
            target[...] = self.image[...]
            return replace(self, image=target)
        counts = store_tiles(self._tiled, target, resolve_progress(progress))
        return replace(self, image=target, bad_pixels=counts, _tiled=None)

    def __repr__(self) -> str:
        kind = "float32" if self._tiled is None else "lazy float32"
        found = f"{len(self.channels)} channels"
        if len(self.channels) == 1:
            found = f"psf={self.psf!r}, noise={self.noise!r}"
        return f"Result(image={kind} {self.image.shape}, {found}, reliable={self.reliable})"


def shown_as(lazy: Result, changes: Options) -> Result:
    """A lazy result with other values of the options in `SHOWING`, which need no new fit."""
    result = applied(
        lazy.recipe, _source(lazy), {**lazy.options, **changes}, resolve_progress(None)
    )
    return _with_notes(result, lazy.channels)


def components_of(lazy: Result, box: Region) -> Components:
    """Those of a box of a lazy result, in the image's units."""
    first, *others = Components._fields[: 3 + (lazy.haze is not None)]
    tiled = planned(lazy.recipe, _source(lazy), Decomposition, None, lazy.options)
    return Components(*replace(tiled, output=first, companions=tuple(others)).part(box))


def _source(lazy: Result) -> ImageSource:
    assert lazy._tiled is not None
    source = lazy._tiled.source
    return replace(source, layout=replace(source.layout, colour=False), own_mask=None)


def overruled(options: Options, given: Options) -> Options:
    """The options of an estimate, in which those of `given` that are not None take over."""
    stated = {name: value for name, value in given.items() if value is not None}
    return checked_options({**options, **stated}, Stage.ESTIMATING)


def original_of(image: Any, result: Result, given: Options) -> tuple[ImageSource, Options]:
    """The image that was restored, and the result's options as `given` overrules them."""
    if (shape := tuple(getattr(image, "shape", result.image.shape))) != tuple(result.image.shape):
        raise Fault.MISMATCH(
            f"image has shape {shape} but the result has {tuple(result.image.shape)}; "
            "pass the image that was restored"
        )
    options, recipe = overruled(result.options, given), result.recipe
    return resolve_alike(image, options, recipe.axes, recipe.space, len(result.channels)), options


def _aligned_mask(source: ImageSource, recipe: Recipe) -> Any:
    """That of a masked array, moved with each channel."""
    layout, mask = source.layout, source.own_mask
    sizes = zip(layout.axes, layout.shape, strict=True)
    numbers = np.arange(layout.channels).reshape([n if it in CHANNELS else 1 for it, n in sizes])
    for number, channel in enumerate(recipe.channels):
        if mask is not None and (alignment := recipe_of(channel).alignment):
            moved, ndim = source.own_mask, len(layout.space)
            lines = Resampling(alignment, (0,) * ndim, layout.extent, (False,) * ndim).nearest
            for letter, line in zip(layout.space, lines, strict=True):
                moved = np.take(moved, line.ravel(), layout.axes.index(letter))
            mask = np.where(numbers == number, moved, mask)
    return mask


def _with_notes(result: Result, channels: Sequence[Channel]) -> Result:
    """The result with the notes and the reliability of these channels."""
    pairs = zip(channels, result.channels, strict=True)
    noted = (replace(it, _recipe=recipe_of(own), risk=own.risk) for it, own in pairs)
    return replace(result, channels=tuple(noted))


def channel_by_channel(recipe: Recipe, count: int) -> list[Recipe]:
    """A recipe for each of so many channels that come as images of their own."""
    if len(recipe.channels) not in (1, count):
        raise Fault.MISMATCH(
            f"the recipe has {len(recipe.channels)} channels but there are {count} images; "
            "choose one for each of its channels, in the same order"
        )
    axes, channels = recipe.axes.replace("C", ""), (recipe.channels * count)[:count]
    return [replace(recipe, axes=axes, channels=(it,)) for it in channels]


def joins_colours(recipe: Recipe) -> bool:
    """Whether it restores the samples of a colour image together, as the default method does."""
    own = [recipe_of(channel) for channel in recipe.channels]
    plain = all(it.method == "adaptive" and it.colour_filter.spacing == 1 for it in own)
    return plain and "S" in recipe.axes


def planned(
    recipe: Recipe,
    source: ImageSource,
    kind: Callable[[tuple[ChannelRecipe, ...]], Application],
    tile_shape: Shape | None,
    options: Options,
) -> TiledImage:
    """The tiles of an image under a `kind` of application, for the options' memory and device."""
    recipes, layout = list(map(recipe_of, recipe.channels)), source.layout
    source = with_neighbours(source, recipes)
    functions: list[TileFunction]
    if joins_colours(recipe) and len(layout.colours) < layout.channels:
        functions = [kind(tuple(recipes[at] for at in it)) for it in layout.colours]
        source = replace(source, layout=replace(layout, colour=True))
    else:
        functions = [it.colour_filter.on_each_plane(kind((it,))) for it in recipes]
    memory, device = options.get("memory"), options.get("device") or "auto"
    return TiledImage.planned(source, functions, recipe.boundary, tile_shape, memory, device)


def applied(recipe: Recipe, source: ImageSource, options: Options, progress: Progress) -> Result:
    """The result of a recipe on an image that suits it: lazy if asked, or if the image is."""
    wanted = resolve_resolution(options["resolution"], source.layout), options["denoise"]
    channels = (centred_on(shown_at(it, *wanted), source.layout.extent) for it in recipe.channels)
    recipe = replace(recipe, channels=tuple(channels))
    tile_shape = resolve_tile_shape(options["tile_shape"], source.layout)
    source = replace(source, own_mask=_aligned_mask(source, recipe))
    tiled = planned(recipe, source, Application, tile_shape, options)
    beside = {}
    if any(recipe_of(channel).options["remove_haze"] for channel in recipe.channels):
        beside[HAZE] = replace(tiled, output=HAZE)
    if options["uncertainty"]:
        probed = planned(recipe, source, WithUncertainty, tiled.plan.tile_shape, options)
        beside[UNCERTAINTY] = replace(probed, output=UNCERTAINTY, companions=tuple(beside))
    together = beside.get(UNCERTAINTY) or beside.get(HAZE)
    result = Result(None, recipe, recipe.channels, None, options, tiled, _beside=together)
    if not (options["lazy"] or source.lazy):
        return result.compute(progress)
    parts = {IMAGE: tiled, **beside}.items()
    lazy = {name: source.remasked(replace(it, companions=()).lazily()) for name, it in parts}
    return replace(result, **lazy)
