import pickle
import struct
from unittest import mock

import numpy as np
import pytest
import tifffile
from hypothesis import given, settings
from hypothesis import strategies as st

from napari_surelet import InputError, io
from napari_surelet.io import lazy

OME = {"axes": "ZCYX", "PhysicalSizeX": 110, "PhysicalSizeXUnit": "nm", "PhysicalSizeY": 0.12}


@pytest.mark.parametrize(
    ("dtype", "options"),
    [
        ("uint16", {}),
        ("uint16", {"imagej": True, "byteorder": ">"}),
        ("int16", {"bigtiff": True, "byteorder": ">"}),
        ("uint16", {"ome": True, "tile": (16, 16)}),
        ("uint16", {"compression": "lzw", "predictor": True, "rowsperstrip": 3}),
        ("float32", {"compression": "zstd"}),
        ("uint8", {"compression": "packbits"}),
        ("float16", {}),
    ],
)
def test_every_encoding_gives_the_pixels(tmp_path, pixels, either_path, dtype, options):
    data, path = pixels(2, 40, 37, dtype=dtype), tmp_path / "données 1.TIF"
    tifffile.imwrite(path, data, metadata={"axes": "ZYX"}, **options)
    image = io.read(path)
    assert image.axes == "ZYX"
    assert isinstance(image.data, np.ndarray) == (either_path == "in memory")
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(image.data)), data)
    np.testing.assert_array_equal(image.data[1, 35:3:-2, 5:], data[1, 35:3:-2, 5:])


@settings(max_examples=8)
@given(data=st.data())
@pytest.mark.parametrize(
    ("shape", "options"),
    [
        ((2, 3, 50, 37), {"tile": (16, 32), "metadata": {"axes": "TZYX"}}),
        ((1, 50, 1, 37), {"rowsperstrip": 7, "metadata": {"axes": "TZYX"}}),
        ((2, 50, 37, 3), {"tile": (32, 16), "photometric": "rgb"}),
        ((2, 3, 50, 37), {"rowsperstrip": 7, "photometric": "rgb", "planarconfig": "separate"}),
        ((20, 50, 37), {"tile": (16, 16, 16), "volumetric": True}),
        ((50, 37, 3), {"tile": (16, 16), "photometric": "rgb", "compression": "jpeg"}),
        ((150,), {"photometric": None}),
    ],
)
def test_any_box_of_a_compressed_file_is_what_tifffile_decodes(
    tmp_path_factory, shape, options, data
):
    path, values = tmp_path_factory.mktemp("boxes") / "a.tif", np.arange(np.prod(shape)) % 251
    layout = {"photometric": "minisblack", "compression": "zlib"} | options
    tifffile.imwrite(path, values.reshape(shape).astype(np.uint8), **layout)
    box = tuple(data.draw(st.slices(size)) for size in shape)
    with mock.patch.multiple(lazy, IN_MEMORY_PIXELS=64, CHUNK_PIXELS=1024):
        found = io.read(path).data
    np.testing.assert_array_equal(found.reshape(shape)[box], tifffile.imread(path)[box])


def test_the_tiles_that_a_sparse_file_leaves_out_are_zero(tmp_path, pixels, either_path):
    tiles = iter([tile := pixels(16, 16), None])
    tifffile.imwrite(tmp_path / "a.tif", tiles, shape=(16, 32), dtype="uint16", tile=(16, 16))
    np.testing.assert_array_equal(io.read(tmp_path / "a.tif").data, np.hstack([tile, 0 * tile]))


def test_the_times_of_its_planes_give_an_ome_file_its_interval(tmp_path, pixels):
    planes = {"DeltaT": [0, 5, 1500, 1505, 3000, 3005], "DeltaTUnit": ["ms"] * 6}
    metadata = {"axes": "TCYX", "Plane": planes}
    tifffile.imwrite(tmp_path / "a.ome.tif", pixels(3, 2, 8, 9), metadata=metadata)
    assert io.read(tmp_path / "a.ome.tif").interval == 1.5


