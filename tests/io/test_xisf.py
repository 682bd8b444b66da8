import base64
import pickle
import struct
from xml.etree.ElementTree import fromstring

import numpy as np
import pytest
from astropy.io import fits
from astropy.wcs import WCS

import napari_surelet as sl
from instruments import CODECS, write_xisf
from napari_surelet import InputError, io
from napari_surelet.io.reading import is_output

KEYWORDS = """
<FITSKeyword name="BZERO" value="32768" comment=""/>
<FITSKeyword name="OBJECT" value="'M 31 ''core''  '" comment="in &lt;Andromeda&gt;"/>
<FITSKeyword name="PIXSCALE" value="1.25" comment="arcsec"/>
<FITSKeyword name="FLIPPED" value="T" comment=""/>
<FITSKeyword name="FILTER" value="Ha 7nm" comment=""/>
<FITSKeyword name="OBSERVER" value="'Zoë'" comment=""/>
<FITSKeyword name="HISTORY" value="" comment="flat-fielded"/>
<ColorFilterArray pattern="GRBG" width="2" height="2"/>
<Reference ref="shared"/>
"""


def decoded(path):
    """The image's element and its planes, by the specification alone."""
    content = path.read_bytes()
    signature, length, reserved = struct.unpack_from("<8sII", content)
    assert (signature, reserved) == (b"XISF0100", 0)
    root = fromstring(content[16 : 16 + length])
    assert (root.tag, root.get("version")) == ("{http://www.pixinsight.com/xisf}xisf", "1.0")
    about = {it.get("id") for it in root.find("{*}Metadata")}
    assert about == {"XISF:CreationTime", "XISF:CreatorApplication"}
    image = root.find("{*}Image")
    start, size = map(int, image.get("location").removeprefix("attachment:").split(":"))
    assert (start >= 16 + length, start + size) == (True, len(content))
    *sides, count = map(int, image.get("geometry").split(":"))
    planes = np.frombuffer(content[start:], image.get("sampleFormat").lower())
    return image, planes.reshape(count, *sides[::-1])


@pytest.mark.parametrize("dtype", ["u1", "<u2", ">u2", "<u4", "<f4", ">f8"])
@pytest.mark.parametrize("storage", ["Planar", "Normal"])
@pytest.mark.parametrize("count", [1, 3])
def test_every_type_and_layout_gives_the_pixels(
    tmp_path, pixels, either_path, dtype, storage, count
):
    write_xisf(
        path := tmp_path / "a.XISF", data := pixels(count, 12, 9, dtype=dtype), pixelStorage=storage
    )
    image = io.read(path)
    found = np.asarray(pickle.loads(pickle.dumps(image.data)))
    assert image.axes == ({"Planar": "SYX", "Normal": "YXS"}[storage] if count > 1 else "YX")
    planes = np.moveaxis(found, image.axes.index("S"), 0) if count > 1 else found[None]
    np.testing.assert_array_equal(planes, data)


@pytest.mark.parametrize("codec", [*CODECS, *(f"{it}+sh" for it in CODECS)])
@pytest.mark.parametrize(("parts", "embedded"), [(1, False), (3, False), (1, True)])
def test_every_compression_gives_the_pixels(tmp_path, pixels, codec, parts, embedded):
    data, block = pixels(3, 12, 9, dtype="float32"), {"codec": codec, "parts": parts}
    write_xisf(tmp_path / "a.xisf", data, embedded=embedded, block=block | {"checksum": "sha-256"})
    np.testing.assert_array_equal(io.read(tmp_path / "a.xisf").data, data)


def test_alpha_and_the_maps_of_an_integration_are_left_out(tmp_path, pixels):
    rejected = '<Image id="rejection_low" imageType="RejectionMapLow"/>'
    write_xisf(tmp_path / "a.xisf", data := pixels(4, 12, 9), after=rejected)
    image = io.read(tmp_path / "a.xisf")
    np.testing.assert_array_equal(image.data, data[:3])
    assert [word in note for word, note in zip(("alpha", "map"), image.notes, strict=True)] == [
        True
    ] * 2


