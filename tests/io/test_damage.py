"""Only wrong bytes are blamed on a file."""

import numpy as np
import pytest
import tifffile
from astropy.io import fits

from napari_surelet import InputError, io
from napari_surelet.io.tiff import pages


@pytest.fixture
def failing(tmp_path, pixels, monkeypatch, either_path):
    """Reads a sound file while a part of the reader raises an error."""
    tifffile.imwrite(tmp_path / "a.tif", pixels(40, 40), tile=(16, 16), compression="zlib")

    def read(error, owner, name):
        def fail(*_, **__):
            raise error

        monkeypatch.setattr(owner, name, fail)
        return np.asarray(io.read(tmp_path / "a.tif").data)

    return read


@pytest.mark.parametrize("kind", [NotImplementedError, TypeError, AttributeError, ImportError])
def test_an_error_of_programming_stays_what_it_is(failing, kind):
    with pytest.raises(kind, match="byte range"):
        failing(kind("byte range"), pages.Pages, "_read_page")


def test_an_error_that_may_be_anyones_names_the_library_and_claims_no_damage(failing):
    with pytest.raises(
        InputError, match=r"^tifffile could not read it \(IndexError: 7\)"
    ) as caught:
        failing(IndexError(7), tifffile.TiffPage, "__init__")
    assert "damaged" not in str(caught.value)


def test_bytes_that_a_decoder_rejects_are_damage(tmp_path, pixels):
    tifffile.imwrite(path := tmp_path / "a.tif", pixels(40, 40), compression="zlib")
    path.write_bytes(path.read_bytes()[:-200] + bytes(200))
    with pytest.raises(InputError, match="damaged"):
        io.read(path)


def test_a_compression_without_a_decoder_is_named(tmp_path, pixels):
    tifffile.imwrite(path := tmp_path / "a.tif", pixels(40, 40))
    with tifffile.TiffFile(path, mode="r+") as tiff:
        tiff.pages.first.tags["Compression"].overwrite(tifffile.COMPRESSION.JBIG)
    with pytest.raises(InputError, match="no decoder for its compression, JBIG"):
        io.read(path)


def test_tiles_of_a_fits_file_that_cannot_be_unpacked_are_damage(tmp_path, pixels):
    fits.CompImageHDU(pixels(40, 40), compression_type="RICE_1").writeto(path := tmp_path / "a.fz")
    with fits.open(path, disable_image_compression=True) as hdus:
        heap = hdus[1].fileinfo()["datLoc"] + 40 * 8
    content = path.read_bytes()
    path.write_bytes(content[:heap] + b"\xff" * (len(content) - heap))
    with pytest.raises(InputError, match="damaged"):
        io.read(path)


def test_a_fits_header_that_cannot_be_parsed_is_damage(tmp_path, pixels):
    fits.HDUList([fits.PrimaryHDU(), fits.ImageHDU(pixels(40, 40))]).writeto(tmp_path / "a.fits")
    content = (tmp_path / "a.fits").read_bytes()
    (tmp_path / "a.fits").write_bytes(content.replace(b"'IMAGE   '", b"'IMAGE  #$"))
    with pytest.raises(InputError, match=r"damaged \(the header of HDU 1"):
        io.read(tmp_path / "a.fits")
