import errno
import re
from dataclasses import replace
from pathlib import Path

import dask.array as da
import numpy as np
import ome_types
import pytest
import tifffile
import zarr
from astropy.io import fits
from astropy.wcs import WCS
from hypothesis import given, settings
from hypothesis import strategies as st
from lxml import etree
from PIL import Image as Pillow
from PIL import ImageSequence

from napari_surelet import InputError, io
from napari_surelet.io.tiff import imagej_writer, ome_writer

NAMES = ["a.tif", "a.ome.tif", "a.ome.zarr", "a.fits"]
each_format = pytest.mark.parametrize("name", NAMES)
AWKWARD = '<b a="1">&amp; é\'\n\x1b[31m µ😀'
CHANNELS = (io.ChannelInfo(AWKWARD, "FF00FF", 1.4, 0.461, 0.405, 1.518), io.ChannelInfo("GFP"))


def independently(path):
    """The pixels in the order of the file, by another library than our writer's."""
    if path.suffix == ".zarr":
        return zarr.open_array(path / "0")[...]
    if path.suffix == ".fits":
        with fits.open(path, memmap=False) as hdus:
            hdus.verify("exception")
            return hdus[0].data
    with Pillow.open(path) as tiff:
        return np.array([np.array(page) for page in ImageSequence.Iterator(tiff)])


def valid_ome(path):
    """The file's OME-XML, which obeys the schema that ome-types installs."""
    schema = etree.parse(Path(ome_types.__file__).with_name("ome-2016-06.xsd"))
    # Its one import, of xml:lang, is by URL and is not used.
    for link in schema.findall("{*}import"):
        schema.getroot().remove(link)
    text = tifffile.tiffcomment(path)
    etree.XMLSchema(schema).assertValid(etree.fromstring(text.encode()))
    return ome_types.from_xml(text, validate=False)


@pytest.fixture
def stack(pixels):
    spacing, position = {"Z": 0.3, "Y": 0.125, "X": 0.1}, {"Y": -4.0, "X": 9.0}
    facts = {"spacing": spacing, "position": position, "interval": 2.5, "name": AWKWARD}
    return io.Image(pixels(3, 2, 5, 8, 9), "TCZYX", channels=CHANNELS, **facts)


@each_format
@pytest.mark.parametrize("lazy", [False, True])
def test_pixels_and_calibration_survive(tmp_path, stack, name, lazy):
    data = da.from_array(stack.data, (2, 1, 2, 5, 4)) if lazy else stack.data
    io.write(path := tmp_path / name, replace(stack, data=data))
    expected = stack.data.swapaxes(1, 2) if name == "a.tif" else stack.data
    np.testing.assert_array_equal(independently(path).reshape(expected.shape), expected)
    after = io.read(path)
    assert (after.sizes, after.data.dtype) == (stack.sizes, np.float32)
    assert (after.name, after.channels, after.interval) == (AWKWARD, CHANNELS, 2.5)
    assert after.spacing == pytest.approx(stack.spacing)
    assert after.position == pytest.approx(stack.position)
    assert [entry.name for entry in tmp_path.iterdir()] == [name]


def test_ome_xml_is_valid_and_states_the_calibration(tmp_path, stack, pixels):
    colour = io.Image(pixels(3, 6, 7), "SYX")
    io.write(path := tmp_path / "a.ome.tif", [stack, colour])
    ome = valid_ome(path)
    first = ome.images[0].pixels
    assert (first.physical_size_z, first.physical_size_x, first.time_increment) == (0.3, 0.1, 2.5)
    assert first.channels[0].name == AWKWARD.replace("\x1b", "\ufffd")
    assert first.channels[0].color.as_rgb_tuple() == (255, 0, 255)
    assert first.channels[0].emission_wavelength == 461
    assert ome.instruments[0].objectives[0].lens_na == 1.4
    np.testing.assert_array_equal(tifffile.imread(path, series=1), np.moveaxis(colour.data, 0, -1))


def test_imagej_gets_its_own_fields(tmp_path, stack):
    io.write(path := tmp_path / "a.tif", stack)
    with Pillow.open(path) as tiff:
        fields = dict(line.split("=") for line in tiff.tag_v2[270].split())
        assert (tiff.tag_v2[282], tiff.tag_v2[283]) == (10, 8)
    expected = {"channels": "2", "slices": "5", "frames": "3", "unit": "micron", "spacing": "0.3"}
    assert fields.items() >= expected.items()


