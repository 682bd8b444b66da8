import json
from pathlib import Path

import numpy as np
import pytest
import tifffile
from astropy.io import fits

from napari_surelet import io
from napari_surelet.io import record

STORED = Path(__file__).with_name("stored")
NEWEST = record.FORMAT.header["version"]


def with_record(path, text, shape=(2, 8, 9)):
    metadata = {"axes": "CYX", "Info": f"other = 1\nnapari-surelet = {text}"}
    tifffile.imwrite(path, np.ones(shape, np.float32), imagej=True, metadata=metadata)
    return io.read(path)


def sample(version=NEWEST):
    return json.loads((STORED / f"record-{version}.json").read_bytes())


@pytest.mark.parametrize("version", range(1, NEWEST + 1))
def test_every_version_is_read(tmp_path, version):
    image = with_record(tmp_path / "a.tif", json.dumps(sample(version)))
    assert (image.record.software, image.record.source) == ("napari-surelet 0.1.0", "cells é.czi")
    assert (image.record.reliable, image.record.notes) == (False, ("The width is uncertain.",))
    assert image.record.recipe.channels[1].psf.fwhm == (3, 3)
    assert (image.pixel_size, image.channels[1].wavelength) == ((0.1, 0.1), 0.52)


def test_what_is_written_has_the_fields_of_the_sample(tmp_path):
    image = with_record(tmp_path / "a.tif", json.dumps(sample()))
    assert json.loads(record.record_text(image)) == sample()


@pytest.mark.parametrize("name", ["a.tif", "a.ome.tif", "a.zarr", "a.fits", "a.fits.gz"])
def test_an_output_records_the_recipe_that_makes_it_again(tmp_path, blurred, restored, name):
    io.write(tmp_path / name, io.Image(blurred, "CYX"), restored)
    after = io.read(tmp_path / name)
    assert (after.record.software, after.record.reliable) == (record.SOFTWARE, restored.reliable)
    np.testing.assert_array_equal(after.record.recipe.apply(blurred).image, after.data)


def test_a_doubtful_fits_result_says_so_in_its_header(tmp_path):
    io.write(tmp_path / "b.fits", with_record(tmp_path / "a.tif", json.dumps(sample())))
    header = fits.getheader(tmp_path / "b.fits")
    assert header["SLRELIAB"] is False
    assert r"cells \xe9.czi" in str(header["HISTORY"])


@pytest.mark.parametrize(
    ("change", "note"), [({"version": 99}, "newer"), ({"image": 3}, "damaged")]
)
def test_a_record_that_cannot_be_read_costs_only_a_note(tmp_path, change, note):
    image = with_record(tmp_path / "a.tif", json.dumps(sample() | change))
    assert (image.record, note in image.notes[0]) == (None, True)


def test_a_resized_copy_does_not_inherit_the_pixel_size(tmp_path):
    assert with_record(tmp_path / "a.tif", json.dumps(sample()), (2, 16, 18)).pixel_size is None
