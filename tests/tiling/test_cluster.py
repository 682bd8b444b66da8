"""A cluster of processes on loopback gives what threads give."""

import os
import time
from dataclasses import dataclass
from pathlib import Path

import dask.array as da
import numpy as np
import pytest
import threadpoolctl
import zarr
from distributed import Client, LocalCluster

import napari_surelet as sl
from fields import blur, filaments, gaussian, noisy, photograph
from napari_surelet import io
from napari_surelet.inputs.image import resolve_image
from napari_surelet.noise import BadPixels
from napari_surelet.options import Stage, checked_options
from napari_surelet.tiling import TiledImage, storing
from napari_surelet.tiling.budget import TilePlan
from napari_surelet.tiling.storing import store_tiles

KERNEL = gaussian(1.5, 1.5)
IMAGE = noisy(blur(photograph(256), KERNEL), 2).astype(np.float32)


@pytest.fixture(scope="module")
def threaded():
    return sl.deconvolve(IMAGE, KERNEL, noise=sl.Noise(2), tile_shape=64)


@pytest.fixture(scope="module")
def client(threaded):
    options = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}
    options["scheduler_kwargs"] = {"dashboard_address": "127.0.0.1:0"}
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("OPENBLAS_NUM_THREADS", "2")
        with LocalCluster(n_workers=2, **options) as cluster, Client(cluster) as client:
            yield client


@pytest.fixture
def source(tmp_path):
    return zarr.create_array(tmp_path / "in.zarr", data=IMAGE, chunks=(32, 32))


@pytest.fixture
def target(tmp_path):
    return zarr.create_array(tmp_path / "out.zarr", shape=IMAGE.shape, dtype="f4", chunks=(16, 16))


def spy(folder, seconds=0.0):
    """A restorer that changes nothing, and leaves a file for each tile. It is pickled by value."""

    @dataclass
    class Spy:
        gap = 0
        halo = (0, 0)

        def __call__(self, raw, padding):
            pools = [p for p in threadpoolctl.threadpool_info() if p["user_api"] == "blas"]
            threads = max(pool["num_threads"] for pool in pools)
            Path(folder, f"tile-{os.getpid()}-{time.time_ns()}").write_text(str(threads))
            time.sleep(seconds)
            return {"image": raw.values[padding.core_in_window]}, BadPixels()

    return Spy()


def tiles_of(image, restorer):
    return TiledImage(
        resolve_image(image, checked_options({}, Stage.ALL)),
        [restorer],
        TilePlan((32, 32), None),
        "auto",
    )


@pytest.mark.parametrize("computed", [False, True])
def test_every_way_out_equals_the_threaded_result(client, threaded, source, target, computed):
    image = da.from_zarr(source).rechunk(100) + 0 if computed else source
    result = sl.deconvolve(image, KERNEL, noise=sl.Noise(2), tile_shape=64)
    assert result.store(target).bad_pixels == threaded.bad_pixels
    np.testing.assert_array_equal(target[:], threaded.image)
    np.testing.assert_array_equal(result.compute().image, threaded.image)
    result.image.to_zarr(target.store.root.with_name("dask.zarr"))
    np.testing.assert_array_equal(
        zarr.open(target.store.root.with_name("dask.zarr")), threaded.image
    )


def test_the_client_sends_the_recipe_once_and_handles_no_pixels(
    client, source, target, tmp_path, monkeypatch
):
    graphs, arrived, get, gather = [], [], client.get, client.gather
    monkeypatch.setattr(storing, "BATCH", 4)
    monkeypatch.setattr(storing, "BATCH_PER_THREAD", 1)
    monkeypatch.setattr(Client, "get", lambda _, g, *a, **k: graphs.append(g) or get(g, *a, **k))
    monkeypatch.setattr(client, "gather", lambda f: arrived.extend(got := gather(f)) or got)
    with monkeypatch.context() as patch:
        for name in ("__getitem__", "__setitem__"):
            patch.setattr(zarr.Array, name, None)
        store_tiles(tiles_of(source, spy(tmp_path)), target, lambda *_: None)
    np.testing.assert_array_equal(target[:], IMAGE)
    assert [tile.pixels for tile in arrived] == [None] * 64
    recipes = [task for graph in graphs for key, task in graph.items() if "recipe" in key[0]]
    assert len(recipes) > 16
    assert sum(isinstance(task, tuple) for task in recipes) == 1


