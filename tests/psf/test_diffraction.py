import numpy as np
import pytest
from scipy import fft, signal, special

from napari_surelet.psf.confocal import ConfocalOptics
from napari_surelet.psf.diffraction import Optics

FOCUS = np.zeros(1)


def focal_plane(optics, reach):
    profile = optics.profiles(FOCUS, reach)[0]
    return optics.step * np.arange(len(profile)), profile / profile[0]


def airy_pattern(radius, na, wavelength):
    v = np.maximum(2 * np.pi * na * radius / wavelength, 1e-9)
    return (2 * special.j1(v) / v) ** 2


def test_a_low_aperture_makes_the_airy_pattern():
    radius, profile = focal_plane(Optics(0.1, 0.5, 1, 1), 40)
    np.testing.assert_allclose(profile, airy_pattern(radius, 0.1, 0.5), atol=2e-3)


def test_a_low_aperture_has_a_squared_sinc_on_its_axis():
    optics, defocus = Optics(0.1, 0.5, 1.33, 1.33), np.linspace(-400, 400, 41)
    axis = optics.profiles(defocus, 0)[:, 0]
    expected = np.sinc(defocus * 0.1**2 / (2 * 1.33 * 0.5)) ** 2
    np.testing.assert_allclose(axis / axis.max(), expected, atol=3e-3)
    assert optics.axial_fwhm == pytest.approx(1.772 * 1.33 * 0.5 / 0.1**2, rel=5e-3)


def test_a_high_aperture_has_the_axial_width_of_the_high_angle_formula():
    expected = 0.886 * 0.52 / (1.518 - np.sqrt(1.518**2 - 1.4**2))
    assert Optics(1.4, 0.52, 1.518, 1.518).axial_fwhm == pytest.approx(expected, rel=0.04)


@pytest.mark.parametrize("defocus", [0, 0.7])
def test_a_high_aperture_agrees_with_a_sum_of_polarised_plane_waves(defocus):
    optics = Optics(1.4, 0.5, 1.5, 1.5)
    along = (np.arange(400) - 199.5) / 200 * 1.4 / 1.5
    sy, sx = np.meshgrid(along, along, indexing="ij")
    inside = np.hypot(sy, sx) <= 1.4 / 1.5
    sy, sx = sy[inside], sx[inside]
    sz, k = np.sqrt(1 - sy**2 - sx**2), 2 * np.pi * 1.5 / 0.5
    mixed = -sx * sy / (1 + sz)
    fields = np.array([1 - sx**2 / (1 + sz), mixed, -sx, mixed, 1 - sy**2 / (1 + sz), -sy])
    found = optics.profiles(np.array([defocus]), 0.6)[0][::3]
    radius = 3 * optics.step * np.arange(len(found))
    waves = np.exp(1j * k * (np.outer(radius, sx) + defocus * sz)) / np.sqrt(sz)
    expected = (abs(waves @ fields.T) ** 2).sum(axis=1)
    np.testing.assert_allclose(found / found.max(), expected / expected.max(), atol=5e-3)


@pytest.mark.parametrize(("depth", "stage"), [(0, 0), (0, 0.5), (0.15, 0.3), (-0.15, 0.3)])
def test_water_at_the_coverslip_sends_light_beyond_the_critical_angle(depth, stage):
    """A sum over the pupil of plane waves, each with Fresnel's coefficients."""
    oil, water, k = 1.518, 1.333, 2 * np.pi / 0.5
    qy, qx = (np.indices((600, 600)) - 299.5) / 300 * 1.45
    qy, qx = (it[np.hypot(qy, qx) <= 1.45] for it in (qy, qx))
    q = np.hypot(qy, qx)
    outer, inner = np.sqrt(oil**2 - q**2), np.sqrt(water**2 - q**2 + 0j)
    s, p = (
        2 * outer / (outer + inner),
        2 * oil * water * outer / (water**2 * outer + oil**2 * inner),
    )
    along = np.array([qx / q * inner, qy / q * inner, -q]) * p / water
    across = np.array([-qy / q, qx / q, 0 * q]) * s
    fields = np.r_[along * qx / q - across * qy / q, along * qy / q + across * qx / q]
    optics = Optics(1.45, 0.5, oil, water, depth)
    found = optics.profiles(np.array([stage - optics.focus]), 0.6)[0][::3]
    path = (
        np.outer(3 * optics.step * np.arange(len(found)), qx) - stage * outer + depth * inner.real
    )
    waves = np.exp(k * (1j * path - abs(depth) * inner.imag)) / np.sqrt(outer)
    expected = (abs(waves @ fields.T) ** 2).sum(axis=1)
    np.testing.assert_allclose(found / found.max(), expected / expected.max(), atol=5e-3)


def test_every_plane_of_a_widefield_psf_holds_the_same_light():
    optics = Optics(1.2, 0.5, 1.33, 1.33)
    profiles = optics.profiles(np.array([0, 0.5, 1.5]), 25)
    light = profiles @ np.arange(profiles.shape[1])
    assert light / light[0] == pytest.approx(1, abs=0.02)


def test_oil_on_water_leaves_a_tail_on_the_deep_side():
    # The outer rays focus nearer the coverslip, so the stage must go deeper for them.
    optics, defocus = Optics(1.3, 0.52, 1.518, 1.333, depth=15), np.linspace(-4, 4, 81)
    axis = optics.profiles(defocus, 0)[:, 0]
    assert axis[55:].sum() > 3 * axis[:26].sum()
    assert abs(defocus[axis.argmax()]) < 0.15
    assert optics.axial_fwhm > 1.5 * Optics(1.3, 0.52, 1.518, 1.518).axial_fwhm
    mirrored = Optics(1.3, 0.52, 1.518, 1.333, depth=-15).profiles(-defocus, 0)[:, 0]
    np.testing.assert_allclose(mirrored, axis, rtol=1e-6)


def test_depth_changes_nothing_where_the_indices_match():
    defocus = np.linspace(-1, 1, 5)
    deep, shallow = (Optics(1.2, 0.5, 1.33, 1.33, d).profiles(defocus, 1) for d in (80, 0))
    np.testing.assert_allclose(deep, shallow, atol=1e-9 * shallow.max())


def test_a_closed_pinhole_multiplies_two_airy_patterns():
    radius, profile = focal_plane(ConfocalOptics(0.1, 0.55, 1, 1, excitation=0.48), 8)
    expected = airy_pattern(radius, 0.1, 0.55) * airy_pattern(radius, 0.1, 0.48)
    np.testing.assert_allclose(profile, expected, atol=3e-3)


@pytest.mark.parametrize("pinhole", [0.5, 1, 4])
def test_a_pinhole_blurs_the_emission_by_its_disc(pinhole):
    optics = ConfocalOptics(0.1, 0.5, 1, 1, excitation=0.5, pinhole=pinhole)
    radius, profile = focal_plane(optics, 6)
    grid = np.hypot(*(np.indices((fft.next_fast_len(625),) * 2) - 312)) * optics.step / 2
    disc = np.clip((pinhole * 0.61 * 0.5 / 0.1 - grid) / (optics.step / 2) + 0.5, 0, 1)
    spot = airy_pattern(grid, 0.1, 0.5)
    expected = (spot * signal.fftconvolve(spot, disc, "same"))[312, 312::2][: len(radius)]
    np.testing.assert_allclose(profile, expected / expected[0], atol=3e-3)
