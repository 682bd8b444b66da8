import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import signal, special

from napari_surelet import SpinningDisk, TwoPhoton, estimate_psf
from napari_surelet.errors import InputError
from napari_surelet.psf.confocal import Confocal
from napari_surelet.psf.families import resolve_psf
from napari_surelet.psf.measured import Measured
from napari_surelet.psf.widefield import Widefield

VOXEL = (0.25, 0.1, 0.1)


def found_in_points(true, psf, shape):
    rng = np.random.default_rng(0)
    large = np.array(shape) + 16
    points = (rng.random(large) < 2e-3) * rng.uniform(1e4, 1e5, large)
    blurred = signal.fftconvolve(points, true.kernel(), "same")[(slice(8, -8),) * len(shape)]
    image, axes = rng.normal(blurred, 10), "ZYX"[-len(shape) :]
    return estimate_psf(image, psf, axes=axes, pixel_size=VOXEL[-len(shape) :]).psf


@pytest.mark.parametrize("pixel", [(1.0, 1.0), (4.0, 1.5)])
def test_a_pixel_holds_the_integral_of_the_airy_pattern(pixel):
    kernel = Widefield(0.1, 0.5, pixel_size=pixel).kernel()
    fine = (np.arange(7 * 41) - 7 * 41 // 2) / 41
    v = 2 * np.pi * 0.1 / 0.5 * np.hypot(pixel[0] * fine[:, None], pixel[1] * fine) + 1e-9
    expected = ((special.j1(v) / v) ** 2).reshape(7, 41, 7, 41).sum(axis=(1, 3))
    core = kernel[tuple(slice(size // 2 - 3, size // 2 + 4) for size in kernel.shape)]
    np.testing.assert_allclose(core / core.max(), expected / expected.max(), atol=2e-3)


@pytest.mark.parametrize("model", [Widefield, Confocal])
def test_a_plane_has_the_focal_plane_of_the_stack(model):
    psf = model(1.3, 0.52, pixel_size=VOXEL)
    stack, plane = psf.kernel(), resolve_psf(psf, 2).kernel()
    focal, plane = (
        k[len(k) // 2, len(k) // 2 :][:8] / k.max() for k in (stack[len(stack) // 2], plane)
    )
    np.testing.assert_allclose(plane, focal, atol=1e-5)


@pytest.mark.parametrize(
    "psf", [Widefield(fwhm=(5, 6, 7)), Confocal(1.2, 0.6, pixel_size=(0.1, 0.04, 0.04))]
)
def test_the_kernel_is_as_wide_as_stated(psf):
    assert Measured(psf.kernel()).fwhm == pytest.approx(psf.fwhm, rel=0.03)


@settings(max_examples=12)
@given(
    st.sampled_from([Widefield, Confocal]),
    st.floats(0.3, 1.49),
    st.floats(1.33, 1.52),
    st.floats(-20, 20),
    st.floats(0.05, 0.6),
)
def test_every_kernel_is_bounded_positive_and_centred(model, na, index, depth, pixel):
    voxel = (0.3 / na**2, pixel, pixel)
    kernel = model(na, 0.52, sample_index=index, depth=depth, pixel_size=voxel).kernel()
    assert kernel.sum() == pytest.approx(1)
    assert kernel.min() >= 0
    assert kernel.size < 2**22
    assert Measured(kernel, background=0).kernel().shape <= (len(kernel) + 2, *kernel.shape[1:])


def test_a_confocal_makes_sections_and_a_widefield_does_not():
    for model, low, high in ((Widefield, 0.95, 1.02), (Confocal, 0, 0.05)):
        planes = model(1.4, 0.52, pixel_size=VOXEL).kernel().sum(axis=(1, 2))
        assert low < planes[len(planes) // 2 + 4] / planes.max() < high


def test_a_resolved_model_holds_its_pixel_size_and_keeps_its_own():
    psf = resolve_psf(Widefield(1.4, 0.52), 3, VOXEL)
    assert {psf} == {Widefield(1.4, 0.52, pixel_size=VOXEL)}
    assert resolve_psf(psf, 3, (1.0, 1.0, 1.0)) == psf


def test_nanometres_are_understood():
    assert Confocal(1.4, 520, excitation=488) == Confocal(1.4, 0.52, excitation=0.488)


@pytest.mark.parametrize(
    ("na", "medium", "index"), [(0.95, "air", 1), (1.2, "water", 1.333), (1.3, "oil", 1.518)]
)
def test_an_unstated_immersion_is_the_usual_one_and_is_noted(na, medium, index):
    guessed = Widefield(na, 0.5, pixel_size=VOXEL)
    stated = Widefield(na, 0.5, immersion_index=index, pixel_size=VOXEL)
    assert guessed.fwhm == stated.fwhm
    assert medium in guessed.notes[0]
    assert stated.notes == ()


@pytest.mark.parametrize(
    ("model", "shape"),
    [(Widefield, (32, 80, 80)), (Confocal, (32, 80, 80)), (Widefield, (256, 256))],
)
def test_refinement_finds_the_effective_aperture(model, shape):
    true = model(1.1, 0.52, immersion_index=1.518, pixel_size=VOXEL[-len(shape) :])
    found = found_in_points(true, model(1.4, 0.52, refine=True), shape)
    assert found.na == pytest.approx(1.1, rel=0.04)
    assert resolve_psf(found, len(shape)) == found


def test_refinement_of_a_flat_image_keeps_the_stated_aperture():
    stated = Widefield(1.4, 0.52, refine=True)
    finding = estimate_psf(np.ones((16, 32, 32)), stated, axes="ZYX", pixel_size=VOXEL)
    assert (finding.psf.na, finding.reliable) == (1.4, False)


@pytest.mark.parametrize("shape", [(32, 80, 80), (256, 256)])
@pytest.mark.parametrize(
    ("name", "optics"),
    [
        ("widefield", Widefield(1.0, 0.52)),
        ("confocal", Confocal(1.0, 0.52)),
        ("two-photon", TwoPhoton(1.2, 0.9)),
        ("spinning-disk", SpinningDisk(1.0, 0.52)),
    ],
)
def test_the_name_alone_finds_the_widths(name, optics, shape):
    true = resolve_psf(optics, len(shape), VOXEL[-len(shape) :])
    assert found_in_points(true, name, shape).fwhm == pytest.approx(true.fwhm, rel=0.15)


@pytest.mark.parametrize(
    ("arguments", "size", "words"),
    [
        ({}, None, "pixel_size in micrometres along ZYX"),
        ({}, (0.1, 0.1), "needs 3 values"),
        ({"pixel_size": 0.1}, None, "needs 3 values"),
        ({}, (250, 100, 100), "pass it in micrometres"),
        ({}, (2.5e-7, 1e-7, 1e-7), "pass it in micrometres"),
        ({}, (0, 0.1, 0.1), r"pixel_size is \(0, 0.1, 0.1\); pass a positive"),
        ({"na": float("nan")}, VOXEL, "na is nan"),
        ({"wavelength": None}, VOXEL, "both na and wavelength"),
        ({"wavelength": 5.2e-7}, VOXEL, "µm"),
        ({"immersion_index": 1.333}, VOXEL, "1.518 for oil"),
        ({"sample_index": 1.33, "depth": 5000}, VOXEL, "no focus"),
        ({"refine": "no"}, VOXEL, "True or False"),
        ({"fwhm": 3}, VOXEL, "widths or optics"),
    ],
)
def test_impossible_optics_are_refused(arguments, size, words):
    with pytest.raises(InputError, match=words):
        resolve_psf(Widefield(**{"na": 1.4, "wavelength": 0.52} | arguments), 3, size)


def test_a_confocal_psf_by_its_widths_is_that_of_its_optics():
    optics = Confocal(1.2, 0.52, immersion_index=1.5, pinhole=1.5, pixel_size=VOXEL)
    stretched = Confocal(fwhm=optics.fwhm, pinhole=1.5)
    np.testing.assert_allclose(stretched.kernel(), optics.kernel(), atol=1e-6)


def test_a_wide_open_pinhole_and_coarse_pixels_get_notes_that_say_what_to_change():
    psf = Confocal(1.4, 0.52, immersion_index=1.518, pinhole=8, pixel_size=(0.5, 0.4, 0.4))
    coarse, pinhole = psf.notes
    # Nyquist's pixel for a confocal microscope is about the wavelength over 8 times the aperture.
    assert "pixels of 0.045 µm" in coarse
    assert "close it to 1 Airy unit" in pinhole