def test_a_stack_equals_the_threaded_result(client):
    stack = noisy(blur(filaments((8, 32, 64)), gaussian(1.06, 1.06, 1.06)), 1)
    local = sl.deconvolve(stack, sl.Gaussian(2.5), axes="ZYX", tile_shape=(8, 32, 32))
    remote = local.recipe.apply(da.from_array(stack, 16), tile_shape=(8, 32, 32)).compute()
    np.testing.assert_array_equal(remote.image, local.image)


def test_blas_has_one_thread_in_workers(client, source, target, tmp_path):
    store_tiles(tiles_of(source, spy(tmp_path)), target, lambda *_: None)
    assert {file.read_text() for file in tmp_path.glob("tile-*")} == {"1"}
    for pools in client.run(threadpoolctl.threadpool_info).values():
        assert {pool["num_threads"] for pool in pools if pool["user_api"] == "blas"} == {2}


def test_cancelling_stops_the_tasks(client, source, target, tmp_path):
    def cancel(stage, done, total):
        if done:
            raise KeyError("stop")

    with pytest.raises(KeyError, match="stop"):
        store_tiles(tiles_of(source, spy(tmp_path, 0.1)), target, cancel)
    while any(client.run(lambda dask_worker: len(dask_worker.state.tasks)).values()):
        time.sleep(0.05)
    assert len(list(tmp_path.glob("tile-*"))) < 32


@pytest.mark.parametrize("form", [{}, {"dtype": "uint8", "value_range": (-50, 350)}])
def test_workers_write_an_ome_zarr_with_its_pyramid(client, threaded, tmp_path, form, monkeypatch):
    data = np.tile(IMAGE, (2, 1))
    image = io.Image(zarr.create_array(tmp_path / "in.zarr", data=data, chunks=(32, 32)), "YX")
    io.write(tmp_path / "a.zarr", image, threaded.recipe.apply(data), **form)
    with monkeypatch.context() as patch:
        patch.setattr(zarr.Array, "__setitem__", None)
        io.write(tmp_path / "b.zarr", image, threaded.recipe.apply(image.data), **form)
    for level in "01":
        np.testing.assert_array_equal(*(zarr.open(tmp_path / f"{n}.zarr" / level) for n in "ab"))


@pytest.mark.parametrize("name", ["a.tif", "a.fits"])
def test_a_single_file_is_written_by_the_client_from_a_store(client, threaded, source, name):
    path, stages = source.store.root.with_name(name), []
    result = threaded.recipe.apply(source, tile_shape=64)
    io.write(path, io.Image(source, "YX"), result, progress=lambda stage, *_: stages.append(stage))
    assert list(dict.fromkeys(stages)) == ["Restoring", "Writing"]
    np.testing.assert_array_equal(io.read(path).data, threaded.image)


def test_a_worker_that_is_killed_midway_changes_nothing(client, threaded, source, target):
    expected, killed = threaded.recipe.apply(IMAGE, tile_shape=48).image, []

    def kill(stage, done, total):
        if done == 5:
            nanny = next(iter(client.cluster.workers.values()))
            killed.append(nanny.process.process._process)
            killed[0].kill()

    threaded.recipe.apply(source, tile_shape=48).store(target, kill)
    killed[0].join()
    assert killed[0].exitcode
    np.testing.assert_array_equal(target[:], expected)


def test_a_varying_psf_and_an_uncertainty_come_out_as_on_threads(client, source):
    grid = sl.VaryingPSF([sl.Gaussian(3), sl.Gaussian(3.6)], [(0, 0), (0, 255)])
    options = {"noise": sl.Noise(2), "tile_shape": 128, "uncertainty": True}
    local, remote = (sl.deconvolve(it, grid, **options).compute() for it in (IMAGE, source))
    np.testing.assert_allclose(remote.image, local.image, atol=1e-3)
    np.testing.assert_allclose(remote.uncertainty, local.uncertainty, atol=1e-3)
