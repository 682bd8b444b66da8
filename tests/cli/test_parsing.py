import json
from pathlib import Path

import numpy as np
import pytest
import tifffile
from astropy.io import fits

import napari_surelet as sl
from napari_surelet import io
from napari_surelet.psf.confocal import Confocal
from napari_surelet.psf.families import FAMILIES
from napari_surelet.psf.widefield import Widefield
from napari_surelet.restore import METHODS

RESTORE = "restore a.tif -o b.tif"
KNOWN = "--psf gaussian:fwhm=3"


def test_the_flags_give_what_the_arguments_give(surelet, save, scene):
    data, mask = save("a.tif", scene(2, 64, 72), "TYX"), save("m.tif", scene() % 29 // 28)
    surelet(
        f"{RESTORE} --psf moffat:fwhm=3,beta=4 --axes zyx --by-plane --mask m.tif --nonnegative "
        "--noise sigma=2,gain=1,offset=5 --saturation 900 --no-hot-pixels --boundary symmetric "
        "--tile-shape 32x40 --method multi-wiener --pixel-size 0.5,0.2,0.25 "
        "--region :,8:,:60 --quality standard --lazy --resolution 2,1.5"
    )
    noise = sl.Noise(2, 1, 5)
    options = {"saturation": 900, "hot_pixels": False, "boundary": "symmetric", "by_plane": True}
    options |= {"axes": "ZYX", "mask": mask, "nonnegative": True, "tile_shape": (32, 40)}
    options |= {"method": "multi-wiener", "resolution": (2, 1.5)}
    expected = sl.deconvolve(
        data, sl.Moffat(3, 4), noise=noise, region=np.s_[:, 8:, :60], **options
    )
    after = io.read("b.tif")
    np.testing.assert_array_equal(after.data, expected.image)
    assert (after.axes, after.pixel_size) == ("ZYX", pytest.approx((0.5, 0.2, 0.25)))


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        ("--psf gausian", "gaussian"),
        ("--psf gaussian:fwmh=3", "did you mean fwhm"),
        ("--psf gaussian:fwhm=wide", "pass a number"),
        ("--psf gaussian:fwhm=-1", "fwhm"),
        ("--psf missing.tif", "no such file"),
        ("--pixel-size 0,1", "decimal point"),
        ("--axes QYX", "--axes"),
        ("--method magic", "--method"),
        ("--dtype int64", "--dtype"),
        ("--noise sigma=-1", "sigma"),
        ("--saturation high", "--saturation"),
        ("--tile-shape 9.5", "whole"),
        ("--format fits", "contradicts"),
        ("--recipe r.json --by-plane", "settles --by-plane"),
        ("--recipe a.tif", "records no recipe"),
        ("--save-recipe r.tif", ".json"),
        ("--summary a.tif --overwrite", ".csv"),
        ("--value-range 0,9", "integer --dtype"),
        ("--dtype uint8 --value-range 9,0", "lowest"),
        ("--region 5,6", "0:512"),
        ("--sharper", "--sharper"),
    ],
)
def test_wrong_usage_gets_one_line_and_no_output(surelet, save, flags, words):
    save("a.tif")
    (line,) = surelet(f"{RESTORE} {flags}", status=2).stderr.splitlines()
    assert words in line
    assert not Path("b.tif").exists()


def test_a_stack_without_axes_asks_for_the_flag(surelet, scene):
    tifffile.imwrite("a.tif", scene(5, 16, 16))
    assert "pass --axes" in surelet(RESTORE, status=1).stderr


def test_optics_come_from_the_file_and_fields_override_them(surelet, scene):
    channels = tuple(io.ChannelInfo(na=1.2, wavelength=w, immersion_index=1.33) for w in (0.5, 0.7))
    image = io.Image(scene(2, 64, 72), "CYX", spacing={"Y": 0.08, "X": 0.08}, channels=channels)
    io.write("a.ome.tif", image)
    stated = {"immersion_index": 1.33, "pixel_size": (0.08, 0.08)}
    surelet("restore a.ome.tif -o b.tif --psf widefield")
    found = [channel.psf for channel in io.read("b.tif").record.recipe.channels]
    assert found == [Widefield(1.2, 0.5, **stated), Widefield(1.2, 0.7, **stated)]
    done = surelet("restore a.ome.tif -o c.tif --psf confocal:na=1.1 --psf gaussian:fwhm=3")
    found = [channel.psf for channel in io.read("c.tif").record.recipe.channels]
    assert (found[0], found[1].fwhm) == (Confocal(1.1, 0.5, **stated), (3, 3))
    assert "1 Airy unit" in done.output


