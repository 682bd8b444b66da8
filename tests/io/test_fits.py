import bz2
import gzip
import pickle
from dataclasses import replace

import numpy as np
import pytest
from astropy.io import fits
from astropy.wcs import WCS, DistortionLookupTable

from napari_surelet import InputError, io


def sky():
    wcs = WCS(naxis=2)
    wcs.wcs.ctype, wcs.wcs.crval, wcs.wcs.crpix = ["RA---TAN", "DEC--TAN"], [150, 2], [4, 5]
    wcs.wcs.cdelt, wcs.wcs.pc = [-0.3 / 3600, 0.3 / 3600], [[0.6, -0.8], [0.8, 0.6]]
    return wcs


def verified(path):
    with fits.open(path, checksum=True, memmap=False) as hdus:
        hdus.verify("exception")
        return [hdu.copy() for hdu in hdus]


@pytest.mark.parametrize("dtype", ["uint8", "int16", "uint16", "uint32", "float32", "float64"])
@pytest.mark.parametrize("name", ["a.FIT", "a.fits.gz", "a.fits.bz2", "a.fits.fz"])
def test_every_type_and_packing_gives_the_pixels(tmp_path, pixels, either_path, dtype, name):
    data, path = pixels(40, 37, dtype=dtype), tmp_path / name
    if name.endswith("fz"):
        lossless = {"compression_type": "GZIP_1", "quantize_level": 0} if "f" in dtype else {}
        fits.CompImageHDU(data, **lossless).writeto(path)
    else:
        fits.writeto(plain := tmp_path / "plain", data)
        pack = {".gz": gzip.compress, ".bz2": bz2.compress}.get(path.suffix, bytes)
        path.write_bytes(pack(plain.read_bytes()))
    image = io.read(path)
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(image.data)), data)


@pytest.mark.parametrize("kind", [fits.ImageHDU, fits.CompImageHDU])
def test_scaling_and_blank_are_applied_and_their_cards_go(tmp_path, pixels, kind):
    hdu = kind(stored := pixels(8, 9, dtype="int16"))
    hdu.header.update(BSCALE=0.5, BZERO=100, BLANK=int(stored[0, 0]), DATAMAX=9, BUNIT="adu")
    hdu.writeto(tmp_path / "a.fits", checksum=True)
    io.write(tmp_path / "b.fits", io.read(tmp_path / "a.fits"))
    after = verified(tmp_path / "b.fits")[1]
    expected = np.where(stored == stored[0, 0], np.nan, 100 + stored / 2)
    np.testing.assert_array_equal(after.data, expected)
    assert not {"BSCALE", "BZERO", "BLANK", "DATAMAX", "CHECKSUM", "DATASUM"} & set(after.header)
    assert after.header["BUNIT"] == "adu"


@pytest.mark.parametrize("between", ["b.fits", "b.fits.gz", "b.tif", "b.ome.tif", "b.zarr"])
def test_the_sky_survives_every_format(tmp_path, pixels, between):
    header = sky().to_header()
    header.update({"OBSERVER": "O'Hara " * 20, "HIERARCH ESO DET GAIN": 2.5, "HISTORY": "flat"})
    fits.writeto(tmp_path / "a.fits", pixels(8, 9), header)
    io.write(tmp_path / between, io.read(tmp_path / "a.fits"))
    image = io.read(tmp_path / between)
    assert (image.pixel_size, image.unit) == (pytest.approx((0.3, 0.3)), "arcsec")
    io.write(tmp_path / "c.fits", image)
    after = verified(tmp_path / "c.fits")[0].header
    assert {key: after[key] for key in header} == {key: header[key] for key in header}


def test_a_cd_matrix_gives_the_pixel_size(tmp_path, pixels):
    cards = {"CTYPE1": "GLON-CAR", "CTYPE2": "GLAT-CAR", "CD1_2": 1 / 3600, "CD2_1": -2 / 3600}
    fits.writeto(tmp_path / "a.fits", pixels(8, 9), fits.Header(cards))
    assert io.read(tmp_path / "a.fits").spacing == pytest.approx({"Y": 1, "X": 2})


def test_distortion_tables_and_other_hdus_are_carried_over(tmp_path, pixels):
    wcs, shift = sky(), np.full((4, 4), 3, np.float32)
    wcs.cpdis1 = wcs.cpdis2 = DistortionLookupTable(shift, (1, 1), (1, 1), (4, 4))
    hdus = wcs.to_fits()
    hdus[0].data = pixels(8, 9)
    hdus.append(fits.BinTableHDU.from_columns([fits.Column("flux", "E", array=[1, 2])], name="CAT"))
    hdus.writeto(tmp_path / "a.fits", checksum=True)
    image = io.read(tmp_path / "a.fits")
    io.write(tmp_path / "b.fits", image)
    with fits.open(tmp_path / "b.fits", checksum=True) as after:
        found = WCS(after[0].header, after).all_pix2world([[2, 3]], 0)
        assert after["CAT"].data["flux"].tolist() == [1, 2]
    np.testing.assert_allclose(found, sky().all_pix2world([[5, 6]], 0), rtol=1e-12)
    assert "CAT" in io.write(tmp_path / "b.tif", image).notes[0]


