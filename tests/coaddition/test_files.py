import csv

import numpy as np
import pytest
from astropy.io import fits
from astropy.nddata import CCDData
from astropy.wcs import WCS

import napari_surelet as sl
import nights
from napari_surelet import io
from napari_surelet.coaddition.header import stated_transform
from napari_surelet.coaddition.sources import resolve_frames
from napari_surelet.evidence.frames import frames_csv
from nights import DITHERED, SIDE, SKY, Shot


def names(frames, axes=None, series=None):
    return [it.name for it in resolve_frames(frames, axes, series, lambda *_: None)]


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("night")
    first, *_ = nights.save(folder, GAIN=1.0, SEEING=3.0)
    (folder / "frame10.fits").write_bytes(first.read_bytes()[:9000])
    fits.writeto(folder / "dark.fits", np.zeros((40, 40)), fits.Header({"IMAGETYP": "Dark Frame"}))
    (folder / "notes.txt").write_text("windy")
    return folder


@pytest.fixture(scope="module")
def combined(folder):
    return sl.combine(folder)


def test_a_folder_is_taken_in_counting_order_past_what_is_no_frame(combined):
    assert [it.name for it in combined.frames] == [
        "dark.fits", *(f"frame{number}.fits" for number in (1, 2, 3, 4, 5, 10))
    ]  # fmt: skip
    assert combined.frames[0].left_out == "it is a dark frame"
    assert "cut off" in combined.frames[-1].left_out


def test_a_cube_and_an_array_give_what_the_folder_gives(combined, tmp_path):
    fits.writeto(tmp_path / "cube.fits", frames := nights.frames(DITHERED))
    for source in (tmp_path / "cube.fits", frames):
        np.testing.assert_allclose(sl.combine(source).image, combined.image, atol=1)


def test_the_header_keeps_the_wcs_and_the_units_and_names_the_frames(combined):
    header = combined.header
    assert WCS(header).wcs.compare(WCS(nights.header(Shot())).wcs, tolerance=1e-9)
    assert [header[key] for key in ("BUNIT", "EXPTIME", "LIVETIME", "NCOMBINE")] == [
        "adu",
        60,
        300,
        5,
    ]
    assert list(header["IMCMB*"].values()) == [f"frame{number}.fits" for number in range(1, 6)]
    assert not {"GAIN", "SEEING"} & set(header)


def test_a_fits_file_holds_the_variance_the_mask_and_the_psf(combined, tmp_path):
    again = io.read(path := io.write(tmp_path / "deep.fits", combined).path)
    np.testing.assert_array_equal(again.variance, combined.variance)
    np.testing.assert_array_equal(again.mask, combined.mask)
    np.testing.assert_array_equal(fits.getdata(path, "NEXP"), combined.coverage)
    assert again.psf.fwhm == pytest.approx((3, 3), rel=0.05)
    np.testing.assert_array_equal(CCDData.read(path).uncertainty.array, combined.variance)
    with fits.open(io.write(tmp_path / "copy.fits", again).path) as hdus:
        assert [it.name for it in hdus] == ["PRIMARY", "UNCERT", "MASK", "NEXP", "PSF", "SURELET"]


@pytest.mark.parametrize("name", ["a.fits", "a.xisf", "a.tif", "a.ome.tif", "a.ome.zarr"])
def test_a_restoration_records_the_frames_in_every_format(combined, tmp_path, name):
    result = sl.deconvolve(combined, sl.Gaussian(3), method="wiener")
    again = io.read(io.write(tmp_path / name, combined, result).path)
    assert (again.frames, again.record.source) == (combined.frames, "5 combined frames")


def test_no_frame_is_overwritten(combined, folder):
    with pytest.raises(sl.InputError, match="would overwrite the input"):
        io.write(folder / "frame4.fits", combined, overwrite=True)


def test_a_name_stays_text_in_the_table():
    frames = [sl.FrameSummary("=1+1.fits", shift=(-2.0, 1.5)), sl.FrameSummary("b", "it is cloudy")]
    first, second = csv.DictReader(frames_csv(frames).splitlines())
    assert (first["name"], first["shift_y_px"], first["shift_x_px"]) == ("'=1+1.fits", "-2", "1.5")
    assert (second["used"], second["left_out"]) == ("no", "it is cloudy")


def test_two_headers_state_the_transform():
    shot = Shot((20, -7), 130, 1.1)
    matrix = stated_transform(*(WCS(nights.header(it)) for it in (Shot(), shot)), (SIDE, SIDE))
    np.testing.assert_allclose((matrix @ (10, 90, 1))[:2], shot.moved((10, 90)), atol=1e-3)


def test_a_wcs_settles_what_the_scene_cannot(tmp_path):
    """This scene looks the same when it is turned over."""
    places, fluxes = nights.catalogue(count=6)
    places = nights.MIDDLE + (places - nights.MIDDLE) / 3
    field = np.r_[places[:3], 2 * nights.MIDDLE - places[:3]], np.tile(20 * fluxes[:3], 2)
    shots = [Shot(), Shot((3, 4), 180)]
    pixels = nights.frames(shots, lambda it: nights.stars(it, field))
    assert nights.misplacement(sl.combine(nights.save(tmp_path, shots, pixels)), shots) < 0.1


