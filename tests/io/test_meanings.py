"""What a microscope's TIFF file says about its pixels and its optics."""

import uuid

import numpy as np
import ome_types
import pytest
import tifffile
from PIL import Image as Pillow

import napari_surelet as sl
from napari_surelet import InputError, io
from napari_surelet.io.reading import is_output

SCHEMA = "http://www.openmicroscopy.org/Schemas/OME/2016-06"
NAMES = [uuid.UUID(int=number).urn for number in range(4)]


def ome(body, name=NAMES[0]):
    return f'<?xml version="1.0" encoding="UTF-8"?><OME xmlns="{SCHEMA}" UUID="{name}">{body}</OME>'


def described(inner, before="", settings=""):
    """One image of 3 × 8 × 9 pixels."""
    sizes = 'SizeX="9" SizeY="8" SizeZ="3" SizeC="1" SizeT="1" DimensionOrder="XYZCT" Type="uint16"'
    steps = 'PhysicalSizeX="0.1" PhysicalSizeY="0.1" PhysicalSizeZ="0.3"'
    return f"{before}<Image>{settings}<Pixels {sizes} {steps}>{inner}</Pixels></Image>"


def with_text(path, data, text):
    tifffile.imwrite(path, data, description=text, metadata=None, photometric="minisblack")
    return path


@pytest.mark.parametrize("keeper", ["s.companion.ome", "z0.ome.tif"])
def test_any_file_of_a_set_gives_the_calibrated_stack(tmp_path, pixels, either_path, keeper):
    data = pixels(3, 8, 9)
    files = (f'<UUID FileName="z{z}.ome.tif">{NAMES[z + 1]}</UUID>' for z in range(3))
    planes = (f'<TiffData FirstZ="{z}" IFD="0">{it}</TiffData>' for z, it in enumerate(files))
    body = described("".join(planes))
    for z, plane in enumerate(data):
        own = body if keeper == f"z{z}.ome.tif" else f'<BinaryOnly MetadataFile="{keeper}"/>'
        with_text(tmp_path / f"z{z}.ome.tif", plane, ome(own, NAMES[z + 1]))
    if keeper.endswith(".ome"):
        (tmp_path / keeper).write_text(ome(body) + "\n", "utf-8-sig")
    for path in tmp_path.iterdir():
        image = io.read(path)
        np.testing.assert_array_equal(image.data, data)
        assert (image.pixel_size, set(image._origin.files)) == (
            (0.3, 0.1, 0.1),
            {*tmp_path.iterdir()},
        )
    (tmp_path / "z1.ome.tif").unlink()
    with pytest.raises(InputError, match="cut off"):
        io.read(tmp_path / "z2.ome.tif")
    (tmp_path / keeper).unlink()
    assert keeper in io.read(tmp_path / "z2.ome.tif").notes[0]


@pytest.mark.parametrize(("listed", "origin"), [((2, 0, 1), {"Z": 5}), ((2, 1), {})])
def test_the_origin_is_that_of_the_first_plane(tmp_path, pixels, listed, origin):
    place = 'TheC="0" TheT="0" PositionZUnit="um"'
    planes = "".join(f'<Plane TheZ="{z}" PositionZ="{5 + 0.3 * z}" {place}/>' for z in listed)
    path = with_text(
        tmp_path / "a.ome.tif", pixels(3, 8, 9), ome(described(f"<TiffData/>{planes}"))
    )
    assert io.read(path).position == origin


@pytest.mark.parametrize(
    ("immersion", "settings", "index"),
    [
        ("WaterDipping", "", 1.333),
        ("Multi", 'Medium="Glycerol"', 1.456),
        ("Oil", 'RefractiveIndex="1.51"', 1.51),
        ("Other", "", None),
    ],
)
def test_ome_optics_are_read(tmp_path, pixels, immersion, settings, index):
    lens = f'<Objective ID="O" LensNA="0.8" NominalMagnification="40" Immersion="{immersion}"/>'
    light = 'EmissionWavelength="500" PinholeSize="61" AcquisitionMode="SpinningDiskConfocal"'
    around = f"<Instrument>{lens}</Instrument>", f'<ObjectiveSettings ID="O" {settings}/>'
    text = ome(described(f"<Channel {light}/><TiffData/>", *around))
    (channel,) = io.read(with_text(tmp_path / "a.ome.tif", pixels(3, 8, 9), text)).channels
    # The Airy disc is 40 × 1.22 × 0.5 / 0.8 = 30.5 µm wide in the objective's image.
    assert (channel.immersion_index, channel.pinhole, channel.mode) == (index, 2, "spinning-disk")


@pytest.mark.parametrize(("count", "wavelengths"), [(2, [0.46, 0.52]), (1, [None])])
def test_the_info_of_imagej_gives_what_is_certain(tmp_path, pixels, count, wavelengths):
    info = """Information|Image|Channel|EmissionWavelength #2 = 520
    Information|Image|Channel|EmissionWavelength #1 = 460
    Information|Image|Channel|AcquisitionMode #1 = WideField
    Information|Image|Channel|AcquisitionMode #2 = WideField
    Information|Instrument|Objective|Immersion = Water
    Information|Instrument|Objective|LensNA = 0.8"""
    fields = {"axes": "CYX", "Info": info}
    tifffile.imwrite(tmp_path / "a.tif", pixels(count, 8, 9), imagej=True, metadata=fields)
    channels = io.read(tmp_path / "a.tif").channels
    assert [it.wavelength for it in channels] == wavelengths
    assert {(it.na, it.immersion_index, it.mode) for it in channels} == {(0.8, 1.333, "widefield")}


