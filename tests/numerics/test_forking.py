"""A forked pool works after the parent has restored and read. Each case runs as a program."""

import subprocess
import sys

import numpy as np
import pytest
import tifffile

PROGRAM = """
import gc, multiprocessing
import numpy as np
import napari_surelet as sl
from napari_surelet import io
from napari_surelet.io import lazy

lazy.IN_MEMORY_PIXELS, lazy.CHUNK_PIXELS = 64, 256
{parent}
expected = work(0)
with multiprocessing.get_context("fork").Pool(2) as pool:
    for found in pool.map_async(work, range(4), 1).get(120):
        np.testing.assert_array_equal(found, expected)
np.testing.assert_array_equal(work(0), expected)
"""
RESTORING = """
def work(_):
    result = sl.deconvolve(np.load("a.npy"), "gaussian", method="wiener", lazy=True)
    return np.stack([result.compute().image, np.asarray(result.image)])
"""
READING = """
image = io.read("a.tif")
def work(_):
    return np.asarray(image.data)
"""
LETTING_GO = """
io.write("a.fits.gz", io.read("a.tif"))
images = [io.read("a.fits.gz")]
def work(_):
    if multiprocessing.parent_process():
        images.clear()
        gc.collect()
    return np.asarray(images[0].data) if images else np.load("a.npy")
"""


@pytest.mark.parametrize(
    "parent", [RESTORING, READING, LETTING_GO], ids=["pools", "file", "folder"]
)
def test_a_forked_pool_gives_what_its_parent_does(tmp_path, parent):
    image = np.random.default_rng(0).poisson(np.add.outer(*[np.arange(256) % 24] * 2) ** 2)
    np.save(tmp_path / "a.npy", image := image.astype(np.uint16))
    tifffile.imwrite(tmp_path / "a.tif", image, tile=(16, 16), compression="zlib")
    command = [sys.executable, "-c", PROGRAM.format(parent=parent)]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
