import itertools
import math
import tracemalloc

import dask.array as da
import numpy as np
import pytest
import zarr
from hypothesis import given
from hypothesis import strategies as st

import napari_surelet as sl
from fields import blur, gaussian, noisy, photograph
from napari_surelet.tiling import chunks as storage
from napari_surelet.tiling import storing

KERNEL, CUBE = gaussian(1.5, 1.5), gaussian(1, 1, 1)
IMAGE = noisy(blur(photograph(256), KERNEL), 2)


@pytest.fixture(scope="module")
def whole():
    return sl.deconvolve(IMAGE, KERNEL, noise=sl.Noise(2), tile_shape=32, method="multi-wiener")


@given(st.lists(st.integers(1, 9), min_size=1, max_size=4), st.integers(1, 50))
def test_batches_hold_every_tile_once_and_no_more_than_allowed(counts, most):
    box = storage.batch_shape(tuple(counts), most, max)
    batches = list(storage.batches(tuple(counts), box))
    assert max(map(len, batches)) == math.prod(box) <= most
    assert sorted(itertools.chain(*batches)) == list(np.ndindex(*counts))


def test_tiles_read_small_stored_chunks_themselves(whole, tmp_path):
    array = zarr.create_array(tmp_path / "in.zarr", data=IMAGE, chunks=(16, 16))
    for image in (array, da.from_zarr(array)):
        result = whole.recipe.apply(image, tile_shape=32).image
        assert len(result.dask) == 64 + 2
        np.testing.assert_array_equal(result, whole.image)


@pytest.mark.parametrize(
    "opener", [zarr.open_array, da.from_zarr, lambda path: da.from_zarr(path)[:, 1:] * 2]
)
@pytest.mark.parametrize("change", ["moved", "rewritten"])
def test_a_zarr_array_that_is_lost_after_the_fit_is_an_error(tmp_path, opener, change):
    zarr.create_array(path := tmp_path / "a.zarr", data=IMAGE, chunks=(32, 32))
    result = sl.deconvolve(image := opener(path), KERNEL, method="wiener")
    zarr.open_array(path).attrs["checked"] = True
    assert np.asarray(result.image).mean() == pytest.approx(np.mean(np.asarray(image)), rel=0.01)
    if change == "moved":
        path.rename(tmp_path / "b.zarr")
    else:
        zarr.create_array(path, data=IMAGE[::-1], chunks=(32, 32), overwrite=True)
    for reading in (result.compute, result.image.compute, lambda: result.part(np.s_[:9, :9])):
        with pytest.raises(sl.InputError, match="moved or changed"):
            reading()


def test_what_was_computed_from_a_store_is_not_taken_for_it(whole, tmp_path):
    array = zarr.create_array(tmp_path / "in.zarr", data=IMAGE[::-1], chunks=(16, 16))
    result = whole.recipe.apply(da.from_zarr(array)[::-1], tile_shape=32)
    np.testing.assert_array_equal(result.image, whole.image)


@pytest.mark.parametrize(("chunks", "copied"), [((2, 256), True), (256, True), (32, False)])
def test_chunks_that_batches_would_read_many_times_are_copied_once(
    whole, tmp_path, monkeypatch, chunks, copied
):
    monkeypatch.setattr(storing, "HELD_BYTES", 1)
    monkeypatch.setattr(storing, "CPU_COUNT", 1)
    monkeypatch.setattr(storing, "MOST_REREADS", 2)
    reads, stages = [], set()
    image = da.from_array(IMAGE, chunks).map_blocks(lambda b: reads.append(1) or b, meta=IMAGE)
    target = zarr.create_array(
        tmp_path / "out.zarr", shape=IMAGE.shape, dtype="f4", chunks=(32, 32)
    )
    result = whole.recipe.apply(image, tile_shape=32)
    reads.clear()
    result.store(target, lambda stage, *_: stages.add(stage))
    np.testing.assert_array_equal(target[:], whole.image)
    assert (storage.STAGE in stages) == copied
    assert len(reads) == image.npartitions or not copied
    assert [path.name for path in tmp_path.iterdir()] == ["out.zarr"]


class CountingStore(zarr.storage.MemoryStore):
    reads = 0

    async def get(self, key, *arguments, **options):
        CountingStore.reads += key.startswith("c/")
        return await super().get(key, *arguments, **options)


@pytest.mark.parametrize("boundary", ["auto", "periodic"])
def test_the_tiles_of_a_stack_share_the_reading_of_their_halos(boundary):
    stack = noisy(blur(np.random.default_rng(0).random((48, 48, 48)) * 500, CUBE), 1)
    stack, options = np.stack([stack, stack[::-1]], 1), {"axes": "ZTYX", "tile_shape": 16}
    whole = sl.deconvolve(stack, CUBE, method="wiener", boundary=boundary, **options)
    array = zarr.create_array(CountingStore(), data=stack, chunks=(8, 1, 8, 8))
    lazy, CountingStore.reads = whole.recipe.apply(array, **options), 0
    np.testing.assert_array_equal(lazy.compute().image, whole.image)
    assert boundary == "periodic" or CountingStore.reads == array.nchunks


def test_the_windows_of_a_confocal_volume_hold_less_than_three_times_its_voxels():
    psf, rng = sl.Confocal(1.4, 0.52, pixel_size=(0.15, 0.06, 0.06)), np.random.default_rng(0)
    stack = rng.poisson(20 + blur(3e3 * (rng.random((24, 48, 48)) < 1e-3), psf.kernel()).clip(0))
    recipe = sl.deconvolve(stack, psf, axes="ZYX", lazy=True).recipe
    volume = np.broadcast_to(np.float32(0), (2000,) * 3)
    tiled = recipe.apply(volume, lazy=True)._tiled
    assert math.prod(tiled.window) < 3 * math.prod(tiled.plan.tile_shape)


@pytest.mark.filterwarnings("ignore::napari_surelet.ReliabilityWarning")
def test_a_lazy_result_does_not_copy_an_array_in_memory(whole):
    tracemalloc.start()
    whole.recipe.apply(np.broadcast_to(np.float32(0), (8192, 8192)), lazy=True)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8192**2
