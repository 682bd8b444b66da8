import math
from types import SimpleNamespace

import dask
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import napari_surelet as sl
from fields import blur, counted, gaussian, noisy, photograph, rms
from napari_surelet.imaging.tiles import Grid
from napari_surelet.numerics import gpus
from napari_surelet.options import BOUNDARIES
from napari_surelet.tiling import Layout
from napari_surelet.tiling.budget import DEFAULT_MEMORY, DEVICE_BYTES, TileNeeds, byte_count, plan

WIDEFIELD = TileNeeds((35, 35, 35), 64, 110, threaded=True)


def layout_of(extent):
    return Layout("ZYX"[-len(extent) :], extent, "ZYX"[-len(extent) :])


@pytest.mark.parametrize("extent", [(64, 256, 256), (40, 2048, 2048), (600, 600, 600)])
def test_a_threaded_tile_has_the_default_memory_and_both_threads_to_itself(extent):
    with dask.config.set(num_workers=2):
        found = plan(layout_of(extent), "auto", WIDEFIELD, None, None)
        assert (found.threads, found.threads_each(100)) == (1, 2)
    window = np.minimum(np.add(found.tile_shape, 70), extent)
    assert DEFAULT_MEMORY / 3 < 110 * window.prod() < DEFAULT_MEMORY


def test_tiles_fit_on_a_device_and_two_are_in_work(monkeypatch):
    monkeypatch.setattr(gpus, "named", lambda _: SimpleNamespace(memory=10**9))
    with dask.config.set(num_workers=100):
        found = plan(layout_of((64, 2048, 2048)), "auto", WIDEFIELD, None, 2**32, "cuda")
    padded = 64 * np.prod(np.add(found.tile_shape[1:], 70 + 64))
    assert 10**9 / 4 < DEVICE_BYTES * padded <= 10**9
    assert (found.threads >= 2, found.device) == (True, "cuda")


@given(
    st.lists(st.tuples(st.integers(1, 3000), st.integers(0, 24)), min_size=2, max_size=3),
    st.sampled_from(BOUNDARIES),
    st.integers(2**27, 2**32),
)
@settings(max_examples=60, deadline=None)
def test_the_tiles_in_work_fit_in_the_memory(axes, boundary, memory):
    extent, halo = zip(*axes, strict=True)
    with dask.config.set(num_workers=10**9):
        found = plan(layout_of(extent), boundary, TileNeeds(halo, 0, 60), None, memory)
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


@pytest.mark.parametrize("method", ["adaptive", "multi-wiener"])
def test_bright_spots_on_a_stacks_border_do_not_change_with_its_tiles(method):
    kernel, scene = gaussian(1.2, 1.2, 1.2), np.full((24, 40, 128), 20.0)
    scene[12, 20, [5, 50, 75, 122]] = scene[8, 5, 30] = scene[8, 34, 90] = 3e5
    light = blur(scene, kernel)[4:-4, 4:-4, 4:-4]
    image = counted(light)
    whole = sl.deconvolve(image, kernel, axes="ZYX", method=method, tile_shape=image.shape)
    tiled = whole.recipe.apply(image, tile_shape=(16, 32, 40)).image
    assert (abs(tiled - whole.image) < np.sqrt(np.maximum(light, whole.image))).all()


def test_too_little_memory_for_one_tile_is_refused():
    with pytest.raises(sl.InputError, match="allow more memory"):
        plan(layout_of((512, 512, 512)), "auto", TileNeeds((30, 30, 30), 0, 60), None, 2**20)


def test_memory_is_bytes_or_text():
    assert [byte_count(m) for m in (2**21, "500MB", "1.5 GiB")] == [2**21, 5 * 10**8, 3 * 2**29]


@pytest.mark.parametrize("memory", [500, -1, "", "GB of it", "nan", "inf", True, [2**30]])
def test_other_amounts_are_refused(memory):
    with pytest.raises(sl.InputError, match="memory is"):
        byte_count(memory)


def test_a_tile_that_no_memory_of_the_machine_holds_is_refused():
    layout, needs = Layout("ZYX", (4000, 9000, 9000), "ZYX"), TileNeeds((900,) * 3, 0, 200, True)
    with pytest.raises(sl.InputError, match="more than this machine has; pass by_plane=True"):
        plan(layout, "auto", needs, None, None)
