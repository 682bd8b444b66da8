"""Whether a file is a restoration, an uncertainty or a PSF that this package wrote."""

from contextlib import suppress
from pathlib import Path

from napari_surelet.io.formats import FITS, TIFF, XISF, format_of
from napari_surelet.io.ome_zarr import is_own_store
from napari_surelet.io.reading import open_images
from napari_surelet.io.writing.restored import SAVED_UNCERTAINTY

# The name of a PSF that the commands saved. It has no background to look for.
SAVED_PSF = "SURELET PSF"


def is_output(path: Path) -> bool:
    """A file that cannot be read is none. A foreign file costs only a look at its header."""
    with suppress(Exception):
        if _has_our_mark(path):
            return any(
                it.record or it.name in (SAVED_PSF, SAVED_UNCERTAINTY) for it in open_images(path)
            )
    return False


def _has_our_mark(path: Path) -> bool:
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
