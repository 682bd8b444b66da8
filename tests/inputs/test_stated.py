"""A script that passes an `io.Image` does what the command does with its file."""

from dataclasses import replace

import numpy as np
import pytest
from astropy.io import fits
from scipy import ndimage
from typer.testing import CliRunner

import napari_surelet as sl
from fields import gaussian
from napari_surelet import evidence, io
from napari_surelet.cli import app

SIGMA = 3 / np.sqrt(8 * np.log(2))
RNG = np.random.default_rng(0)
MEAN = 30 + ndimage.gaussian_filter(8000.0 * (RNG.random((64, 72)) < 0.02), SIGMA)
PIXELS = RNG.poisson(MEAN).astype(np.float32)
BLOT = np.zeros(PIXELS.shape, np.uint8)
BLOT[8:11, 50:60] = 1
SKY = {"CTYPE1": "RA---SIN", "CTYPE2": "DEC--SIN", "CDELT1": -1e-3, "CDELT2": 1e-3}
X_TRANS = "GGRGGBGGBGGRBRGRBGGGBGGRGGRGGBRBGBRG"


def saved(kind):
    """The name of a new file that states something."""
    if kind == "optics":
        optics = io.ChannelInfo(na=1.2, wavelength=0.52, immersion_index=1.333, mode="widefield")
        image = io.Image(PIXELS, "YX", spacing={"Y": 0.075, "X": 0.075}, channels=(optics,))
        return io.write("a.ome.tif", image).path.name
    cards = {
        "maps": {"SATURATE": 1500},
        "beam": SKY | {"BMAJ": 3e-3, "BMIN": 3e-3, "BUNIT": "K"},
        "bayer": {"BAYERPAT": "RGGB"},
        "x-trans": {"BAYERPAT": X_TRANS},
    }
    maps = {"ERR": np.sqrt(MEAN), "DQ": BLOT, "PSF": gaussian(SIGMA, SIGMA)}
    others = [fits.ImageHDU(data, name=name) for name, data in maps.items() if kind == "maps"]
    fits.HDUList([fits.PrimaryHDU(PIXELS, fits.Header(cards[kind])), *others]).writeto("a.fits")
    return "a.fits"


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.filterwarnings("ignore::napari_surelet.ReliabilityWarning")
@pytest.mark.parametrize(
    ("kind", "psf", "note", "estimated"),
    [
        ("maps", "auto", "the file's own", False),
        ("maps", "gaussian", "is the input's variance", True),
        ("beam", "auto", "the beam in the header", False),
        ("bayer", "gaussian", "It is a Bayer frame", True),
        ("optics", "auto", "", True),
        ("optics", "confocal", "says that the image is widefield", False),
    ],
)
def test_script_equals_command(kind, psf, note, estimated):
    words = ["restore", name := saved(kind), "-o", "b.fits", "--method", "wiener", "--psf", psf]
    assert CliRunner().invoke(app, words).exit_code == 0
    output, result = io.read("b.fits"), sl.deconvolve(io.read(name), psf, method="wiener")
    np.testing.assert_array_equal(result.image, output.data)
    assert result.notes == output.record.notes
    assert result.recipe.to_json() == output.record.recipe.to_json()
    assert note in " ".join(result.notes)
    assert ("psf" in result.estimated) == estimated


def test_an_image_equals_its_parts_passed_by_hand():
    image = io.read(saved("maps"))
    parts = {"mask": BLOT, "variance": MEAN, "saturation": image.saturation}
    by_hand = sl.deconvolve(PIXELS, image.psf, method="wiener", **parts)
    result = sl.deconvolve(image, method="wiener")
    np.testing.assert_allclose(result.image, by_hand.image, atol=1e-2)
    assert result.recipe.notes == by_hand.notes


def test_arguments_overrule_the_file_and_masks_add_up():
    image = replace(io.read(saved("maps")), spacing={"Y": 2, "X": 2})
    given = {"noise": sl.Noise(0, 1), "saturation": None, "pixel_size": 0.5, "mask": BLOT[::-1]}
    result = sl.deconvolve(image, sl.Gaussian(2.8), method="wiener", **given)
    assert (result.psf.fwhm, result.recipe.pixel_size) == ((2.8, 2.8), (0.5, 0.5))
    assert (result.options["variance"], result.options["saturation"]) == (None, None)
    np.testing.assert_array_equal(result.options["mask"], BLOT | BLOT[::-1])
    assert [note[:8] for note in result.notes if "HDU" in note] == ["HDU 2 DQ"]


def test_an_estimate_takes_the_maps_but_not_the_psf():
    found = sl.estimate_psf(image := io.read(saved("maps")))
    assert "psf" in found.estimated
    assert found.options["variance"] is image.variance
    assert sl.estimate_noise(image) == sl.estimate_psf(image, "gaussian").noise


def test_a_recipe_the_fluxes_and_the_evidence_take_an_image():
    image = io.read(saved("maps"))
    result = sl.deconvolve(image, method="wiener")
    np.testing.assert_array_equal(result.recipe.apply(image).image, result.image)
    labels = ndimage.label(MEAN > 500)[0]
    fluxes = (sl.measure_flux(it, result, labels, probes=2).flux for it in (image, PIXELS))
    np.testing.assert_array_equal(*fluxes)
    np.testing.assert_array_equal(*(evidence.residual(it, result).image for it in (image, PIXELS)))
    assert evidence.examine(image, result).reliable == result.reliable
    with pytest.raises(sl.InputError, match="pass the image that was restored"):
        evidence.residual(io.Image(PIXELS[1:]), result)


@pytest.mark.parametrize("kind", ["bayer", "x-trans"])
def test_a_plain_recipe_says_that_a_raw_frame_loses_its_colours(kind):
    recipe = sl.deconvolve(PIXELS, sl.Gaussian(3), method="wiener").recipe
    assert "colours are lost" in recipe.apply(io.read(saved(kind))).notes[-1]