def test_rgb_is_read_planar_or_not_and_alpha_is_left_out(tmp_path, pixels, either_path):
    data, path = pixels(20, 30, 4, dtype="uint8"), tmp_path / "a.tif"
    tifffile.imwrite(path, data, photometric="rgb", extrasamples=["unassalpha"])
    image = io.read(path)
    assert (image.axes, "alpha" in image.notes[0]) == ("YXS", True)
    np.testing.assert_array_equal(image.data, data[..., :3])
    planes = np.moveaxis(data[..., :3], -1, 0)
    options = {"planarconfig": "separate", "compression": "lzw", "metadata": None}
    tifffile.imwrite(path, planes, photometric="rgb", **options)
    assert io.read(path).axes == "SYX"
    np.testing.assert_array_equal(io.read(path).data, planes)


@pytest.mark.parametrize(
    "options", [{"photometric": "minisblack"}, {"photometric": "rgb", "planarconfig": "separate"}]
)
def test_a_stack_that_names_no_axes_is_not_guessed_and_loses_no_plane(tmp_path, pixels, options):
    tifffile.imwrite(path := tmp_path / "a.tif", pixels(4, 8, 9), **options)
    assert io.read(path).axes is None
    with pytest.raises(InputError, match=r"\(4, 8, 9\).*pass axes"):
        io.write(tmp_path / "b.tif", io.read(path))
    assert io.read(path, axes="tyx").sizes == {"T": 4, "Y": 8, "X": 9}


def test_ome_calibration_is_in_micrometres(tmp_path, pixels):
    channels = {"Name": ["DAPI", "GFP"], "EmissionWavelength": [461, 510]}
    metadata = OME | {"PhysicalSizeZ": 1.0, "Channel": channels}
    tifffile.imwrite(path := tmp_path / "a.ome.tif", pixels(5, 2, 8, 9), metadata=metadata)
    image = io.read(path)
    assert image.pixel_size == pytest.approx((1.0, 0.12, 0.11))
    assert [(c.name, c.wavelength) for c in image.channels] == [("DAPI", 0.461), ("GFP", 0.51)]


def test_imagej_calibration_is_in_micrometres_and_seconds(tmp_path, pixels):
    fields = {"axes": "TZYX", "unit": "nm", "spacing": 300, "finterval": 2, "tunit": "min"}
    options = {"imagej": True, "resolution": (1 / 100, 1 / 125), "metadata": fields}
    tifffile.imwrite(path := tmp_path / "a.tif", pixels(2, 5, 8, 9), **options)
    image = io.read(path)
    assert (image.pixel_size, image.interval) == (pytest.approx((0.3, 0.125, 0.1)), 120)


@pytest.mark.parametrize(
    ("options", "size"),
    [
        ({"resolution": (72, 72), "resolutionunit": "inch"}, None),
        ({"resolution": (300, 300), "resolutionunit": "inch"}, None),
        ({"resolution": (1, 1), "resolutionunit": "centimeter"}, None),
        ({"imagej": True, "resolution": (1, 1), "metadata": {"unit": "cm"}}, None),
        ({"imagej": True, "resolution": (1, 1), "metadata": {"unit": "micron"}}, None),
        ({"imagej": True, "resolution": (5, 5), "metadata": {"unit": "pixel"}}, None),
        ({"ome": True, "metadata": {"PhysicalSizeX": 1.0, "PhysicalSizeY": 1.0}}, None),
        ({"resolution": (50_000, 50_000), "resolutionunit": "centimeter"}, (0.2, 0.2)),
    ],
)
def test_only_real_pixel_sizes_are_believed(tmp_path, pixels, options, size):
    tifffile.imwrite(path := tmp_path / "a.tif", pixels(8, 9), **options)
    assert io.read(path).pixel_size == (size and pytest.approx(size))


