"""From the flags to the arguments of the core, for each image."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any, Self, TypeVar

from napari_surelet.cli import psf_flag, values
from napari_surelet.cli.flags import flag_name
from napari_surelet.errors import Fault
from napari_surelet.inputs.stated import with_axes
from napari_surelet.io import Image
from napari_surelet.io.formats import format_of
from napari_surelet.io.reading import open_images, pick_series
from napari_surelet.metadata.axes import in_zyx_order
from napari_surelet.metadata.fingerprints import digest, stamps_of
from napari_surelet.options import OPTIONS, Map, Numbers, Stage, options_of
from napari_surelet.recipe import Recipe
from napari_surelet.recipe.channel import recipe_of
from napari_surelet.recipe.stored import read_text

AnImage = TypeVar("AnImage", bound=Image)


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

    @classmethod
    def of(cls, flags: Mapping[str, Any]) -> Self:
        """Parse a command's flags."""
        names = [*OPTIONS, "recipe", "alignment", "dtype", "value_range"]
        texts = {name: flags[name] for name in names if flags.get(name) not in (None, [])}
        fitted = {"alignment", *options_of(Stage.ESTIMATE | Stage.FIT)}
        settled = [name for name in texts if name in fitted]
        if "recipe" in texts and settled:
            text = f"--recipe settles {flag_name(settled[0])} already; leave out one of them"
            raise Fault.CONFLICT(text)
        if "noise" in texts and texts.get("variance", "none").lower() != "none":
            raise Fault.CONFLICT("both --noise and --variance are given; pass one of them")
        given = {name: _parsed(name, text) for name, text in texts.items() if name in OPTIONS}
        recipe = _recipe("--recipe", texts["recipe"]) if "recipe" in texts else None
        if "alignment" in texts:
            given["align_channels"] = _recipe("--alignment", texts["alignment"])
        settings = recipe_of(recipe.channels[0]).options if recipe else given
        if flags.get("save_haze") and not settings.get("remove_haze"):
            raise Fault.CONFLICT("--save-haze has no haze to save; add --remove-haze")

        named = [texts[name] for name in given if isinstance(OPTIONS[name].kind, Map)]
        named += [texts.get("recipe"), texts.get("alignment")]
        named += map(psf_flag.file_in, texts.get("psf", ()))
        files = {
            text: path
            for text in named
            if text and (path := values.file_and_series(text)[0]).exists()
        }
        recorded = {
            name: _without_folders(text, files)
            for name, text in texts.items()
            if name not in OPTIONS or OPTIONS[name].recorded
        }
        return cls(given, recipe, flags["series"], tuple(files.values()), recorded)

    def images(self, path: Path, scratch: Path | None = None) -> list[Image]:
        """The lazy images of a file, with the flags in place of what it says."""
        images = open_images(path, scratch)
        chosen = images if self.series is None else [pick_series(images, self.series)]
        return [self.overridden(image) for image in chosen]

    def arguments(self, image: Image) -> dict[str, Any]:
        """What to pass with one of `images`, which has the flags' axes and pixel size already."""
        arguments = {k: v for k, v in self.given.items() if k not in ("axes", "pixel_size")}
        if "psf" in arguments:
            arguments["psf"] = psf_flag.for_image(arguments["psf"], image)
        return arguments

    def overridden(self, image: AnImage) -> AnImage:
        """With the flags in place of what its file says."""
        image = with_axes(image, self.given.get("axes"), self.recipe.axes if self.recipe else "")
        space = in_zyx_order(image.named_axes())
        for name in ("variance", "mask"):
            if name in self.given and self.given[name] is None:
                image = replace(image, **{name: self.given[name]})
        if sizes := self.given.get("pixel_size"):
            if not isinstance(sizes, tuple):
                sizes = (sizes,) * (len(space.removeprefix("Z")) or 1)
            stated = dict(zip(reversed(space), reversed(sizes), strict=False))
            image = replace(image, spacing={**image.spacing, **stated})
        return image


def _parsed(name: str, text: Any) -> Any:
    kind = OPTIONS[name].kind
    if name == "psf":
        return list(map(psf_flag.parse, text))
    if name == "noise":
        return values.noise(text)
    if name == "region":
        return values.region(text)
    if isinstance(kind, Map):
        return None if text.lower() == "none" else values.pixels(flag_name(name), text)
    if isinstance(kind, Numbers):
        return kind.check(name, kind.typed(text, partial(values.numbers, name, text)))
    return kind.check(name, text)


def _recipe(flag: str, text: str) -> Recipe:
    path = values.file_and_series(text)[0]
    image = values.image(flag, text) if format_of(path) else None
    with values.naming_flag(flag, text):
        if image and image.record:
            return image.record.recipe
        if image:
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
            series = values.file_and_series(text)[1]
            name = f"{path.name}[{series}]" if series else path.name
            return f"{value.removesuffix(text)}{name} {digest(stamps_of([path]))}"
    return value
