"""Whether a file is a restoration, an uncertainty or a PSF that this package wrote."""

from contextlib import suppress
from pathlib import Path

from napari_surelet.io import tiff_log
from napari_surelet.io.formats import format_of
from napari_surelet.io.reading import survey
from napari_surelet.io.scratch import is_own_store
from napari_surelet.io.uncertainty import SAVED_UNCERTAINTY

# The name of a PSF that the commands saved. It has no background to look for.
SAVED_PSF = "SURELET PSF"


def is_output(path: Path) -> bool:
    """A file that cannot be read is none. A foreign file costs only a look at its header."""
    with suppress(Exception):
        if _has_our_mark(path):
            return any(
                it.record or it.name in (SAVED_PSF, SAVED_UNCERTAINTY) for it in survey(path)
            )
    return False


def _has_our_mark(path: Path) -> bool:
    match getattr(format_of(path), "reader", None):
        case "tiff":
            import tifffile

            with tiff_log.withheld(), tifffile.TiffFile(path) as tiff:
                return tiff.pages.first.software.startswith("napari-surelet")
        case "fits":
            from astropy.io import fits

            from napari_surelet.io.fits_header import lenient

            with lenient(), fits.open(path, memmap=False) as hdus:
                return any("SLVERS" in hdu.header or hdu.name == SAVED_PSF for hdu in hdus)
        case "xisf":
            return True
    return is_own_store(path)
