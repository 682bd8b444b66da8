"""Measure memory and time from disk to disk, for each tile, and for a lazy terabyte.

Usage: python benchmarks/scale.py [--folder DIR] CASE...

Each case runs in a process of its own. The largest needs 8 GiB of disk.
"""

import argparse
import math
import multiprocessing
import shutil
import tempfile
import threading
import time
import tracemalloc
import warnings
from functools import partial
from pathlib import Path
from unittest import mock

import numpy as np
import psutil
import tifffile
import zarr
from scipy import ndimage

import napari_surelet as sl
from napari_surelet.cli import app
from napari_surelet.imaging import axial, blur
from napari_surelet.imaging.tiles import tile_at
from napari_surelet.recipe.application import Application
from napari_surelet.recipe.channel import recipe_of
from napari_surelet.restore import METHODS, inpainting, model
from napari_surelet.restore.output import coarse
from napari_surelet.tiling import RawTile
from napari_surelet.tiling.budget import held_pixels

SIGMA = 1.3
MIB = 2**20
# The method for the largest volumes.
FAST = "multi-wiener"
PLANE, VOLUME, SERIES = (16384, 16384), (1024, 1024, 1024), (2000, 512, 512)
SLAB, TERABYTE = (256, 1024, 1024), (4096, 8192, 8192)
CACHES = model._filters, blur._otf, inpainting._toeplitz_columns, axial._tables, coarse.response


def scene(shape, points=False):
    """A blurred texture with white noise, or points with photon noise. Either tiles seamlessly."""
    rng, blurred = np.random.default_rng(0), partial(ndimage.gaussian_filter, mode="wrap")
    if points:
        return rng.poisson(20 + blurred(30_000.0 * (rng.random(shape) < 0.002), SIGMA))
    regions = blurred(rng.standard_normal(shape), 4) > 0
    return rng.normal(1000 + blurred(400.0 * regions, SIGMA), 5).round()


