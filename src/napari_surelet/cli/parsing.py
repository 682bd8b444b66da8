"""From the flags to the arguments of the core, for each image."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any, Self

from napari_surelet.cli import psf_flag, values
from napari_surelet.cli.flags import flag_name
from napari_surelet.errors import Fault, Message
from napari_surelet.inputs.image import joined_masks
from napari_surelet.io import Image
from napari_surelet.io.formats import format_of
from napari_surelet.io.image import stated_axes
from napari_surelet.io.reading import only, survey, with_axes
from napari_surelet.metadata.axes import in_zyx_order, restored_axes
from napari_surelet.metadata.fingerprints import digest, stamps_of
from napari_surelet.options import OPTIONS, Map, Numbers, Stage, options_of
from napari_surelet.recipe import Recipe
from napari_surelet.recipe.bayer import is_bayer
from napari_surelet.recipe.channel import recipe_of
from napari_surelet.recipe.stored import read_text

# The options whose text has a syntax of its own. Any other is read as its kind says.
PARSERS: Mapping[str, Callable[[Any], Any]] = {
    "noise": values.noise,
    "region": values.region,
}


BAYER = "It is a Bayer frame, so each colour is restored in its own pixels."
COLOURS_LOST = "It is a Bayer frame and the recipe is not for one, so its colours are lost."
STATED = "The PSF is {}; to estimate it, pass --psf gaussian."


@dataclass(frozen=True)
class ParsedFlags:
    """The flags that say how to treat an image, checked before any input is read."""

    given: Mapping[str, Any]
    """The arguments of `deconvolve` that have a flag set, parsed."""
    recipe: Recipe | None
    series: str | None
    files: tuple[Path, ...]
    """Those that the flags name. They are inputs too."""
    recorded: Mapping[str, Any]
    """The flags as an output records them, with each file as its name and its digest."""
    takes_stated: bool
    """Whether a file's own PSF or beam stands in for an estimate of the PSF."""
    value_range: tuple[float, ...] | None

    @classmethod
    def of(cls, flags: Mapping[str, Any], estimating: bool = False) -> Self:
        """Parse a command's flags."""
        names = [*OPTIONS, "recipe", "dtype", "value_range"]
        texts = {name: flags[name] for name in names if flags.get(name) not in (None, [])}
        settled = [name for name in texts if name in options_of(Stage.ESTIMATE | Stage.FIT)]
        if "recipe" in texts and settled:
            text = f"--recipe settles {flag_name(settled[0])} already; leave out one of them"
            raise Fault.CONFLICT(text)
        if "noise" in texts and texts.get("variance", "none").lower() != "none":
            raise Fault.CONFLICT("both --noise and --variance are given; pass one of them")
        given = {name: _parsed(name, text) for name, text in texts.items() if name in OPTIONS}
        if "psf" in given:
            given["psf"] = [psf_flag.parse(text, estimating) for text in given["psf"]]
        recipe = _recipe(texts["recipe"]) if "recipe" in texts else None

        named = [texts[name] for name in given if isinstance(OPTIONS[name].kind, Map)]
        named += [texts.get("recipe"), *map(psf_flag.file_in, texts.get("psf", ()))]
        files = {text: path for text in named if text and (path := values.place(text)[0]).exists()}
        recorded = {
            name: _without_folders(text, files)
            for name, text in texts.items()
            if name not in OPTIONS or OPTIONS[name].recorded
        }
        return cls(
            given,
            recipe,
            flags["series"],
            tuple(files.values()),
            recorded,
            not (estimating or recipe),
            values.numbers("value_range", texts["value_range"]) if "value_range" in texts else None,
        )

    def images(self, path: Path, scratch: Path | None = None) -> list[Image]:
        """The lazy images of a file, with the flags in place of what it says."""
        images = survey(path, scratch)
        chosen = images if self.series is None else [only(images, self.series)]
        return [self._overridden(image) for image in chosen]

    def arguments(self, image: Image, notes: list[str]) -> dict[str, Any]:
        """What to pass with the pixels of `image`. What was assumed is added to `notes`."""
        own: dict[str, Any] = {"axes": image.axes, "pixel_size": image.pixel_size}
        planar = self.given.get("by_plane") or (self.recipe and "Z" not in self.recipe.space)
        if planar and own["pixel_size"] is None:
            lateral = [image.spacing.get(axis) for axis in image.sizes if axis in "YX"]
            own["pixel_size"] = tuple(filter(None, lateral)) if lateral and all(lateral) else None
        choices = self.given.get("psf", [psf_flag.auto])
        if not self.recipe:
            own["psf"] = psf_flag.for_image(choices, image, notes)
        if not self.recipe and self.given.get("saturation", "auto") == "auto":
            own["saturation"] = image.saturation
        stated = self.takes_stated and set(choices) == {psf_flag.auto}
        if stated and (psf := image.psf or image.beam):
            own["psf"] = psf
            notes.append(STATED.format("the file's own" if image.psf else "the beam in the header"))
        if self.given.get("color_filter", "auto") == "auto" and image.color_filter != "auto":
            fitted = not self.recipe or is_bayer(recipe_of(self.recipe.channels[0]).options)
            own |= {} if self.recipe else {"color_filter": image.color_filter}
            notes.append(BAYER if fitted else COLOURS_LOST)
        if image.mask is not None:
            own["mask"] = joined_masks(image.mask, self.given.get("mask"), image.named_axes())
        return {"variance": image.variance, **self.given, **own}

    def _overridden(self, image: Image) -> Image:
        axes = self.given.get("axes")
        if self.recipe and len(self.recipe.axes) == image.data.ndim and not stated_axes(image):
            axes = axes or self.recipe.axes
        image = with_axes(image, axes)
        space = in_zyx_order(image.named_axes())
        if "variance" in self.given or self.given.get("noise", "auto") != "auto":
            image = replace(image, variance=None)
        if self.given.get("mask", ...) is None:
            image = replace(image, mask=None)
        if len(restored_axes(image.sizes, bool(self.given.get("by_plane")))) != 2:
            image = replace(image, psf=None)
        # The reader's note on each of these has its name as its code.
        unused = [name for name in ("variance", "mask") if getattr(image, name) is None]
        notes = tuple(note for note in image.notes if Message(note).code not in (*unused, "psf"))
        image = replace(image, notes=notes)
        if sizes := self.given.get("pixel_size"):
            if not isinstance(sizes, tuple):
                sizes = (sizes,) * (len(space.removeprefix("Z")) or 1)
            stated = dict(zip(reversed(space), reversed(sizes), strict=False))
            image = replace(image, spacing={**image.spacing, **stated})
        return image