def test_stated_optics_go_into_the_ome_fields(tmp_path, blurred):
    psf = sl.Confocal(1.2, 0.52, excitation=0.488, immersion_index=1.333, pixel_size=0.07)
    result = sl.deconvolve(blurred[0], psf, method="wiener")
    io.write(path := tmp_path / "a.ome.tif", io.Image(blurred[0], "YX"), result)
    found = ome_types.from_tiff(path, validate=False)
    (channel,), lens = found.images[0].pixels.channels, found.instruments[0].objectives[0]
    assert (lens.lens_na, found.images[0].objective_settings.refractive_index) == (1.2, 1.333)
    assert (channel.emission_wavelength, channel.excitation_wavelength) == (520, 488)
    assert channel.acquisition_mode.value == "LaserScanningConfocalMicroscopy"
    assert lens.immersion.value == "Water"


@pytest.mark.filterwarnings("ignore::napari_surelet.ReliabilityWarning")
def test_optics_that_were_fitted_or_assumed_are_not_recorded_as_the_files(tmp_path, blurred):
    psf = sl.Widefield(1.2, 0.52, pixel_size=0.07, refine=True)
    result = sl.deconvolve(blurred[0], psf, method="wiener")
    io.write(path := tmp_path / "a.ome.tif", io.Image(blurred[0], "YX"), result)
    (info,) = io.read(path).channels
    assert (info.wavelength, info.na, info.immersion_index) == (0.52, None, None)


def test_a_harmless_flaw_in_a_tiff_is_not_logged(tmp_path, caplog):
    tifffile.imwrite(path := tmp_path / "a.tif", np.ones((8, 9, 2), "u1"), extrasamples=[2])
    with tifffile.TiffFile(path, mode="r+b") as tiff:
        tiff.pages.first.tags["ExtraSamples"].overwrite(999)
    caplog.clear()
    assert (io.read(path).data.shape, is_output(path), caplog.text) == ((8, 9), False, "")


@pytest.mark.parametrize("name", ["a.ome.tif", "a.tif"])
def test_a_large_psf_stays_out_of_the_description(tmp_path, blurred, name):
    noise = np.random.default_rng(0).random((151, 151))
    psf = sl.Measured(np.pad(sl.Gaussian(3).kernel(), 69) + 1e-7 * noise, background=0)
    result = sl.deconvolve(blurred[0], psf, method="wiener")
    io.write(path := tmp_path / name, io.Image(blurred[0], "YX"), result)
    with tifffile.TiffFile(path) as tiff:
        assert len(tiff.ome_metadata or tiff.imagej_metadata["Info"]) < 10_000
    assert io.read(path).record.recipe == result.recipe


@pytest.mark.parametrize(
    ("fields", "value"),
    [
        ("cf=0\nc0=-32768.0\nc1=1.0", 2098),
        ("cf=0\nc0=1\nc1=0.5", 17434),
        ("cf=4\nc0=1\nc1=2", 34866),
    ],
)
def test_a_straight_calibration_of_imagej_is_applied(tmp_path, fields, value):
    stored = np.full((8, 9), 34866, np.uint16)
    image = io.read(with_text(tmp_path / "a.tif", stored, f"ImageJ=1.54f\n{fields}\n"))
    assert (image.data[0, 0], bool(image.notes)) == (value, "cf=4" in fields)


@pytest.mark.parametrize("imagej", [False, True])
def test_white_is_zero_looks_the_same_afterwards(tmp_path, pixels, imagej):
    stored, path = pixels(8, 9, dtype="uint8"), tmp_path / "a.tif"
    tifffile.imwrite(path, stored, photometric="miniswhite", imagej=imagej)
    np.testing.assert_array_equal(io.read(path).data, stored if imagej else 255 - stored)
    io.write(tmp_path / "b.tif", io.read(path), dtype="uint8")
    with Pillow.open(path) as before, Pillow.open(tmp_path / "b.tif") as after:
        np.testing.assert_array_equal(after, before)


@pytest.mark.parametrize("rest", [0, 65535])
def test_a_grey_ramp_may_end_at_the_last_index_in_use(tmp_path, pixels, rest):
    ramp = np.full((3, 256), rest, np.uint16)
    ramp[:, :120] = np.linspace(0, 65535, 120)
    tifffile.imwrite(tmp_path / "a.tif", data := pixels(8, 9, dtype="uint8"), colormap=ramp)
    np.testing.assert_array_equal(io.read(tmp_path / "a.tif").data, data)


@pytest.mark.parametrize("unit", [r"\u00C5", r"\u212B", "angstrom"])
def test_angstroms_are_understood(tmp_path, pixels, unit):
    options = {"imagej": True, "resolution": (0.5, 0.5), "metadata": {"unit": unit}}
    tifffile.imwrite(tmp_path / "a.tif", pixels(8, 9), **options)
    assert io.read(tmp_path / "a.tif").pixel_size == (2e-4, 2e-4)


@pytest.mark.parametrize(("kind", "name"), [("png", "a.tif"), ("tiff", "a.png"), ("png", "a.fits")])
def test_a_file_under_the_suffix_of_another_format_is_read(tmp_path, pixels, kind, name):
    Pillow.fromarray(pixels(8, 9)).save(tmp_path / name, kind)
    np.testing.assert_array_equal(io.read(tmp_path / name).data, pixels(8, 9))
