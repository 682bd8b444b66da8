"""Only wrong bytes are blamed on a file."""

import numpy as np
import pytest
import tifffile

from napari_surelet import InputError, io
from napari_surelet.io import tiff_pages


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
        failing(kind("byte range"), tiff_pages.Pages, "_read_page")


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