def test_a_palette_is_read_only_if_its_indices_are_intensities(tmp_path, pixels):
    data, path = pixels(8, 9, dtype="uint8"), tmp_path / "a.tif"
    ramp = np.tile(np.arange(256, dtype=np.uint16) * 257, (3, 1))
    colours = np.random.default_rng(0).permutation(ramp.T).T
    for options in ({"colormap": ramp}, {"colormap": colours, "imagej": True}):
        tifffile.imwrite(path, data, **options)
        np.testing.assert_array_equal(io.read(path).data, data)
    tifffile.imwrite(path, data, colormap=colours)
    with pytest.raises(InputError, match="indices are not intensities"):
        io.read(path)


@pytest.mark.parametrize(("dtype", "reason"), [("bool", "1 bit"), ("complex64", "complex64")])
def test_other_values_than_intensities_are_refused(tmp_path, pixels, dtype, reason):
    tifffile.imwrite(path := tmp_path / "a.tif", pixels(8, 16, dtype=dtype))
    with pytest.raises(InputError, match=reason):
        io.read(path)


def test_no_series_is_dropped(tmp_path, pixels, either_path):
    with tifffile.TiffWriter(path := tmp_path / "a.ome.tif") as tiff:
        for name, side in (("left", 8), ("right", 12)):
            tiff.write(pixels(side, 9), metadata={"Name": name, "PhysicalSizeX": side / 10})
    with pytest.raises(InputError, match=r"2 images.*0 left, 1 right"):
        io.read(path)
    assert [image.spacing["X"] for image in io.read_all(path)] == [0.8, 1.2]
    for series in (1, "Right"):
        np.testing.assert_array_equal(io.read(path, series=series).data, pixels(12, 9))


def test_stage_positions_are_series(tmp_path, pixels, either_path):
    data = pixels(2, 5, 8, 9)
    tifffile.imwrite(path := tmp_path / "a.tif", data, metadata={"axes": "RZYX"})
    np.testing.assert_array_equal([image.data for image in io.read_all(path)], data)


@pytest.mark.parametrize(
    "options", [{"imagej": True}, {"ome": True}, {"compression": "zlib"}, {"metadata": None}]
)
def test_a_cut_off_file_never_gives_other_pixels(tmp_path, pixels, options):
    data, path = pixels(5, 16, 16), tmp_path / "a.tif"
    tifffile.imwrite(path, data, **{"metadata": {"axes": "ZYX"}, **options})
    whole, refused = path.read_bytes(), 0
    for length in range(0, len(whole), 53):
        path.write_bytes(whole[:length])
        try:
            np.testing.assert_array_equal(io.read(path).data, data, err_msg=f"at {length}")
        except InputError:
            refused += 1
    assert refused > 0.6 * len(whole) / 53


@pytest.mark.parametrize("compression", [None, "zlib"])
def test_a_header_that_promises_more_is_refused(tmp_path, pixels, compression):
    tifffile.imwrite(
        path := tmp_path / "a.tif", pixels(8, 9), metadata=None, compression=compression
    )
    with tifffile.TiffFile(path) as tiff:
        places = [tiff.pages[0].tags[code].valueoffset for code in (256, 257, 278)]
    content = bytearray(path.read_bytes())
    for place in places:
        struct.pack_into("<I", content, place, 1_000_000)
    path.write_bytes(content)
    with pytest.raises(InputError, match=r"cut off|limit"):
        io.read(path)


@pytest.mark.parametrize("planes", [7, 2_000_000_000])
def test_ome_xml_that_promises_more_planes_is_refused(tmp_path, pixels, planes):
    tifffile.imwrite(path := tmp_path / "a.ome.tif", pixels(5, 2, 8, 9), metadata=OME)
    text = tifffile.tiffcomment(path).replace('SizeT="1"', f'SizeT="{planes}"')
    tifffile.tiffcomment(path, text.encode())
    with pytest.raises(InputError, match="cut off"):
        io.read(path)
