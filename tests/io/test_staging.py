import gc
import pickle

import dask.array as da
import numpy as np
import pytest

from napari_surelet import io
from napari_surelet.io import lazy
from napari_surelet.io.staging import TILE_PIXELS


@pytest.fixture(autouse=True)
def _small_limits(monkeypatch):
    monkeypatch.setattr(lazy, "IN_MEMORY_PIXELS", 64)
    monkeypatch.setattr(lazy, "CHUNK_PIXELS", 8**3 * lazy.SMALLER_IN_VOLUMES)
    monkeypatch.setitem(TILE_PIXELS, 3, 8**3)


def test_planes_are_read_once_into_cubes_that_go_with_the_image(tmp_path, pixels):
    data, reads = pixels(16, 32, 32), []
    planes = da.from_array(data, (1, 32, 32)).map_blocks(lambda b: reads.append(1) or b, meta=data)
    image = io.staged(io.Image(planes, "ZYX"), tmp_path)
    assert image.data.chunksize == (8, 8, 8)
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(image.data)), data)
    np.testing.assert_array_equal(image.data, data)
    assert len(reads) == 16
    del image
    gc.collect()
    assert not list(tmp_path.iterdir())


def test_fit_chunks_are_left_alone(tmp_path, pixels):
    cubes = da.from_array(pixels(16, 32, 32), 8)
    assert io.staged(io.Image(cubes, "ZYX"), tmp_path).data is cubes
