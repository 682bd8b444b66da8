"""Each kind of microscope against a closed form or a published width."""

import numpy as np
import pytest
from scipy import optimize, special

import napari_surelet as sl
from napari_surelet.inputs.optics import auto_psf, psf_from_fields
from napari_surelet.psf.diffraction import Optics
from napari_surelet.psf.light_sheet import SheetOptics
from napari_surelet.psf.spinning_disk import DiskOptics
from napari_surelet.psf.sted import StedOptics

VOXEL = (0.1, 0.05, 0.05)


def airy(radius, na, wavelength):
    v = np.maximum(2 * np.pi * na * radius / wavelength, 1e-9)
    return (2 * special.j1(v) / v) ** 2


@pytest.mark.parametrize(("na", "index"), [(0.5, 1.0), (0.8, 1.333), (1.05, 1.333)])
def test_two_photon_widths_are_those_of_zipfel_williams_and_webb(na, index):
    lateral = 0.320 / na if na <= 0.7 else 0.325 / na**0.91
    axial = 0.532 / (index - np.sqrt(index**2 - na**2))
    expected = 2 * np.sqrt(np.log(2) / 2) * 0.92 * np.array([axial, lateral, lateral])
    psf = sl.TwoPhoton(na, 0.92, immersion_index=index, pixel_size=VOXEL)
    assert np.multiply(psf.fwhm, VOXEL) == pytest.approx(expected, rel=0.05)
    assert sl.Measured(psf.kernel()).fwhm == pytest.approx(psf.fwhm, rel=0.03)


def test_a_sheet_multiplies_the_axial_profile_by_a_gaussian():
    defocus = np.linspace(-300, 300, 31)
    profile = SheetOptics(0.1, 0.5, 1.33, 1.33, thickness=150).profiles(defocus, 0)[:, 0]
    expected = np.sinc(0.1**2 * defocus / (2 * 1.33 * 0.5)) ** 2 * 2 ** -((defocus / 75) ** 2)
    np.testing.assert_allclose(profile / profile.max(), expected, atol=3e-3)


def test_a_thin_sheet_sets_the_axial_width_and_leaves_the_lateral_one():
    psf, plain = (it(0.3, 0.52, pixel_size=(0.3, 0.2, 0.2)) for it in (thin_sheet, sl.Widefield))
    assert psf.fwhm[0] * 0.3 == pytest.approx(1.5, rel=0.02)
    assert psf.fwhm[1:] == pytest.approx(plain.fwhm[1:], rel=1e-3)


def thin_sheet(na, wavelength, **rest):
    return sl.LightSheet(na, wavelength, 1.5, **rest)


@pytest.mark.parametrize("saturation", [0, 5, 40])
def test_sted_depletes_by_the_paraxial_doughnut(saturation):
    def doughnut(radius):
        """The integral of r J1(v r) over the pupil, by Struve's functions."""
        v = np.maximum(2 * np.pi * 0.1 * radius / 0.775, 1e-6)
        return (
            (special.j1(v) * special.struve(0, v) - special.j0(v) * special.struve(1, v)) / v
        ) ** 2

    crest = -optimize.minimize_scalar(lambda it: -doughnut(it), bounds=(1, 5)).fun
    optics = StedOptics(0.1, 0.66, 1, 1, excitation=0.64, depletion=0.775, saturation=saturation)
    profile = optics.profiles(np.zeros(1), 4)[0]
    radius = optics.step * np.arange(len(profile))
    expected = airy(radius, 0.1, 0.66) * airy(radius, 0.1, 0.64)
    expected *= 2 ** -(saturation * doughnut(radius) / crest)
    np.testing.assert_allclose(profile / profile[0], expected, atol=5e-3)


def test_sted_follows_harkes_square_root_law():
    strengths = np.array([0, 10, 20, 40])
    psfs = [sl.STED(1.4, 0.66, it, pixel_size=(0.1, 0.02, 0.02)) for it in strengths]
    gains = np.array([(psfs[0].fwhm[1] / psf.fwhm[1]) ** 2 - 1 for psf in psfs[1:]])
    assert gains / strengths[1:] == pytest.approx(gains[-1] / 40, rel=0.1)
    assert psfs[-1].fwhm[0] == pytest.approx(psfs[0].fwhm[0], rel=0.02)


@pytest.mark.parametrize("spacing", [4, 6])
def test_far_from_focus_a_spinning_disk_passes_its_open_share(spacing):
    defocus, radius = np.array([0, 3700.0]), 0.61 * 0.5 / 0.1
    disk = DiskOptics(0.1, 0.5, 1, 1, excitation=0.5, pinhole=1, spacing=spacing)
    passed = disk.profiles(defocus, 0)[:, 0] / Optics(0.1, 0.5, 1, 1).profiles(defocus, 0)[:, 0]
    share = np.pi / (2 * np.sqrt(3) * spacing**2)

    def within(distance):
        """Rayleigh's encircled energy."""
        v = 2 * np.pi * 0.1 * distance / 0.5
        return 1 - special.j0(v) ** 2 - special.j1(v) ** 2

    focused = within(radius) + share * (1 - within(radius / np.sqrt(share)))
    assert passed[1] / passed[0] == pytest.approx(share / focused, rel=0.1)


def test_spherical_aberration_lowers_the_peak_as_marechal_says():
    perfect, aberrated = (Optics(0.1, 0.5, 1, 1, spherical=it) for it in (0, 0.05))
    strehl = aberrated.profiles(np.zeros(1), 0)[0, 0] / perfect.profiles(np.zeros(1), 0)[0, 0]
    assert strehl == pytest.approx(np.exp(-((2 * np.pi * 0.05) ** 2)), abs=3e-3)


def test_a_two_photon_file_gets_the_lasers_psf():
    optics = {"na": 1.0, "wavelength": 0.52, "excitation": 0.92, "mode": "multiphoton"}
    assert auto_psf(optics, "µm").microscopes == (sl.TwoPhoton(1.0, 0.92),)
    model, (note,) = psf_from_fields("two-photon", {}, optics | {"excitation": 0.488}, "µm", False)
    assert (model, "lacks excitation" in note) == ("two-photon", True)