def test_fits_gets_linear_coordinates(tmp_path, stack):
    io.write(path := tmp_path / "a.fits", stack)
    world = WCS(fits.getheader(path)).all_pix2world([[1, 1, 1, 0, 1]], 0)[0]
    assert world[[0, 1, 2, 4]] == pytest.approx([9.1, -3.875, 0.3, 2.5])


@pytest.mark.parametrize("name", NAMES[:2])
def test_the_layouts_for_files_over_4_gib_are_read_back(tmp_path, stack, name, monkeypatch):
    monkeypatch.setattr(imagej_writer, "LARGEST_WITH_DIRECTORIES", 0)
    monkeypatch.setattr(ome_writer, "LARGEST_CLASSIC", 0)
    io.write(tmp_path / name, stack)
    assert io.read(tmp_path / name).data.sum() == stack.data.sum()


@each_format
@pytest.mark.parametrize("axes", ["YXS", "CYXS", "XZ", "YCZX", "X", "XYT"])
def test_any_axes_find_their_place(tmp_path, pixels, name, axes):
    sizes = {axis: {"S": 3, "C": 2, "T": 4, "Z": 5, "Y": 6, "X": 7}[axis] for axis in axes}
    data = pixels(*sizes.values())
    io.write(tmp_path / name, io.Image(da.from_array(data, 2), axes))
    after = io.read(tmp_path / name)

    def in_one_order(array, letters):
        return array.transpose([letters.index(a) for a in "TCSZYX" if a in letters]).ravel()

    np.testing.assert_array_equal(in_one_order(after.data, after.axes), in_one_order(data, axes))


@each_format
@pytest.mark.parametrize(
    ("dtype", "axes"), [("float32", "CYX"), ("uint16", "CYX"), ("float32", "YXC")]
)
def test_a_streamed_result_equals_one_in_memory(tmp_path, blurred, restored, name, dtype, axes):
    data = np.moveaxis(blurred, 0, axes.index("C"))
    for folder, array in (("memory", data), ("lazy", da.from_array(data, 25))):
        result = restored.recipe.apply(array, axes=axes, tile_shape=(32, 40))
        scale = {"value_range": (-100, 9000)} if dtype == "uint16" else {}
        io.write(tmp_path / folder / name, io.Image(array, axes), result, dtype=dtype, **scale)
    found = independently(tmp_path / "lazy" / name)
    np.testing.assert_array_equal(found, independently(tmp_path / "memory" / name))
    assert io.read(tmp_path / "lazy" / name).data.std() > 1.2 * blurred.std()
    if name == "a.fits":
        # astropy gives scaled integers as floats.
        assert fits.getval(tmp_path / "lazy" / name, "BITPIX") == (16 if scale else -32)
    else:
        assert found.dtype.name == dtype


@each_format
def test_a_value_range_that_is_too_narrow_reports_what_it_lost(tmp_path, name):
    image = io.Image(np.array([[-3, 0.4, 7.6, 300, 400, np.nan]]), "YX")
    written = io.write(tmp_path / name, image, dtype="uint8", value_range=(1, 254))
    assert (written.clipped, "1 pixels under and 2 over" in written.notes[0]) == (3, True)
    assert ("NaN" in written.notes[-1]) == (name != "a.fits")
    assert independently(tmp_path / name).ravel()[:3].tolist() == [0, 0, 8]


@each_format
@pytest.mark.parametrize("dtype", ["uint8", "uint16", "int16"])
def test_integers_that_fit_are_stored_as_they_are(tmp_path, name, dtype):
    ends = np.array([[np.iinfo(dtype).min, 5, np.iinfo(dtype).max]], dtype)
    assert io.write(tmp_path / name, io.Image(ends, "YX"), dtype=dtype).notes == ()
    np.testing.assert_array_equal(io.read(tmp_path / name).data, ends, strict=True)


@settings(max_examples=10)
@given(low=st.floats(-1e6, 1e6), span=st.floats(0, 1e6))
@pytest.mark.parametrize("name", [*NAMES, "a.xisf"])
@pytest.mark.parametrize("dtype", ["uint8", "uint16"])
def test_no_value_is_clipped_unasked(tmp_path_factory, name, dtype, low, span):
    image = io.Image(np.linspace(low, low + span, 12).reshape(3, 4), "YX")
    path = tmp_path_factory.mktemp("integers") / name
    try:
        written = io.write(path, image, dtype=dtype)
    except InputError as error:
        named = re.search(r"value_range=\((.*), (.*)\)", str(error))
        assert (name in ("a.tif", "a.fits"), path.exists()) == (False, False)
        written = io.write(path, image, dtype=dtype, value_range=tuple(map(float, named.groups())))
    step = max(1.05 * span / (np.iinfo(dtype).max - 2), 1)
    assert written.clipped == 0
    np.testing.assert_allclose(io.read(path).data, image.data, rtol=1e-6, atol=0.501 * step)


