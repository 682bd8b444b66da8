"""From the flags to the arguments of the core, for each image."""

import hashlib
import inspect
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Self

from napari_surelet.cli import psf_flag, values
from napari_surelet.errors import InputError
from napari_surelet.inputs.values import choice
from napari_surelet.io import Image
from napari_surelet.io.formats import format_of
from napari_surelet.io.reading import only, survey, with_axes
from napari_surelet.pipeline import deconvolve
from napari_surelet.recipe import Recipe
from napari_surelet.recipe.stored import MOST_CHARACTERS
from napari_surelet.restore import METHODS
from napari_surelet.tiling import BOUNDARIES
from napari_surelet.tiling.budget import byte_count
from napari_surelet.tiling.layout import SPACE, checked_axes


def _variance(text: str) -> Any:
    return None if text.lower() == "none" else values.pixels("--variance", text)


# How the text of a flag becomes the argument of that name. Any other flag is passed as it is.
PARSERS: Mapping[str, Callable[[Any], Any]] = {
    "axes": lambda text: checked_axes(text, (1,) * len(text.strip())),
    "pixel_size": lambda text: values.sizes("--pixel-size", text),
    "noise": values.noise,
    "variance": _variance,
    "mask": lambda text: values.pixels("--mask", text),
    "region": values.region,
    "saturation": values.saturation,
    "method": lambda text: choice("method", text, METHODS),
    "boundary": lambda text: choice("boundary", text, BOUNDARIES),
    "tile_shape": values.tile_shape,
    "memory": byte_count,
}
# A batch may go on with other values of these, since they say only how the work is done.
UNRECORDED = ("memory", "lazy")
FILE_FLAGS = ("mask", "variance", "region", "recipe")


@dataclass(frozen=True)
class ParsedFlags:
    """The flags that say how to treat an image, checked before any input is read.

    Attributes
    ----------
    given
        The arguments of `deconvolve` that have a flag set, parsed.
    files
        Those that the flags name. They are inputs too.
    recorded
        The flags as an output records them. A file appears by its name and the digest of its bytes.
    """

    given: Mapping[str, Any]
    recipe: Recipe | None
    series: str | None
    files: tuple[Path, ...]
    recorded: Mapping[str, Any]

    @classmethod
    def of(cls, flags: Mapping[str, Any], estimating: bool = False) -> Self:
        """Parse a command's flags."""
        names = [*inspect.signature(deconvolve).parameters, "recipe", "dtype"]
        texts = {name: flags[name] for name in names if flags.get(name) not in (None, [])}
        given = {name: text for name, text in texts.items() if name not in ("recipe", "dtype")}
        if "recipe" in texts:
            _check_left_to_choose(given)
        if "noise" in given and given.get("variance", "none").lower() != "none":
            raise InputError("both --noise and --variance are given; pass one of them")
        given = {name: PARSERS.get(name, lambda same: same)(text) for name, text in given.items()}
        if "psf" in given:
            given["psf"] = [psf_flag.parse(text, estimating) for text in given["psf"]]
        recipe = _recipe(texts["recipe"]) if "recipe" in texts else None

        named = [*map(texts.get, FILE_FLAGS), *map(psf_flag.file_in, texts.get("psf", ()))]
        files = {text: path for text in named if text and (path := values.place(text)[0]).exists()}
        recorded = {
            name: _without_folders(text, files)
            for name, text in texts.items()
            if name not in UNRECORDED
        }
        return cls(given, recipe, flags["series"], tuple(files.values()), recorded)

    def images(self, path: Path, scratch: Path | None = None) -> list[Image]:
        """The lazy images of a file, with the flags in place of what it says."""
        images = survey(path, scratch)
        chosen = images if self.series is None else [only(images, self.series)]
        return [self._overridden(image) for image in chosen]

    def arguments(self, image: Image, notes: list[str]) -> dict[str, Any]:
        """What to pass with the pixels of `image`. What was assumed is added to `notes`."""
        own = {"axes": image.axes, "pixel_size": image.pixel_size}
        planar = self.given.get("by_plane") or (self.recipe and "Z" not in self.recipe.space)
        if planar and own["pixel_size"] is None:
            lateral = [image.spacing.get(axis) for axis in image.sizes if axis in "YX"]
            own["pixel_size"] = tuple(filter(None, lateral)) if lateral and all(lateral) else None
        if "psf" in self.given:
            own["psf"] = psf_flag.for_image(self.given["psf"], image, notes)
        return {"variance": image.variance, **self.given, **own}

    def _overridden(self, image: Image) -> Image:
        axes = self.given.get("axes")
        if self.recipe and not (axes or image.axes) and len(self.recipe.axes) == image.data.ndim:
            axes = self.recipe.axes
        image = with_axes(image, axes)
        space = [axis for axis in SPACE if axis in image.named_axes()]
        if "variance" in self.given or self.given.get("noise", "auto") != "auto":
            image = replace(image, variance=None)
        if sizes := self.given.get("pixel_size"):
            if len(sizes) == 1:
                sizes *= sum(axis != "Z" for axis in space) or 1
            stated = dict(zip(reversed(space), reversed(sizes), strict=False))
            image = replace(image, spacing={**image.spacing, **stated})
        return image


def _check_left_to_choose(given: Mapping[str, Any]) -> None:
    for name in given.keys() - inspect.signature(Recipe.apply).parameters.keys():
        raise InputError(f"--recipe settles --{name} already; leave out one of them")


def _recipe(text: str) -> Recipe:
    path = values.place(text)[0]
    record = values.image("--recipe", text).record if format_of(path) else None
    with values.blaming("--recipe", text):
        if record:
            return record.recipe
        if format_of(path):
            raise InputError("it records no recipe; pass an output of surelet, or a JSON recipe")
        if not path.is_file():
            raise InputError("there is no such file; check its name and folder")
        if path.stat().st_size > MOST_CHARACTERS:
            raise InputError(f"it is over the limit of {MOST_CHARACTERS >> 20} MiB; check the file")
        return Recipe.from_json(path.read_bytes())


def _without_folders(value: Any, files: Mapping[str, Path]) -> Any:
    """A flag's value as it may be shared, and compared when a batch resumes."""
    if isinstance(value, list):
        return [_without_folders(each, files) for each in value]
    for text, path in files.items():
        if isinstance(value, str) and text in (value, value.partition(":")[2]):
            series = values.place(text)[1]
            name = f"{path.name}[{series}]" if series else path.name
            return f"{value.removesuffix(text)}{name} {_digest(path)}".rstrip()
    return value


def _digest(path: Path) -> str:
    if path.is_dir():
        return ""
    with path.open("rb") as file:
        return "sha256:" + hashlib.file_digest(file, "sha256").hexdigest()[:16]
