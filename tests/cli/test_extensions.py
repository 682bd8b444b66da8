"""What the other HDUs and the cards of a FITS file mean for its restoration."""

import json
from pathlib import Path

import numpy as np
import pytest
from astropy.io import fits
from astropy.nddata import CCDData, StdDevUncertainty

import napari_surelet as sl
from fields import gaussian
from napari_surelet import io

RUN = "restore a.fits -o b.fits --method wiener"
KNOWN = f"{RUN} --psf gaussian:fwhm=3"
BLOT = np.zeros((64, 72), bool)
BLOT[8:11, 50:60] = True
SIGMA = 3 / np.sqrt(8 * np.log(2))
LOPSIDED = gaussian(SIGMA, SIGMA) + 0.2 * np.roll(gaussian(SIGMA, SIGMA), 3, axis=0)


def compose(*parts, **primary):
    """Each part is a name, pixels, and perhaps cards."""
    hdus = [fits.ImageHDU(data, fits.Header(*cards), name) for name, data, *cards in parts]
    first = fits.PrimaryHDU(header=fits.Header(primary))
    fits.HDUList([first, *hdus]).writeto("a.fits", checksum=True)


def written(name="b.fits"):
    with fits.open(name, checksum=True, memmap=False) as hdus:
        hdus.verify("exception")
        return fits.HDUList([hdu.copy() for hdu in hdus])


MAPS = "MSK WGT WMAP PSFIMAGE FLG NOISE DET11.RMS G_IVAR VAR_FLAT MASK1 WHT_1 FLAG_MAP NOISEMAP"


@pytest.mark.parametrize(
    "name", [*MAPS.split(), "BADPIX", "EXPOSURE", "errorMap", "PSF_IMAGE", "VAR_FLAT_FIELD"]
)
def test_only_the_sky_is_offered(surelet, scene, name):
    compose(("IMAGE", scene()), (name, scene(seed=1)))
    assert io.read("a.fits").name == "IMAGE"


@pytest.mark.parametrize("name", ["BKG_SUB", "PSF_MATCHED", "EXP2", "SEG_10", "FLUX_MAP", "IM4"])
def test_a_name_that_only_resembles_that_of_a_map_is_sky(surelet, scene, name):
    compose(("IMAGE", scene()), (name, scene(seed=1)))
    assert [it.name for it in io.read_all("a.fits")] == ["IMAGE", name]


@pytest.mark.parametrize(
    ("name", "cards", "variance"),
    [
        ("ERR2", {}, 16),
        ("RMS_MAP", {}, 16),
        ("VAR_MAP", {}, 4),
        ("R_INV_VAR", {}, 1 / 4),
        ("ERRS", {"HDUCLAS3": "MSE"}, 4),
        ("STAT", {"HDUCLAS3": "RMSE"}, 16),
        ("ERROR", {"HDUCLAS3": "INVMSE"}, 1 / 4),
    ],
)
def test_each_kind_of_uncertainty_gives_its_variance(surelet, scene, name, cards, variance):
    compose(("DATA", scene()), (name, np.full((64, 72), 4.0), cards))
    assert (io.read("a.fits").variance == variance).all()


def test_every_extension_keeps_its_place_and_says_what_it_describes(surelet, scene):
    maps = {"ERR": np.sqrt(scene()), "DQ": BLOT.astype("int16"), "MODEL": scene(seed=1)}
    chips = [
        (name, data, {"EXTVER": n})
        for n in (1, 2)
        for name, data in {"SCI": scene(), **maps}.items()
    ]
    compose(("AREA", np.ones((64, 72))), *chips, FWHM=3.0)
    surelet(KNOWN)
    before, after = written("a.fits"), written()
    assert [(it.name, it.ver) for it in after[:10]] == [(it.name, it.ver) for it in before]
    for old, new in zip(before[1:], after[1:], strict=False):
        assert np.array_equal(old.data, new.data) == (old.name != "SCI")
        assert new.header.get("SLINPUT", False) == (old.name in maps)
    assert ("FWHM" in after[0].header, after[0].header["INPUT FWHM"]) == (False, 3)
    assert [(it.variance, it.mask, bool(it.record)) for it in io.read_all("b.fits")] == [
        (None, None, True)
    ] * 2