def test_optics_that_cannot_apply_are_refused(surelet, save, scene):
    save("a.tif")
    assert "wavelength=" in surelet(f"{RESTORE} --psf confocal:na=1.4", status=1).stderr
    assert "arcsec" in surelet(f"{RESTORE} --psf airy:aperture=2,wavelength=1", status=1).stderr
    optics = "--psf widefield:na=1.4,wavelength=0.5"
    assert "section" in surelet(f"{RESTORE} --axes ZX {optics}", status=1).stderr


def test_a_saved_psf_restores_as_its_model_did_and_is_resampled(surelet, save, scene):
    save("a.tif", scene(2, 64, 72), "CYX")
    surelet(f"{RESTORE} {KNOWN} --psf gaussian:fwhm=4 --save-psf --method wiener")
    surelet("restore a.tif -o c.tif --psf b.psf.tif --method wiener")
    np.testing.assert_allclose(tifffile.imread("c.tif"), tifffile.imread("b.tif"), atol=1)
    surelet("restore a.tif -o d.tif --psf b.psf.tif --pixel-size 0.08")
    assert io.read("d.tif").record.recipe.channels[1].psf.fwhm == pytest.approx((5, 5), rel=0.05)


def test_beads_give_the_psf(surelet, save, scene):
    save("a.tif")
    save("beads.tif", scene(160, 160, share=0.0005))
    surelet(f"{RESTORE} --psf beads:beads.tif")
    assert io.read("b.tif").record.recipe.psf.fwhm == pytest.approx((3, 3), rel=0.1)
    assert "the mean of" in surelet("psf beads.tif --psf beads").stdout


def test_a_fits_variance_is_used_unless_a_flag_replaces_it(surelet, scene):
    data, flags = scene(), (scene() % 31 == 0).astype(np.uint8)
    maps = [fits.ImageHDU(data * 1.0, name="VAR"), fits.ImageHDU(flags, name="DQ")]
    fits.HDUList([fits.PrimaryHDU(data), *maps]).writeto("a.fits")
    for text, options in (
        ("--mask a.fits[DQ]", {"variance": data * 1.0, "mask": flags}),
        ("--variance none --mask none", {}),
        ("--noise 9", {"noise": sl.Noise(9), "mask": flags}),
    ):
        surelet(f"restore a.fits -o b.fits --overwrite {KNOWN} {text}")
        expected = sl.deconvolve(data, sl.Gaussian(3), **options).image
        np.testing.assert_array_equal(fits.getdata("b.fits"), expected)


@pytest.mark.parametrize("recipe", ["r.json", "windows.json", "b.tif"])
def test_a_recipe_treats_alike_and_warns_of_a_misfit(surelet, save, scene, recipe):
    save("a.tif")
    surelet(f"{RESTORE} {KNOWN} --save-recipe r.json")
    Path("windows.json").write_text(Path("r.json").read_text(), "utf-8-sig", newline="\r\n")
    save("in/same.tif")
    save("in/noisy.tif", 20 * scene())
    save("in/coarse.tif", size=0.2)
    warnings = surelet(f"restore in -o out --recipe {recipe}").stderr
    np.testing.assert_array_equal(tifffile.imread("out/same.tif"), tifffile.imread("b.tif"))
    assert ("The pixel size" in warnings, "The noise is" in warnings) == (True, True)
    assert "same.tif" not in warnings
    assert not io.read("out/noisy.tif").record.reliable


def test_a_damaged_or_newer_recipe_is_explained(surelet, save):
    save("a.tif")
    newer = json.dumps({"format": "napari-surelet recipe", "version": 99})
    for text, words in (("{", "not valid JSON"), (newer, "update napari-surelet")):
        Path("r.json").write_text(text)
        assert words in surelet(f"{RESTORE} --recipe r.json", status=2).stderr


def test_choices_lists_the_tables(surelet):
    assert all(name in surelet("choices").stdout for name in (*FAMILIES, *METHODS))
