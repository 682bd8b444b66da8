import numpy as np
import pytest
from scipy import signal

import fields
import napari_surelet as sl
import uneven
from napari_surelet.estimate.field.depth import with_depth
from napari_surelet.psf.parametric import changed

OPTICS = sl.Confocal(
    1.3, 0.52, immersion_index=1.518, sample_index=1.34, pixel_size=(0.3, 0.08, 0.08)
)
SHAPE = (64, 64, 64)
SCENE = 20 * fields.filaments(SHAPE, 60)


def depths(psf):
    return [each.depth for each in psf.psfs]


@pytest.fixture(scope="module")
def stack():
    """It begins at the coverslip, and is made from more depths than the restoration has."""
    deepest, share = depths(with_depth(OPTICS, SHAPE))[-1], np.linspace(0, 1, 64)[:, None, None]
    light = 0
    for at in np.linspace(0, 1, 11):
        kernel = changed(OPTICS, depth=at * deepest).kernel()
        light += signal.fftconvolve(SCENE * np.maximum(1 - 10 * abs(share - at), 0), kernel, "same")
    return fields.counted(light)


def test_at_a_low_aperture_the_focus_moves_by_the_ratio_of_the_indices():
    air = sl.Widefield(0.45, 0.5, immersion_index=1, sample_index=1.5, pixel_size=(3, 0.2, 0.2))
    first, *_, last = depths(with_depth(air, (201, 9, 9)))
    assert (first, last) == pytest.approx((0, 1.5 * 600), rel=0.05)


def test_a_stated_depth_is_that_of_the_middle_and_none_lies_beyond_the_coverslip():
    forwards, backwards = (depths(with_depth(changed(OPTICS, depth=it), SHAPE)) for it in (3, -3))
    assert (forwards[0], forwards[len(forwards) // 2]) == (0, 3)
    assert backwards == pytest.approx([-it for it in reversed(forwards)])


@pytest.mark.parametrize(
    ("psf", "shape"), [(changed(OPTICS, sample_index=1.518), SHAPE), (OPTICS, (3, 64, 64))]
)
def test_matched_indices_and_thin_stacks_keep_one_psf(psf, shape):
    assert with_depth(psf, shape) is None


def test_each_depth_with_its_own_aberration_beats_the_best_one_for_all(stack):
    local = sl.deconvolve(stack, OPTICS, axes="ZYX", resolution=2)
    single = sl.deconvolve(stack, local.psf, axes="ZYX", resolution=2, varying=False)
    assert local.reliable
    # Beyond the borders the truth is dark, which no restoration can know.
    images = local.image, single.image, uneven.at_width(SCENE, 2)
    assert uneven.decibels(*(it[6:-6, 6:-6, 6:-6] for it in images)) > 1


@pytest.mark.parametrize("way", [1, -1])
def test_refining_finds_which_way_the_stack_runs(stack, way):
    psf = sl.estimate_psf(stack[::way], changed(OPTICS, refine=True), axes="ZYX").psf
    assert depths(psf)[::way][0] == pytest.approx(0, abs=1e-9)


def test_refining_sets_aside_a_medium_that_the_stack_does_not_show():
    light = signal.fftconvolve(SCENE, changed(OPTICS, sample_index=1.518).kernel(), "same")
    found = sl.estimate_psf(fields.counted(light), changed(OPTICS, refine=True), axes="ZYX")
    assert not isinstance(found.psf, sl.VaryingPSF)