def test_a_series_takes_only_its_own_maps_along(surelet, scene):
    compose(*((name, scene(), {"EXTVER": n}) for n in (1, 2) for name in ("SCI", "VAR")))
    surelet(f"{KNOWN} --series 3")
    assert [(it.name, it.ver) for it in written()[1:-1]] == [("SCI", 2), ("VAR", 2)]


def test_a_primary_array_beside_a_science_extension_is_kept(surelet, scene):
    hdus = [fits.PrimaryHDU(scene(8, 9)), fits.CompImageHDU(scene(), name="SCI")]
    fits.HDUList([*hdus, fits.CompImageHDU(BLOT.astype("int16"), name="DQ")]).writeto("a.fits")
    surelet(KNOWN)
    np.testing.assert_array_equal(written()[0].data, scene(8, 9))
    np.testing.assert_array_equal(written()[2].data, BLOT)
    assert io.read("b.fits").record.source == "a.fits"


def test_the_mask_of_a_ccd_frame_is_applied_with_the_users_unless_declined(surelet, scene):
    frame = np.where(BLOT, 3000.0, scene(share=0))
    CCDData(frame, unit="adu", mask=BLOT, uncertainty=StdDevUncertainty(frame**0.5)).write("a.fits")
    fits.writeto("own.fits", BLOT[::-1].astype("uint8"))
    surelet(f"{KNOWN} --mask own.fits --summary s.csv")
    assert (fits.getdata("b.fits").max() < 50, ",60,0," in Path("s.csv").read_text()) == (True,) * 2
    assert "ignore" not in surelet(f"{KNOWN} --mask none --overwrite").stdout
    assert fits.getdata("b.fits").max() > 1000


@pytest.mark.parametrize(
    ("name", "values", "cards", "telescope"),
    [
        ("MSK", (0, 4), {}, ""),
        ("WHT", (2.5, 0.0), {}, ""),
        ("DQ", (4, 5), {}, "JWST"),
        ("MASK", (32, 40), {"MP_CR": 3, "HIERARCH MP_DETECTED": 5}, ""),
    ],
)
def test_each_pipelines_bad_pixels_are_found(surelet, scene, name, values, cards, telescope):
    compose(("SCI", scene()), (name, np.choose(BLOT, values), cards), TELESCOP=telescope)
    np.testing.assert_array_equal(io.read("a.fits").mask, BLOT)


def test_a_mask_of_the_good_pixels_is_not_applied(surelet, scene):
    compose(("SCI", scene()), ("MASK", (~BLOT).astype("uint8")))
    image = io.read("a.fits")
    assert (image.mask, "most pixels" in image.notes[0]) == (None, True)


@pytest.mark.parametrize("finer", [1, 2])
def test_the_files_own_psf_is_used_for_the_input_only(surelet, scene, finer):
    compose(("SCI", scene()), ("PSF", gaussian(finer * SIGMA, finer * SIGMA), {"OVERSAMP": finer}))
    assert "file's own" in surelet(RUN).stdout
    output = io.read("b.fits")
    assert (output.psf, output.record.recipe.estimated) == (None, ("noise",))
    assert output.record.recipe.psf.fwhm == pytest.approx((3, 3), rel=0.06)


def test_a_cube_of_psfs_serves_the_channels_of_a_colour_image(surelet, scene):
    fits.writeto("a.fits", scene(3, 64, 72))
    profiles = np.exp2(-4 * (np.arange(-9, 10) / [[2.5], [3], [3.5]]) ** 2)
    fits.writeto("psf.fits", profiles[:, None] * profiles[..., None])
    surelet(f"{RUN} --axes CYX --psf psf.fits")
    widths = [channel.psf.fwhm[0] for channel in io.read("b.fits").record.recipe.channels]
    assert widths == pytest.approx([2.5, 3, 3.5], rel=0.05)


def test_a_psf_stored_in_the_other_row_order_is_turned(surelet, scene):
    fits.writeto("a.fits", scene(), fits.Header({"ROWORDER": "TOP-DOWN"}))
    fits.writeto("psf.fits", LOPSIDED[::-1], fits.Header({"ROWORDER": "BOTTOM-UP"}))
    surelet(f"{RUN} --psf psf.fits")
    used = io.read("b.fits").record.recipe.psf.kernel()
    np.testing.assert_allclose(used, sl.Measured(LOPSIDED).kernel(), atol=1e-9)