@pytest.mark.parametrize(("name", "power"), [("VAR", 1), ("ERR", 2), ("IVAR", -1)])
def test_each_image_hdu_gets_its_own_variance(tmp_path, pixels, name, power):
    hdus = fits.HDUList([fits.PrimaryHDU(header=fits.Header({"TELESCOP": "Hale"}))])
    for chip in (1, 2):
        hdus.append(fits.ImageHDU(chip * pixels(8, 9), name="SCI", ver=chip))
    for chip in (1, 2):
        hdus.append(fits.ImageHDU(np.full((8, 9), 2.0 * chip), name=name, ver=chip))
    hdus.writeto(tmp_path / "a.fits")
    images = io.read_all(tmp_path / "a.fits")
    assert [image.variance[0, 0] for image in images] == [2.0**power, 4.0**power]
    assert all(name in image.notes[0] for image in images)
    io.write(tmp_path / "b.fits", images)
    after = verified(tmp_path / "b.fits")
    assert (after[0].header["TELESCOP"], after[2].name, after[2].ver) == ("Hale", "SCI", 2)
    assert io.read_all(tmp_path / "b.fits")[1].variance[0, 0] == 4.0**power
    np.testing.assert_array_equal(after[2].data, 2 * pixels(8, 9))


def test_an_error_array_of_zeros_is_not_used(tmp_path, pixels):
    hdus = [fits.PrimaryHDU(pixels(8, 9)), fits.ImageHDU(np.zeros((8, 9)), name="ERR")]
    fits.HDUList(hdus).writeto(tmp_path / "a.fits")
    image = io.read(tmp_path / "a.fits")
    assert (image.variance, "no positive" in image.notes[0]) == (None, True)


@pytest.mark.parametrize(
    ("shape", "types", "axes"),
    [
        ((5, 8, 9), {"CTYPE3": "VRAD"}, "CYX"),
        ((5, 8, 9), {"CTYPE3": "TIME"}, "TYX"),
        ((1, 5, 8, 9), {"CTYPE3": "FREQ", "CTYPE4": "STOKES"}, "SCYX"),
        ((8, 9, 5), {"CTYPE1": "WAVE"}, "YXC"),
        ((1, 8, 9), {}, "TYX"),
        ((5, 8, 9), {}, None),
        ((3, 8, 9), {}, "SYX"),
        ((3, 8, 9), {"CTYPE3": "PHASE"}, None),
    ],
)
def test_a_cube_has_the_axes_of_its_header(tmp_path, pixels, either_path, shape, types, axes):
    fits.writeto(tmp_path / "a.fits", pixels(*shape), fits.Header(types))
    assert io.read(tmp_path / "a.fits").axes == axes
    io.write(tmp_path / "b.fits", io.read(tmp_path / "a.fits", axes=axes or "ZYX"))
    np.testing.assert_array_equal(verified(tmp_path / "b.fits")[0].data, pixels(*shape))
    assert io.read(tmp_path / "b.fits").axes == (axes or "ZYX")


def test_broken_cards_give_a_valid_file_that_keeps_their_text(tmp_path, pixels):
    fits.writeto(path := tmp_path / "a.fits", pixels(8, 9), fits.Header({"A": 1, "B": 2}))
    content = path.read_bytes()
    for key, card in (("A", b"filter  = Halpha 7nm"), ("B", b"TEMP(C) = -20 / \xb0C")):
        content = content.replace(fits.Card(key, " AB".index(key)).image.encode(), card.ljust(80))
    path.write_bytes(content)
    io.write(tmp_path / "b.fits", io.read(path))
    after = verified(tmp_path / "b.fits")[0].header
    assert after["FILTER"] == "Halpha 7nm"
    assert "TEMP(C) = -20" in after.tostring()


@pytest.mark.parametrize("dtype", ["uint8", "int16", "uint16"])
def test_nan_in_an_integer_file_is_blank(tmp_path, dtype):
    image = io.Image(np.array([[0, 7.4, np.nan]]), "YX")
    io.write(tmp_path / "a.fits", image, dtype=dtype)
    np.testing.assert_array_equal(fits.getdata(tmp_path / "a.fits", uint=False), [[0, 7, np.nan]])
    io.write(tmp_path / "b.fits", replace(image, data=image.data[:, :2]), dtype=dtype)
    assert verified(tmp_path / "b.fits")[0].data.dtype.name == dtype


@pytest.mark.parametrize("kind", [fits.ImageHDU, fits.CompImageHDU])
def test_a_cut_off_file_loses_no_hdu_in_silence(tmp_path, pixels, kind):
    hdus = [fits.PrimaryHDU(pixels(40, 36)), kind(pixels(60, 48))]
    fits.HDUList(hdus).writeto(path := tmp_path / "a.fits")
    whole = path.read_bytes()
    for length in (100, 3000, 5763, 6000, 8640, 9000):
        path.write_bytes(whole[:length])
        with pytest.raises(InputError, match="cut off"):
            io.read_all(path)


def test_a_header_that_promises_more_is_refused(tmp_path, pixels):
    fits.writeto(path := tmp_path / "a.fits", pixels(8, 9))
    path.write_bytes(path.read_bytes().replace(b"         8 ", b"9000000000 "))
    with pytest.raises(InputError, match="cut off"):
        io.read(path)
