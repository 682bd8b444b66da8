"""What is saved beside an output: its uncertainty, haze, PSFs, recipe and report."""

import hashlib
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import numpy as np

from napari_surelet.cli.parsing import ParsedFlags
from napari_surelet.cli.summary import SummaryRow
from napari_surelet.errors import Fault, InputError
from napari_surelet.inputs.stated import channel_infos, stated_options, with_stated_notes
from napari_surelet.io import Image, Record, read_all, staged, write
from napari_surelet.io.reading import SAVED_PSF
from napari_surelet.io.writing.atomic import atomic_write
from napari_surelet.io.writing.restored import companion_image
from napari_surelet.numerics.progress import Progress
from napari_surelet.options import Stage, checked_options
from napari_surelet.psf.model import PSF, common_kernels
from napari_surelet.recipe.recipe import Recipe, Result
from napari_surelet.recipe.stored import read_text

# A page ends with this and a digest of what it reports on.
PAGE_MARK = "<!-- Evidence for "


def psf_image(psfs: Sequence[PSF], space: str, image: Image) -> Image:
    """The PSF of each of an image's channels, centred in one shape, with the image's pixel size."""
    padded = common_kernels(psfs)
    return Image(
        padded if len(psfs) > 1 else padded[0],
        "C" + space if len(psfs) > 1 else space,
        spacing={axis: size for axis, size in image.spacing.items() if axis in space},
        unit=image.unit,
        channels=tuple(channel_infos(image)),
        name=SAVED_PSF,
    )


def save_psfs(
    path: Path, recipes: Sequence[Recipe], images: Sequence[Image], overwrite: bool
) -> None:
    """Those of each image of an output."""
    pairs = zip(recipes, images, strict=True)
    psfs = [psf_image([c.psf for c in it.channels], it.space, image) for it, image in pairs]

    def is_current() -> bool:
        stored, wanted = (
            np.sort(np.concatenate([np.ravel(it.data) for it in each]))
            for each in (read_all(path), psfs)
        )
        return stored.shape == wanted.shape and np.allclose(stored, wanted, 0, 1e-5 * wanted[-1])

    if _is_needed(path, is_current, overwrite):
        write(path, psfs, overwrite=overwrite)


def save_companion(
    name: str,
    path: Path,
    settings: ParsedFlags,
    images: Sequence[Image],
    recipes: Sequence[Recipe],
    overwrite: bool,
    progress: Progress,
) -> None:
    """The uncertainty or the haze of each image of an output, by the recipe that restored it."""
    maps = []
    for image, recipe in zip(images, recipes, strict=True):
        image = staged(image, path.parent, progress)
        maps.append(companion_image(image, _applied(settings, image, recipe), name))
    write(path, maps, overwrite=overwrite, progress=progress)


def save_recipe(path: Path, recipe: Recipe, overwrite: bool) -> None:
    """As JSON."""
    if _is_needed(path, lambda: Recipe.from_json(read_text(path)) == recipe, overwrite):
        save_text(path, recipe.to_json() + "\n", overwrite)


def save_report(
    path: Path,
    settings: ParsedFlags,
    image: Image,
    record: Record,
    row: SummaryRow,
    overwrite: bool,
) -> None:
    """The parts that it shows are restored again, so the output itself may have any type."""
    from napari_surelet.evidence import report

    recipe = record.recipe
    subject = (record.source_digest + recipe.to_json()).encode()
    mark = f"{PAGE_MARK}{hashlib.sha256(subject).hexdigest()[:16]} -->\n"
    if not _is_needed(path, lambda: mark in path.read_text("utf-8", "replace"), overwrite):
        return
    result = replace(_applied(settings, image, recipe), bad_pixels=row.bad_pixels)
    if not settings.recipe:
        # The report tells of the fit, and not of applying its recipe again.
        given = checked_options(settings.arguments(image), Stage.ALL)
        options, notes = stated_options(image, given)
        result = with_stated_notes(
            replace(result, channels=recipe.channels, options=options), notes
        )
    name = replace(row, source=Path(row.source.name)).title
    save_text(path, report(image, result, name=name) + mark, overwrite)


def _applied(settings: ParsedFlags, image: Image, recipe: Recipe) -> Result:
    given = settings.arguments(image) | {"lazy": True}
    return recipe.apply(image, **checked_options(given, Stage.APPLYING))


def _is_needed(path: Path, is_current: Callable[[], bool], overwrite: bool) -> bool:
    """Whether to write a file. One from an earlier run is kept if it is up to date."""
    with suppress(InputError):
        if path.exists() and is_current():
            return False
    if path.exists() and not overwrite:
        raise Fault.EXISTS(f"{path} belongs to another result; add --overwrite to replace it")
    return True


def save_text(path: Path, text: str, overwrite: bool) -> None:
    """As UTF-8."""
    with atomic_write(path, overwrite) as draft:
        draft.write_text(text, "utf-8", newline="")
