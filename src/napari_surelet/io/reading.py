"""From a path to its images."""

import math
import os
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from importlib import import_module
from pathlib import Path

from napari_surelet.errors import Fault
from napari_surelet.inputs.stated import with_axes
from napari_surelet.io import lazy
from napari_surelet.io.damage import decoding
from napari_surelet.io.formats import FITS, PLUG_INS, TIFF, XISF, format_inside, format_of
from napari_surelet.io.image import Image, Origin
from napari_surelet.io.ome_zarr import is_own_store
from napari_surelet.io.staging import in_memory
from napari_surelet.io.writing.restored import SAVED

MOST_LISTED = 6
# The name of a PSF that the commands saved. No background is subtracted from it.
SAVED_PSF = "SURELET PSF"


def read(
    path: str | os.PathLike[str], *, series: int | str | None = None, axes: str | None = None
) -> Image:
    """Read one image with its calibration. A large one is read lazily.

    Parameters
    ----------
    path
        A TIFF, FITS, XISF, PNG, JPEG, ND2, CZI or LIF file, an OME-Zarr folder, or a file that an
        installed bioio plug-in reads.
    series
        The number or name of a series or HDU. A file with several images needs it.
    axes
        In place of the file's.

    Raises
    ------
    InputError
        If the file is missing, damaged, past a limit, or holds no intensities.

    References
    ----------
    The [formats](formats.md): OME-TIFF (schema 2016-06), OME-NGFF, FITS and XISF 1.0.

    Examples
    --------
    >>> from napari_surelet import io, samples
    >>> image = io.Image(samples.filaments().observed, "YX", spacing={"Y": 0.065, "X": 0.065})
    >>> io.read(io.write("cells.ome.tif", image).path).pixel_size
    (0.065, 0.065)
    """
    return small_in_memory([with_axes(pick_series(open_images(Path(path)), series), axes)])[0]


def read_all(path: str | os.PathLike[str], *, axes: str | None = None) -> tuple[Image, ...]:
    """Read every image of a file: each series, stage position or image HDU. See `read`.

    References
    ----------
    The [formats](formats.md): OME-TIFF (schema 2016-06), OME-NGFF, FITS and XISF 1.0.

    Examples
    --------
    >>> from napari_surelet import io, samples
    >>> image = io.Image(samples.filaments().observed, "YX", spacing={"Y": 0.065, "X": 0.065})
    >>> len(io.read_all(io.write("pair.ome.tif", [image, image]).path))
    2
    """
    return small_in_memory([with_axes(image, axes) for image in open_images(Path(path))])


def open_images(path: Path, scratch: Path | None = None) -> list[Image]:
    """The images of a file, lazily. A gzip or bzip2 file is unpacked in `scratch`."""
    if not path.exists():
        raise Fault.NOT_FOUND("there is no such file; check its name and folder")
    if (kind := format_inside(path)) is None:
        if plug_in := PLUG_INS.get(path.suffix.lower()):
            raise Fault.MISSING_EXTRA(
                f"{path.suffix} files are read by a bioio plug-in: pip install {plug_in}"
            )
        raise Fault.UNKNOWN_FORMAT(
            "it is not named as a format that can be read: .tif, .fits, .xisf, .zarr, .png, .jpg, "
            ".nd2, .czi or .lif; rename or convert it, or install a bioio plug-in for it"
        )
    if not path.is_dir() and not (path.is_file() and path.stat().st_size):
        raise Fault.DAMAGED("the file is empty; copy or export it again")
    try:
        module = import_module(f"napari_surelet.io.{kind.reader}")
    except ImportError as error:
        if (extra := kind.extra) is None:
            raise
        raise Fault.MISSING_EXTRA(
            f'{path.suffix} files need the "{extra}" extra: pip install "napari-surelet[{extra}]"'
        ) from error
    path = path.absolute()
    with decoding():
        is_fits = kind.reader == FITS.reader
        images = list(module.read(path, scratch) if is_fits else module.read(path))
    if not images:
        raise Fault.NO_PIXELS("the file holds no image; choose another")
    return [
        _as_section(
            image if image._origin.files else replace(image, _origin=Origin((path,), number))
        )
        for number, image in enumerate(images)
    ]


def read_hdu(path: Path, wanted: str) -> Image | None:
    """The image HDU with this number or name, whatever it holds. None if the file has none."""
    if getattr(format_inside(path), "reader", None) != FITS.reader:
        return None
    from napari_surelet.io.fits.reader import any_image

    with decoding():
        return any_image(path.absolute(), wanted)


def _as_section(image: Image) -> Image:
    """A scan of one line, through depth or time, without the Y axis that most formats demand."""
    sizes = image.sizes if image.axes and image.header is None else {}
    if sizes.get("Y") != 1 or max(sizes.get("Z", 1), sizes.get("T", 1)) == 1:
        return image
    data = image.data[tuple(0 if axis == "Y" else slice(None) for axis in sizes)]
    return replace(image, data=data, axes="".join(sizes).replace("Y", ""))


def number_of(image: Image) -> int:
    """The number of an image in its file."""
    return image._origin.series


def pick_series(images: Sequence[Image], series: int | str | None) -> Image:
    """The image with this number or name or, with None, the only image."""
    wanted = str(series).casefold()
    matches = [image for image in images if series is None or wanted == str(number_of(image))]
    matches = matches or [image for image in images if wanted == image.name.casefold()]
    if len(matches) == 1:
        return matches[0]
    listed = [f"{number_of(image)} {image.name[:40]}".strip() for image in matches or images]
    choices = ", ".join(listed[:MOST_LISTED]) + (", ..." if len(listed) > MOST_LISTED else "")
    text = "{series} {wanted!r:.60} does not name one image; pass one of: {choices}"
    if series is None:
        text = "the file holds {count} images; pass {series}, one of: {choices}"
    raise Fault.SEVERAL_IMAGES.naming(text, count=len(images), wanted=series, choices=choices)


def small_in_memory(images: Sequence[Image]) -> tuple[Image, ...]:
    """The images with numpy arrays, if together they are small."""
    small = sum(math.prod(image.shape) for image in images) <= lazy.IN_MEMORY_PIXELS
    return tuple(in_memory(image) if small else image for image in images)


def is_output(path: Path) -> bool:
    """Whether a file is a restoration that this package wrote, or goes beside one."""
    with suppress(Exception):
        if _has_our_mark(path):
            return any(
                it.record or it.name in (SAVED_PSF, *SAVED.values()) for it in open_images(path)
            )
    return False


def _has_our_mark(path: Path) -> bool:
    """From its header alone, so that a folder of other files is passed quickly."""
    match getattr(format_of(path), "reader", None):
        case TIFF.reader:
            import tifffile

            from napari_surelet.io.tiff.opening import withheld_log

            with withheld_log(), tifffile.TiffFile(path) as tiff:
                return tiff.pages.first.software.startswith("napari-surelet")
        case FITS.reader:
            from astropy.io import fits

            from napari_surelet.io.fits.header import ignoring_warnings

            with ignoring_warnings(), fits.open(path, memmap=False) as hdus:
                return any("SLVERS" in hdu.header or hdu.name == SAVED_PSF for hdu in hdus)
        case XISF.reader:
            return True
    return is_own_store(path)
