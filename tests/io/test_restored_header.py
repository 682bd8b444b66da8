"""Header cards that a restoration makes untrue, and the beams of radio maps."""

import numpy as np
import pytest
from astropy.io import fits
from astropy.wcs import WCS
from hypothesis import given
from hypothesis import strategies as st
from typer.testing import CliRunner

import napari_surelet as sl
from fields import blur, gaussian, noisy
from napari_surelet import io
from napari_surelet.cli import app
from napari_surelet.io.fits.beam import set_beam

POINT = np.pad([[500.0]], 32)
PIXELS = noisy(blur(POINT, gaussian(1.7, 1.7)), 0.05).astype(np.float32)


def radio_header(**cards):
    sky = {"CTYPE1": "RA---SIN", "CTYPE2": "DEC--SIN", "CDELT1": -1e-3, "CDELT2": 1e-3}
    beam = {"BUNIT": "Jy/beam", "BMAJ": 4e-3, "BMIN": 4e-3, "BPA": 0.0}
    return fits.Header({**sky, "CRPIX1": 33, "CRPIX2": 33, "CRVAL2": 40.0, **beam, **cards})


def janskys(pixels, header):
    return pixels.sum() * 1e-6 / (np.pi * header["BMAJ"] * header["BMIN"] / (4 * np.log(2)))


@given(st.floats(-89, 89), st.floats(-180, 180), st.sampled_from([-1e-3, 1e-3]))
def test_the_beams_long_axis_points_at_its_position_angle(angle, rotation, step):
    header = radio_header(BMAJ=6e-3, BMIN=3e-3, BPA=angle, CROTA2=rotation, CDELT1=step)
    beam, turn = io.Image(PIXELS, "YX", header=header).beam, np.pi / 180
    middle = WCS(header).pixel_to_world(32, 32)
    end = WCS(header).pixel_to_world(32 + np.cos(beam.angle * turn), 32 + np.sin(beam.angle * turn))
    assert (beam.major, beam.minor) == pytest.approx((6, 3))
    assert np.sin(middle.position_angle(end).rad - angle * turn) == pytest.approx(0, abs=1e-4)


@given(st.floats(-180, 180), st.floats(1, 9), st.floats(1, 9))
def test_a_restated_beam_reads_back_as_the_resolution(rotation, down, across):
    header = radio_header(CROTA2=rotation, CDELT2=2e-3)
    assert set_beam(header, (down, across)) == pytest.approx(down * across / 8)
    assert io.Image(PIXELS, "YX", header=header).beam.fwhm == pytest.approx((down, across))


@pytest.mark.parametrize(
    "cards", [{"BMAJ": 0}, {"BMAJ": "wide"}, {"CTYPE1": "X", "CTYPE2": "Y"}, {"CDELT1": 0}]
)
def test_a_header_that_gives_no_beam_in_pixels_has_none(cards):
    assert io.Image(PIXELS, "YX", header=radio_header(**cards)).beam is None


@pytest.mark.parametrize("lazy", [[], ["--lazy"]])
@pytest.mark.parametrize("unit", ["Jy/beam", "JY/BEAM", "mJy beam-1"])
def test_a_map_is_restored_with_its_beam_and_keeps_its_flux(tmp_path, unit, lazy):
    fits.writeto(source := tmp_path / "a.fits", PIXELS, header := radio_header(BUNIT=unit))
    done = CliRunner().invoke(app, ["restore", str(source), "-o", str(tmp_path / "b.fits"), *lazy])
    assert "beam in the header" in done.output
    pixels, new = fits.getdata(tmp_path / "b.fits", header=True)
    assert (new["BMAJ"], new["BMIN"], new["SLFWHMX"]) == pytest.approx((2e-3, 2e-3, 2))
    assert janskys(pixels, new) == pytest.approx(janskys(PIXELS, header), rel=0.015)
    # In Jy/beam the peak of a point is its flux, whatever the beam.
    assert pixels.max() == pytest.approx(PIXELS.max(), rel=0.2)


@pytest.mark.parametrize(
    ("unit", "method", "width"), [("K", "adaptive", 2e-3), ("Jy/beam", "wiener", 4e-3)]
)
def test_values_are_kept_in_kelvin_and_without_a_new_beam(tmp_path, unit, method, width):
    image = io.Image(PIXELS, "YX", header=radio_header(BUNIT=unit))
    io.write(tmp_path / "b.fits", image, result := sl.deconvolve(PIXELS, image.beam, method=method))
    pixels, header = fits.getdata(tmp_path / "b.fits", header=True)
    np.testing.assert_array_equal(pixels, result.image)
    assert header["BMAJ"] == pytest.approx(width)


@pytest.mark.parametrize("name", ["b.fits", "b.ome.tif", "b.tif", "b.ome.zarr"])
def test_every_output_has_the_resolution_and_no_card_of_the_inputs_psf(tmp_path, name):
    header = fits.Header({"FWHM": 4.0, "SKYSIG": 0.05, "DIMMSEE": 0.6, "SLFWHMX": 9.0})
    result = sl.deconvolve(PIXELS, sl.Gaussian(4), resolution=(2, 3))
    io.write(tmp_path / name, io.Image(PIXELS, "YX", header=header), result)
    output = io.read(tmp_path / name)
    assert output.record.recipe.channels[0].resolution == (2, 3)
    expected = {"INPUT FWHM": 4, "INPUT SKYSIG": 0.05, "DIMMSEE": 0.6, "SLFWHMY": 2, "SLFWHMX": 3}
    assert {key: output.header[key] for key in expected} == expected
    assert "FWHM" not in output.header
    assert header["FWHM"] == 4