@pytest.mark.parametrize("inherit", [False, True])
def test_an_extension_inherits_cards_if_it_says_so(surelet, scene, inherit):
    compose(("SCI", scene(), {"INHERIT": inherit, "GAIN": 2}), PIXSCALE=0.4, GAIN=1, HISTORY="flat")
    image = io.read("a.fits")
    assert image.pixel_size == ((0.4, 0.4) if inherit else None)
    assert (image.header["GAIN"], "HISTORY" in image.header) == (2, False)


def test_a_picture_keeps_its_top_in_fits(surelet, save):
    save("a.tif")
    surelet("restore a.tif -o b.fits --method wiener")
    assert fits.getval("b.fits", "ROWORDER") == "TOP-DOWN"


@pytest.mark.parametrize("pattern", ["GBRG", "CYGM", "gbrg"])
def test_a_filter_of_four_places_is_heeded_in_the_primary_header_too(surelet, scene, pattern):
    compose(("SCI", scene()), BAYERPAT=pattern)
    assert io.read("a.fits").color_filter == "bayer"


def test_an_x_trans_frame_is_refused_unless_its_colours_are_given_up(surelet, scene):
    compose(("SCI", scene(), {"BAYERPAT": "GGRGGBGGBGGRBRGRBGGGBGGRGGRGGBRBGBRG"}))
    assert "--color-filter none" in surelet(KNOWN, status=1).stderr
    surelet(f"{KNOWN} --color-filter none")


@pytest.mark.parametrize(("flag", "kept"), [("", True), ("--color-filter none", False)])
def test_a_bayer_frame_keeps_its_colours_unless_a_flag_says_otherwise(surelet, scene, flag, kept):
    frame = (scene() + 500) * np.tile([[0.5, 1], [1, 0.3]], (32, 36))
    fits.writeto("a.fits", frame, fits.Header({"BAYERPAT": "RGGB"}))
    surelet(f"{KNOWN} --noise 5 {flag}")
    restored = fits.getdata("b.fits")
    assert (abs(restored[1::2, 1::2].mean() / restored[::2, 1::2].mean() - 0.3) < 0.01) == kept


@pytest.mark.parametrize(
    ("card", "clipped", "flags", "level"),
    [
        ({"SATURATE": 500}, False, "", 500),
        ({"SATLEVEL": 500}, False, "", 500),
        ({"SATURATE": 65535}, True, "", 500),
        ({"SATURATE": 1}, False, "", None),
        ({"SATURATE": 500}, False, "--saturation none", None),
        ({"SATURATE": 500}, False, "--saturation 700", 700),
    ],
)
def test_a_saturation_card_is_heeded_and_not_left_true_of_the_output(
    surelet, scene, card, clipped, flags, level
):
    pixels = np.minimum(scene(share=0.005), 500 if clipped else np.inf).astype(np.float32)
    fits.writeto("a.fits", pixels, fits.Header(card))
    surelet(f"restore a.fits -o b.fits --psf gaussian:fwhm=3 --method wiener {flags}")
    output = io.read("b.fits")
    assert json.loads(output.record.recipe.to_json())["channels"][0]["saturation"] == level
    assert ([output.header[f"INPUT {key}"] for key in card], output.saturation) == (
        [*card.values()],
        "auto",
    )


def test_a_plain_cube_of_three_planes_is_rgb_unless_it_is_named(surelet, scene):
    fits.writeto("a.fits", scene(3, 64, 72))
    run = "restore a.fits --psf gaussian:fwhm=3 --method wiener -o"
    assert "red, green and blue" in surelet(f"{run} b.ome.tif").stdout
    assert (io.read("b.ome.tif").axes, len(io.read("b.ome.tif").record.recipe.channels)) == (
        "YXS",
        3,
    )
    assert "red, green and blue" not in surelet(f"{run} b.fits --axes TYX").stdout
    assert (io.read("b.fits").axes, io.read("b.fits").notes) == ("TYX", ())
    surelet("restore a.fits -o c.fits --recipe b.fits")
    assert io.read("c.fits").axes == "TYX"