def test_other_programs_read_the_scale_that_was_chosen(tmp_path):
    image = io.Image(np.array([[-40.0, 7, 100_000]]), "YX")
    for name in ("a.fits", "a.tif"):
        assert "stands for" in io.write(tmp_path / name, image, dtype="uint16").notes[0]
    with tifffile.TiffFile(tmp_path / "a.tif") as tiff:
        calibrated = tiff.imagej_metadata["c0"] + tiff.imagej_metadata["c1"] * tiff.asarray()
    for values in (calibrated, fits.getdata(tmp_path / "a.fits")):
        np.testing.assert_allclose(values, image.data, atol=0.8)


@each_format
@pytest.mark.parametrize("axes", ["ZX", "TCZX"])
def test_a_section_opens_as_a_section(tmp_path, pixels, name, axes):
    data, spacing = pixels(*(3, 2, 8, 9)[-len(axes) :]), {"Z": 0.3, "X": 0.1}
    io.write(tmp_path / name, image := io.Image(data, axes, spacing=spacing))
    after = io.read(tmp_path / name)
    assert (after.sizes, after.pixel_size) == (image.sizes, pytest.approx((0.3, 0.1)))


@each_format
@pytest.mark.parametrize("error", [KeyboardInterrupt(), OSError(errno.ENOSPC, "No space")])
def test_a_failure_midway_leaves_the_old_file(tmp_path, stack, name, error):
    io.write(path := tmp_path / name, io.Image(np.ones((2, 2)), "YX"))

    def fail(stage, done, total):
        if done == total:
            raise error

    lazy = replace(stack, data=da.from_array(stack.data, 4))
    with pytest.raises(type(error)):
        io.write(path, lazy, overwrite=True, progress=fail)
    assert (list(tmp_path.iterdir()), io.read(path).data.shape) == ([path], (2, 2))


def test_an_image_larger_than_the_disk_is_refused_at_once(tmp_path):
    with pytest.raises(OSError, match="No room"):
        io.write(tmp_path / "a.tif", io.Image(da.zeros((2**21, 2**21), chunks=2**16), "YX"))


@each_format
def test_only_overwrite_replaces_a_file_and_nothing_replaces_an_input(tmp_path, stack, name):
    io.write(path := tmp_path / name, io.Image(np.ones((2, 2)), "YX"))
    with pytest.raises(InputError, match="exists"):
        io.write(path, stack)
    (link := tmp_path / f"link{name}").symlink_to(path)
    for other in (path, link, *([path / "in.tif"] if path.is_dir() else [])):
        with pytest.raises(InputError, match="overwrite the input"):
            io.write(other, io.read(path), overwrite=True)
    io.write(path, stack, overwrite=True)
    assert io.read(path).sizes == stack.sizes


def test_a_folder_is_never_replaced(tmp_path, stack):
    (tmp_path / "a.zarr").mkdir()
    with pytest.raises(InputError, match="folder"):
        io.write(tmp_path / "a.zarr", stack, overwrite=True)


def test_bad_arguments_are_named(tmp_path, stack, restored):
    for message, call in {
        "can be written": lambda: io.write(tmp_path / "a.png", stack),
        "dtype": lambda: io.write(tmp_path / "a.tif", stack, dtype="int64"),
        "pass an Image": lambda: io.write(tmp_path / "a.tif", stack.data),
        "one image only": lambda: io.write(tmp_path / "a.tif", [stack, stack]),
        "result has the shape": lambda: io.write(tmp_path / "a.tif", stack, restored),
        "color": lambda: io.ChannelInfo(color="green"),
        "wavelength": lambda: io.ChannelInfo(wavelength=np.nan),
        "spacing": lambda: replace(stack, spacing={"X": 0}),
        "channels": lambda: replace(stack, channels=CHANNELS[:1]),
    }.items():
        with pytest.raises(InputError, match=message):
            call()
    assert not list(tmp_path.iterdir())
