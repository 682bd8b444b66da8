"""The uncertainty in outputs, and a varying PSF in the commands."""

import json
from pathlib import Path

import numpy as np
import pytest
from astropy.io import fits
from astropy.nddata import CCDData, StdDevUncertainty

import napari_surelet as sl
import uneven
from napari_surelet import io

GIVEN = "--psf gaussian:fwhm=3 --uncertainty"


def expected(image, **options):
    return sl.deconvolve(image, sl.Gaussian(3), uncertainty=True, **options).uncertainty


def with_errors(image):
    """For a file that states the root of each pixel as its error."""
    return expected(image, variance=np.sqrt(image).astype(float) ** 2)


@pytest.mark.parametrize("more", ["", "--lazy", "--dtype int16"])
def test_astropy_reads_a_fits_output_with_its_own_uncertainty(surelet, scene, more):
    image = scene()
    CCDData(image, unit="adu", uncertainty=StdDevUncertainty(np.sqrt(image))).write("a.fits")
    surelet(f"restore a.fits -o b.fits {GIVEN} {more}")
    stated = CCDData.read("b.fits").uncertainty
    assert isinstance(stated, StdDevUncertainty)
    np.testing.assert_allclose(stated.array, with_errors(image), rtol=0.02)


def test_each_err_extension_takes_the_place_of_the_inputs(surelet, scene):
    image = scene()
    planes = {"SCI": image, "ERR": np.sqrt(image), "DQ": np.zeros_like(image)}
    hdus = [fits.ImageHDU(it, name=name, ver=n) for n in (1, 2) for name, it in planes.items()]
    fits.HDUList([fits.PrimaryHDU(), *hdus]).writeto("a.fits")
    surelet(f"restore a.fits -o b.fits {GIVEN}")
    with fits.open("b.fits") as output:
        output.verify("exception")
        assert [(it.name, it.ver) for it in output[1:7]] == [(it.name, it.ver) for it in hdus]
        np.testing.assert_allclose(output["ERR", 2].data, with_errors(image), rtol=0.02)
    assert [it.record.reliable for it in io.read_all("b.fits")] == [True, True]


def test_a_map_in_janskys_per_beam_has_its_uncertainty_in_the_new_beam(tmp_path, scene):
    beam = {"BUNIT": "Jy/beam", "BMAJ": 3e-3, "BMIN": 3e-3, "BPA": 0}
    sky = {"CTYPE1": "RA---SIN", "CTYPE2": "DEC--SIN", "CDELT1": -1e-3, "CDELT2": 1e-3}
    fits.writeto(tmp_path / "a.fits", scene().astype(np.float32), fits.Header(beam | sky))
    image = io.read(tmp_path / "a.fits")
    result = sl.deconvolve(np.asarray(image.data), image.beam, resolution=1.5, uncertainty=True)
    io.write(tmp_path / "b.fits", image, result)
    written = fits.getdata(tmp_path / "b.fits", "UNCERT")
    np.testing.assert_allclose(written, result.uncertainty * (1.5 / 3) ** 2, rtol=1e-3)


@pytest.mark.parametrize("suffix", [".tif", ".ome.tif", ".ome.zarr"])
def test_other_formats_get_a_file_beside_them_with_the_calibration(surelet, save, suffix):
    image = save("a.tif")
    surelet(f"restore a.tif -o out/b{suffix} {GIVEN}")
    beside = io.read(f"out/b.uncertainty{suffix}")
    np.testing.assert_allclose(np.squeeze(beside.data), expected(image), rtol=1e-3)
    assert beside.spacing == pytest.approx({"Y": 0.1, "X": 0.1})
    assert "holds only outputs" in surelet("restore out -o again", status=2).output


def test_resuming_makes_a_missing_uncertainty(surelet, save):
    save("a.tif")
    surelet(f"restore a.tif -o b.tif {GIVEN}")
    Path("b.uncertainty.tif").unlink()
    surelet(f"restore a.tif -o b.tif {GIVEN} --resume")
    assert Path("b.uncertainty.tif").exists()


def test_writing_says_where_the_uncertainty_has_no_place(tmp_path, scene):
    result = sl.deconvolve(scene(), sl.Gaussian(3), uncertainty=True)
    (note,) = io.write(tmp_path / "a.tif", io.Image(scene(), "YX"), result).notes
    assert "Only a FITS output holds the uncertainty" in note


@pytest.mark.parametrize("psf", ["auto", "beads"])
def test_the_psf_command_prints_the_range(surelet, save, psf):
    save("a.tif", uneven.star_field((224, 448), uneven.tilt)[0].astype(np.float32))
    assert "  Range     3." in surelet(f"psf a.tif --psf {psf}").output
    assert "Range" not in surelet(f"psf a.tif --psf {psf} --varying false").output
    (channel,) = json.loads(surelet(f"psf a.tif --psf {psf} --json").stdout)["images"][0][
        "channels"
    ]
    np.testing.assert_allclose(channel["fwhm_range_px"], [[3, 3], [4.5, 4.5]], rtol=0.05)


def test_an_output_keeps_its_varying_psf_for_other_images(surelet, save):
    save("a.tif", uneven.star_field((224, 448), uneven.tilt)[0].astype(np.float32))
    surelet("restore a.tif -o b.ome.tif")
    surelet("restore a.tif -o c.fits --recipe b.ome.tif")
    first, second = map(io.read, ("b.ome.tif", "c.fits"))
    assert isinstance(second.record.recipe.psf, sl.VaryingPSF)
    np.testing.assert_array_equal(first.data, second.data)