def _parsed(name: str, text: Any) -> Any:
    kind = OPTIONS[name].kind
    if name in PARSERS:
        return PARSERS[name](text)
    if isinstance(kind, Map):
        return values.pixels_or_none(flag_name(name), text)
    if isinstance(kind, Numbers):
        return kind.check(name, kind.typed(text, partial(values.numbers, name, text)))
    return kind.check(name, text)


def _recipe(text: str) -> Recipe:
    path = values.place(text)[0]
    record = values.image("--recipe", text).record if format_of(path) else None
    with values.blaming("--recipe", text):
        if record:
            return record.recipe
        if format_of(path):
            raise Fault.NOT_FOUND(
                "it records no recipe; pass an output of surelet, or a JSON recipe"
            )
        if not path.is_file():
            raise Fault.NOT_FOUND("there is no such file; check its name and folder")
        return Recipe.from_json(read_text(path))


def _without_folders(value: Any, files: Mapping[str, Path]) -> Any:
    """A flag's value as it may be shared, and compared when a batch resumes."""
    if isinstance(value, list):
        return [_without_folders(each, files) for each in value]
    for text, path in files.items():
        if isinstance(value, str) and text in (value, value.partition(":")[2]):
            series = values.place(text)[1]
            name = f"{path.name}[{series}]" if series else path.name
            return f"{value.removesuffix(text)}{name} {digest(stamps_of([path]))}"
    return value