def planes(shape):
    block = scene((64, 128, 128)).astype(np.float32)
    return (np.tile(block[z % 64], (shape[1] // 128, shape[2] // 128)) for z in range(shape[0]))


def make(path):
    """Write the input that has this name."""
    if path.name in ("strips.tif", "stars.tif"):
        block = scene((1024, 1024), points=path.name == "stars.tif").astype(np.uint16)
        mosaic = np.tile(block, np.array(PLANE) // 1024)
        tifffile.imwrite(path, mosaic, compression="zstd", rowsperstrip=8)
    elif path.name == "series.tif":
        frames = iter([scene(SERIES[1:]).astype(np.uint16)] * SERIES[0])
        options = {"imagej": True, "metadata": {"axes": "TYX"}}
        tifffile.imwrite(path, frames, shape=SERIES, dtype=np.uint16, **options)
    elif path.name == "points.tif":
        stack = np.tile(scene((64, 128, 128), points=True), (6, 3, 3)).astype(np.uint16)
        tifffile.imwrite(path, stack, imagej=True, metadata={"axes": "ZYX"})
    elif path.name == "planes.zarr":
        array = zarr.create_array(path, shape=SLAB, chunks=(1, *SLAB[1:]), dtype=np.float32)
        for z, plane in enumerate(planes(SLAB)):
            array[z] = plane
    else:
        array = zarr.create_array(path, shape=VOLUME, chunks=(64,) * 3, dtype=np.float32)
        slab = np.array(list(planes((64, *VOLUME[1:]))))
        for z in range(0, VOLUME[0], 64):
            array[z : z + 64] = slab


def command(output, *flags, source):
    arguments = [str(source), "-q", "-o", str(source.parent / "out" / output), *flags]
    if app(["restore", *arguments], standalone_mode=False):
        raise SystemExit("the command failed")


def script(source):
    result = sl.deconvolve(zarr.open_array(source), axes="ZYX", method=FAST)
    options = {"shape": SLAB, "chunks": result.image.chunksize, "dtype": np.float32}
    result.store(zarr.create_array(source.parent / "out", **options))


def tile_memory(source):
    """The peak of one tile with its filters, in bytes for each pixel that the budget counts."""
    for shape in ((768, 768), (96, 128, 128)):
        for method in METHODS:
            for quality in ("standard", "best"):
                for points in (True, False):
                    found = _peaks(scene(shape, points), method, quality)
                    print(f"{len(shape)}-D {method} {quality}, points={points}: {found}")


def _peaks(image, method, quality):
    image, psf = image.astype(np.float32), sl.Gaussian(fwhm=2.355 * SIGMA)
    axes, sample = "ZYX"[-image.ndim :], (slice(0, 192 if image.ndim == 2 else 48),) * image.ndim
    recipe = sl.deconvolve(image[sample], psf, axes=axes, method=method, quality=quality).recipe
    restorer, peaks = Application((recipe_of(recipe.channels[0]),)), []
    whole = tuple(slice(0, size) for size in image.shape)
    padding = tile_at(whole, image.shape, restorer.halo, "auto", restorer.gap).padding
    pixels = (
        held_pixels(image.shape, restorer.halo) if restorer.threaded else math.prod(padding.shape)
    )
    for mask in (None, np.random.default_rng(0).random(image.shape) < 1e-5):
        for cache in CACHES:
            cache.cache_clear()
        tracemalloc.start()
        restorer(RawTile(image.copy(), mask), padding)
        kept, peak = np.array(tracemalloc.get_traced_memory()) / pixels
        tracemalloc.stop()
        peaks.append(f"{peak:.0f} ({kept:.0f} in filters)")
    return f"{peaks[0]}, with holes {peaks[1]}; planned {restorer.bytes_per_pixel}"


class Repeating(zarr.storage.LocalStore):
    """A store that reads its first chunk in place of every other, and counts them."""

    count = 0

    async def get(self, key, *arguments, **options):
        Repeating.count += key.startswith("c/")
        return await super().get("c/0/0/0" if key.startswith("c/") else key, *arguments, **options)


class Sink:
    """A target that keeps nothing."""

    shape, dtype = VOLUME, np.dtype(np.float32)

    def __setitem__(self, region, pixels):
        pass


def reads(source):
    """How many times over a confocal volume is read. The tiles are copied and not restored."""
    store, options = Repeating(source.parent / "out"), {"shape": VOLUME, "dtype": np.float32}
    array = zarr.create_array(store, chunks=(64,) * 3, **options)
    array.blocks[0, 0, 0] = block = scene(array.chunks)
    psf = sl.Confocal(1.4, 0.52, pixel_size=(0.15, 0.06, 0.06))

    def copied(restorer, raw, padding):
        return {"image": raw.values[padding.core_in_window]}, sl.BadPixels()

    for method in ("adaptive", FAST):
        result = sl.deconvolve(block, psf, axes="ZYX", method=method).recipe.apply(array)
        tiled, Repeating.count = result._tiled, 0
        with mock.patch.object(Application, "__call__", copied):
            result.store(Sink())
        windows = sum(math.prod(it.size for it in tile.spans) for _, tile in tiled.tiles())
        print(
            f"{method}, tiles of {tiled.plan.tile_shape}: {windows / array.size:.2f} in windows, "
            f"{Repeating.count / array.nchunks:.2f} in chunks"
        )


def terabyte(source, points):
    """Estimate blindly, build the graph and compute a tile. Then restore and write six more."""
    folder, options = source.parent / "out", {"shape": TERABYTE, "dtype": np.float32}
    array = zarr.create_array(Repeating(folder / "in"), chunks=(64,) * 3, **options)
    array.blocks[0, 0, 0] = scene(array.chunks, points)
    times = [time.perf_counter()]
    recipe = sl.deconvolve(array, axes="ZYX", method=FAST).recipe
    times.append(time.perf_counter())
    image = recipe.apply(array).image
    times.append(time.perf_counter())
    image.blocks[1, 1, 1].compute()
    times.append(time.perf_counter())
    print("deconvolve {:.1f} s, apply {:.1f} s, one tile {:.1f} s".format(*np.diff(times)))
    row, cpu = image.blocks[1, 1, 2:8], time.process_time()
    row.to_zarr(folder / "out")
    each, count = (time.process_time() - cpu) / row.npartitions, image.npartitions
    print(f"{count} tiles of {image.chunksize}, {each:.2f} s of CPU each")
    print(f"{each * count / 3600:.1f} hours of CPU in all")


# For each case: its input, and what is done with it.
CASES = {
    "plane-zarr": ("strips.tif", partial(command, "a.ome.zarr")),
    "plane-ome-tiff": ("strips.tif", partial(command, "a.ome.tif")),
    "plane-fits": ("strips.tif", partial(command, "a.fits", "--dtype", "uint16")),
    "plane-points": ("stars.tif", partial(command, "a.ome.zarr")),
    "series": ("series.tif", partial(command, "a.tif")),
    "volume": ("cubes.zarr", partial(command, "a.ome.zarr", "--axes", "ZYX", "--method", FAST)),
    "planes": ("planes.zarr", partial(command, "a.ome.tif", "--axes", "ZYX", "--method", FAST)),
    "planes-script": ("planes.zarr", script),
    "volume-points": ("points.tif", partial(command, "a.ome.zarr")),
    "tile-memory": ("", tile_memory),
    "reads": ("", reads),
    "terabyte": ("", partial(terabyte, points=False)),
    "terabyte-points": ("", partial(terabyte, points=True)),
}


def measure(name, source):
    """Print the time, and the peak of the resident memory as seen every 10 ms."""
    process, peak, over = psutil.Process(), 0, threading.Event()

    def watch():
        nonlocal peak
        while not over.wait(0.01):
            peak = max(peak, process.memory_info().rss)

    warnings.simplefilter("ignore", sl.ReliabilityWarning)
    threading.Thread(target=watch, daemon=True).start()
    start, cpu = time.perf_counter(), time.process_time()
    CASES[name][1](source=source)
    wall, cpu = time.perf_counter() - start, time.process_time() - cpu
    over.set()
    print(f"{name}: {wall:.0f} s, {cpu:.0f} s of CPU, peak {peak / MIB:.0f} MiB", flush=True)


def apart(job, *arguments):
    process = multiprocessing.get_context("spawn").Process(target=job, args=arguments)
    process.start()
    process.join()
    if process.exitcode:
        raise SystemExit(process.exitcode)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="+", choices=CASES)
    parser.add_argument("--folder", type=Path, help="where the inputs are kept between runs")
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as temporary:
        folder = arguments.folder or Path(temporary)
        folder.mkdir(parents=True, exist_ok=True)
        for name in arguments.cases:
            source = folder / (CASES[name][0] or "none")
            if CASES[name][0] and not source.exists():
                apart(make, source)
            try:
                apart(measure, name, source)
            finally:
                shutil.rmtree(folder / "out", ignore_errors=True)


if __name__ == "__main__":
    main()