@pytest.mark.parametrize("name", ["a.xisf", "b.xisf", "b.fits", "b.ome.tif"])
def test_keywords_are_a_header_that_every_output_keeps(tmp_path, pixels, name):
    shared = '<FITSKeyword uid="shared" name="EXPTIME" value="1.2E2" comment=""/>'
    write_xisf(tmp_path / "a.xisf", data := pixels(1, 12, 9), KEYWORDS, after=shared)
    if name != "a.xisf":
        io.write(tmp_path / name, io.read(tmp_path / "a.xisf"))
    image = io.read(tmp_path / name)
    np.testing.assert_array_equal(image.data, data[0])
    expected = {"OBJECT": "M 31 'core'", "FLIPPED": True, "FILTER": "Ha 7nm", "EXPTIME": 120}
    expected |= {"OBSERVER": r"Zo\xeb", "ROWORDER": "TOP-DOWN"}
    assert {key: image.header[key] for key in expected} == expected
    assert (image.header.comments["OBJECT"], list(image.header["HISTORY"])) == (
        "in <Andromeda>",
        ["flat-fielded"],
    )
    assert (image.pixel_size, image.unit, image.color_filter) == ((1.25, 1.25), "arcsec", "bayer")


def test_a_fits_header_keeps_its_long_cards_and_its_row_order(tmp_path, pixels):
    cards = {"OBSERVER": "O'Hara " * 20 + "!", "HIERARCH ESO DET GAIN": 2.5, "TINY": 1e-30}
    fits.writeto(tmp_path / "a.fits", pixels(8, 9), header := fits.Header(cards))
    io.write(tmp_path / "b.xisf", io.read(tmp_path / "a.fits"))
    after = io.read(tmp_path / "b.xisf").header
    assert dict(after) == dict(header) | {"ROWORDER": "BOTTOM-UP"}
    names = [it.get("name") for it in decoded(tmp_path / "b.xisf")[0].iterfind("{*}FITSKeyword")]
    assert max(map(len, names)) <= 8


@pytest.mark.parametrize("prefix", ["", "PCL:"])
def test_a_plate_solution_gives_the_sky_and_survives(tmp_path, pixels, prefix):
    def vector(name, *values):
        text = base64.b64encode(struct.pack(f"<{len(values)}d", *values)).decode()
        fields = f'id="{prefix}AstrometricSolution:{name}" location="inline:base64"'
        return f"<Property {fields}>{text}</Property>"

    solution = (
        f'<Property id="{prefix}AstrometricSolution:ProjectionSystem">Gnomonic</Property>'
        '<FITSKeyword name="CDELT2" value="7" comment=""/>'
        '<Property id="Other" location="attachment:20000:4"/>'
        + vector("ReferenceCelestialCoordinates", 150, 0)
        + vector("ReferenceImageCoordinates", 4.5, 6.5)
        + vector("LinearTransformationMatrix", 0, -1e-3, -1e-3, 0)
    )
    write_xisf(tmp_path / "a.xisf", data := pixels(1, 12, 9), solution)
    for name in ("b.xisf", "b.fits"):
        io.write(tmp_path / name, io.read(tmp_path / "a.xisf"))
        # The centre of column 4 and row 6 is at 4.5 and 6.5.
        sky = WCS(io.read(tmp_path / name).header).all_pix2world([[4, 6], [5, 6], [4, 8]], 0)
        np.testing.assert_allclose(sky, [[150, 0], [150, -1e-3], [150 - 2e-3, 0]], atol=1e-9)
    kept = {it.get("id"): it for it in decoded(tmp_path / "b.xisf")[0].iterfind("{*}Property")}
    assert f"{prefix}AstrometricSolution:LinearTransformationMatrix" in kept
    assert base64.b64decode(kept["Other"].text) == data.tobytes()[:4]


