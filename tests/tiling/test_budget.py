import math

import dask
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import napari_surelet as sl
from fields import blur, gaussian, noisy, photograph, rms
from napari_surelet.imaging.tiles import Grid
from napari_surelet.options import BOUNDARIES
from napari_surelet.tiling.budget import byte_count, plan


@given(
    st.lists(st.tuples(st.integers(1, 3000), st.integers(0, 24)), min_size=2, max_size=3),
    st.sampled_from(BOUNDARIES),
    st.integers(2**27, 2**32),
)
@settings(max_examples=60, deadline=None)
def test_the_tiles_in_work_fit_in_the_memory(axes, boundary, memory):
    extent, halo = zip(*axes, strict=True)
    with dask.config.set(num_workers=10**9):
        found = plan(extent, halo, boundary, 60, None, memory)
    grid = Grid.over(extent, found.tile_shape, halo, boundary)
    assert 0 < found.threads * 60 * math.prod(axis[0].length for axis in grid.axes) <= memory


def test_less_memory_gives_smaller_tiles_and_the_same_image():
    kernel = gaussian(1.5, 1.5)
    image = noisy(blur(photograph(256), kernel), 2)
    roomy = sl.deconvolve(image, kernel, noise=sl.Noise(2), lazy=True)
    tight = roomy.recipe.apply(image, memory="3MB", lazy=True)
    assert tight.image.npartitions > roomy.image.npartitions
    change = np.asarray(tight.image - roomy.image) / 2
    assert (rms(change) < 0.05, abs(change).max() < 1) == (True, True)


@pytest.mark.parametrize("method", ["adaptive", "multi-wiener"])
def test_a_star_at_one_border_does_not_change_one_at_the_opposite_border(method):
    """With little memory the two are in different tiles, and otherwise in the same."""
    kernel, scene = gaussian(1.5, 1.5), np.full((308, 308), 20.0)
    scene[5, 150], scene[298, 152], scene[100::50, 30::50] = 3e4, 3e3, 3e3
    image = noisy(blur(scene, kernel)[4:-4, 4:-4], 2)
    roomy = sl.deconvolve(image, kernel, noise=sl.Noise(2), method=method)
    change = (roomy.recipe.apply(image, memory="8MB").image - roomy.image)[200:] / 2
    assert abs(change).max() < 1


def test_too_little_memory_for_one_tile_is_refused():
    with pytest.raises(sl.InputError, match="allow more memory"):
        plan((512, 512, 512), (30, 30, 30), "auto", 60, None, 2**20)


def test_memory_is_bytes_or_text():
    assert [byte_count(m) for m in (2**21, "500MB", "1.5 GiB")] == [2**21, 5 * 10**8, 3 * 2**29]


@pytest.mark.parametrize("memory", [500, -1, "", "GB of it", "nan", "inf", True, [2**30]])
def test_other_amounts_are_refused(memory):
    with pytest.raises(sl.InputError, match="memory is"):
        byte_count(memory)