def test_a_wcs_that_was_copied_does_not_mislead(tmp_path):
    shots = [Shot(), Shot((25, -14), 180)]
    paths = nights.save(tmp_path, [Shot()] * 2, nights.frames(shots, nights.surface))
    assert nights.misplacement(sl.combine(paths), shots) < 0.1


@pytest.mark.parametrize(
    "cards",
    [
        {"BAYERPAT": "RGGB"},
        {"BAYERPAT": "GRBG", "XBAYROFF": 1},
        {"BAYERPAT": "GBRG", "ROWORDER": "BOTTOM-UP"},
        {"BAYERPAT": "GBRG"},
    ],
)
def test_a_bayer_pattern_is_read_as_cameras_state_it(cards, tmp_path):
    shots, cells = [Shot(fwhm=5), Shot((3, 2), fwhm=5)], np.tile([[3, 2], [2, 1]], (64, 64))
    paths = nights.save(tmp_path / "raw", shots, cells * nights.frames(shots), **cards)
    again = io.read(io.write(tmp_path / "deep.fits", sl.combine(paths)).path)
    assert (again.axes, again.color_filter, again.variance.shape) == ("SYX", "auto", again.shape)
    assert np.quantile(again.data, 0.2, axis=(1, 2)) / SKY == pytest.approx([3, 2, 1], rel=0.06)


@pytest.mark.parametrize(
    ("shape", "cards", "text"),
    [
        ((SIDE, SIDE), {"FILTER": "Ha"}, "filters: R in frame1.fits, frame2.fits and Ha in x.fits"),
        ((90, 100), {}, "sizes: 128 × 128 in frame1.fits, frame2.fits and 90 × 100 in x.fits"),
    ],
)
def test_different_filters_or_sizes_are_named(tmp_path, shape, cards, text):
    nights.save(tmp_path, DITHERED[:2])
    fits.writeto(tmp_path / "x.fits", np.ones(shape), fits.Header(cards))
    with pytest.raises(sl.InputError, match=text):
        sl.combine(tmp_path)


def test_the_images_of_one_file_are_frames_and_several_files_need_a_series(tmp_path):
    for name in "ab":
        images = [fits.ImageHDU(np.ones((30, 30)), name=it) for it in ("EAST", "WEST")]
        fits.HDUList([fits.PrimaryHDU(), *images]).writeto(tmp_path / f"{name}.fits")
    assert names(tmp_path / "a.fits") == ["a.fits EAST", "a.fits WEST"]
    assert names(tmp_path, series="west") == ["a.fits", "b.fits"]
    with pytest.raises(sl.InputError, match=r"a\.fits: .* pass series"):
        names(tmp_path)


@pytest.mark.parametrize(
    ("shape", "axes", "expected"),
    [
        ((3, 30, 30), None, "YX"),
        ((2, 30, 30, 3), None, "YXS"),
        ((2, 3, 30, 30), None, "SYX"),
        ((2, 9, 30, 30), None, "ZYX"),
        ((2, 9, 30, 30), "CYX", "CYX"),
        ((9, 2, 30, 30), "ZTYX", "ZYX"),
    ],
)
def test_the_axes_of_a_frame(shape, axes, expected):
    assert resolve_frames(np.zeros(shape), axes, None, lambda *_: None)[1].open().axes == expected


def test_masked_arrays_and_ccd_data_bring_their_masks():
    pixels = np.ones((30, 30))
    frames = [
        np.ma.array(pixels, mask=np.eye(30)),
        CCDData(pixels, unit="adu", mask=np.eye(30) > 0),
    ]
    for source in resolve_frames(frames, None, None, lambda *_: None):
        np.testing.assert_array_equal(source.open().mask, np.eye(30))


@pytest.mark.parametrize(
    ("frames", "options", "text"),
    [
        (np.zeros((40, 40)), {}, "only one frame"),
        ([], {}, "no frame"),
        (7, {}, "frames is 7"),
        ("nowhere", {}, "no such file"),
        (np.zeros((4, 8, 8)), {}, "needs 24 pixels"),
        (np.zeros((2, 30, 30), complex), {}, "complex"),
        (np.broadcast_to(0, (70_000, 30, 30)), {}, "over 65,535 frames"),
        (np.broadcast_to(0, (2, 2**15, 2**15)), {}, "crop them"),
        (np.ones((2, 30, 30)), {"color_filter": "bayer"}, "known pattern"),
        (np.ones((2, 30, 30)), {"mask": np.ones((3, 3))}, "mask has shape"),
    ],
)
def test_bad_input_is_refused_with_its_cause(frames, options, text):
    with pytest.raises(sl.InputError, match=text):
        sl.combine(frames, **options)