@pytest.mark.parametrize("dtype", ["float32", "uint16", "uint8"])
@pytest.mark.parametrize("axes", ["YX", "YXS", "CYX", "ZYX", "CZYX"])
def test_what_is_written_follows_the_specification(tmp_path, pixels, dtype, axes):
    sizes = {axis: {"S": 3, "C": 3, "Z": 4, "Y": 6, "X": 7}[axis] for axis in axes}
    data, spacing = pixels(*sizes.values()), {axis: 0.2 for axis in "ZYX" if axis in axes}
    io.write(tmp_path / "a.xisf", io.Image(data, axes, spacing=spacing, name="é <1>"), dtype=dtype)
    element, planes = decoded(tmp_path / "a.xisf")
    np.testing.assert_array_equal(
        planes.squeeze(), np.moveaxis(data, -1, 0) if "S" in axes else data
    )
    assert (planes.dtype, element.get("colorSpace") == "RGB") == (dtype, len(planes) == 3)
    after = io.read(tmp_path / "a.xisf")
    assert (after.sizes, after.spacing, after.name) == (sizes, spacing, "é <1>")


@pytest.mark.parametrize("lazy", [False, True])
def test_a_restoration_has_its_record_and_bounds_that_clip_nothing(tmp_path, blurred, lazy):
    write_xisf(tmp_path / "a.xisf", (blurred[:1] / blurred.max()).astype("float32"), bounds="0:1")
    image = io.read(tmp_path / "a.xisf")
    io.write(
        tmp_path / "b.xisf", image, result := sl.deconvolve(image.data, sl.Gaussian(3), lazy=lazy)
    )
    element, planes = decoded(tmp_path / "b.xisf")
    np.testing.assert_array_equal(planes[0], result.image)
    assert planes.max() > 1
    assert list(map(float, element.get("bounds").split(":"))) == [
        min(planes.min(), 0),
        planes.max(),
    ]
    assert io.read(tmp_path / "b.xisf").record.recipe == result.recipe
    assert [is_output(tmp_path / it) for it in ("a.xisf", "b.xisf")] == [False, True]


def test_floats_from_integers_keep_the_scale_that_viewers_show(tmp_path, pixels):
    write_xisf(tmp_path / "a.xisf", pixels(1, 8, 9))
    io.write(tmp_path / "b.xisf", io.read(tmp_path / "a.xisf"))
    assert decoded(tmp_path / "b.xisf")[0].get("bounds") == "0.0:65535.0"


@pytest.mark.parametrize(
    ("fields", "words"),
    [
        ({"colorSpace": "CIELab"}, "CIELab"),
        ({"sampleFormat": "Complex32"}, "Complex32"),
        ({"location": "url(file:b.xisb):1"}, "monolithic"),
        ({"compression": "brotli:216"}, "brotli"),
        ({"checksum": "sha1:00"}, "checksum differs"),
        ({"geometry": "9000000:9000000:1"}, "cut off"),
        ({"location": "attachment:20000:999"}, "cut off"),
    ],
)
def test_what_cannot_be_read_is_named(tmp_path, pixels, fields, words):
    write_xisf(tmp_path / "a.xisf", pixels(1, 12, 9), **fields)
    with pytest.raises(InputError, match=words):
        io.read(tmp_path / "a.xisf")


@pytest.mark.parametrize(
    ("axes", "dtype", "words"),
    [
        ("TYX", "uint8", "grey or RGB"),
        ("CYX", "uint8", "grey or RGB"),
        ("ZYX", "int16", "for .xisf"),
    ],
)
def test_what_it_cannot_hold_is_refused(tmp_path, pixels, axes, dtype, words):
    with pytest.raises(InputError, match=words):
        io.write(tmp_path / "a.xisf", io.Image(pixels(2, 8, 9), axes), dtype=dtype)
    assert not list(tmp_path.iterdir())
