import threading
import traceback

import dask.array as da
import numpy as np
import pytest
import zarr
from hypothesis import given, settings
from hypothesis import strategies as st

import napari_surelet as sl
from fields import blur, counted, filaments, gaussian, noisy, photograph, rms
from napari_surelet.imaging.tiles import Grid
from napari_surelet.inputs.image import resolve_image
from napari_surelet.numerics.progress import checkpoint
from napari_surelet.options import BOUNDARIES, Stage, checked_options
from napari_surelet.tiling import draw_sample

KERNEL = gaussian(1.5, 1.5)
IMAGE = noisy(blur(photograph(256), KERNEL), 2)[:201, :187]
KNOWN = {"psf": KERNEL, "noise": sl.Noise(2)}


@pytest.fixture(scope="module")
def whole():
    return sl.deconvolve(IMAGE, **KNOWN)


@given(st.integers(1, 300), st.integers(8, 300), st.integers(0, 90), st.sampled_from(BOUNDARIES))
@settings(max_examples=200)
def test_cores_cover_an_axis_and_lie_where_their_placement_says(size, side, halo, boundary):
    grid, line, covered = Grid.over((size,), (side,), (halo,), boundary), np.arange(size), []
    for index in range(len(grid.axes[0])):
        tile = grid[(index,)]
        window = np.concatenate([line[run] for run in tile.runs[0]])
        frame = np.full(tile.padding.shape, -1.0)
        frame[tile.padding.inside] = tile.padding.folded(window.astype(np.float32))
        np.testing.assert_array_equal(frame[tile.padding.core], line[tile.core])
        covered += window[tile.padding.core_in_window].tolist()
    assert covered == line.tolist()


@pytest.mark.parametrize("boundary", BOUNDARIES)
@pytest.mark.parametrize("photons", [False, True])
@pytest.mark.parametrize("method", ["multi-wiener", "adaptive"])
def test_tiles_leave_no_seams(boundary, photons, method):
    # Only a period that is a multiple of the network's lattice lets that go round too.
    rows, columns = (200, 184) if (method, boundary) == ("adaptive", "periodic") else (201, 187)
    image = counted(blur(5 * filaments((201, 187))[:rows, :columns], KERNEL)) if photons else IMAGE
    if boundary == "periodic" and not photons:
        image = noisy(blur(photograph(256)[:rows, :columns], KERNEL), 2)
    one = sl.deconvolve(image, KERNEL, boundary=boundary, nonnegative=photons, method=method)
    difference = one.recipe.apply(image, tile_shape=(64, 50)).image - one.image
    sigma = np.sqrt(one.noise.variance(image.mean()))
    assert rms(difference) < 0.03 * sigma
    assert max(map(rms, [*difference, *difference.T])) < 0.2 * sigma


@given(st.integers(7, 201), st.integers(7, 187))
@settings(max_examples=5)
def test_chunks_change_no_bit(whole, rows, columns):
    result = sl.deconvolve(da.from_array(IMAGE, (rows, columns)), **KNOWN)
    assert isinstance(result.image, da.Array)
    assert result.bad_pixels is None
    np.testing.assert_array_equal(result.image.compute(), whole.image)
    np.testing.assert_array_equal(result.compute().image, whole.image)


def test_zarr_goes_in_and_is_stored_to(whole, tmp_path):
    source = zarr.create_array(tmp_path / "in.zarr", data=IMAGE, chunks=(32, 32))
    result = sl.deconvolve(source, **KNOWN, tile_shape=64)
    target = zarr.create_array(
        tmp_path / "out.zarr", shape=IMAGE.shape, dtype="f4", chunks=(32, 64)
    )
    assert result.store(target).bad_pixels.total == 0
    assert rms(target[:] - whole.image) < 0.1


def test_a_target_whose_chunks_tiles_would_share_is_refused():
    result = sl.deconvolve(IMAGE, **KNOWN, tile_shape=64, lazy=True)
    with pytest.raises(sl.InputError, match=r"divide \(64, 64\)"):
        result.store(zarr.zeros(IMAGE.shape, dtype="f4", chunks=(50, 50)))
    with pytest.raises(sl.InputError, match="float32 array of shape"):
        result.store(np.zeros(IMAGE.shape, np.uint16))


@pytest.mark.parametrize("index", [np.s_[1, 30:90, -40:], np.s_[:, 7], np.s_[0], np.s_[-1, 5, 5]])
def test_a_part_of_a_lazy_result_is_that_part_of_the_whole(index):
    result = sl.deconvolve(np.stack([IMAGE, IMAGE[::-1]]), axes="TYX", lazy=True, **KNOWN)
    part, expected = result.part(index), result.compute().image[index]
    assert part.shape == expected.shape
    assert rms(part - expected) < 0.2


def test_each_chunk_is_read_once_and_only_when_needed(whole):
    reads, lock = [], threading.Lock()

    def spy(block, block_id=None):
        with lock:
            reads.append(block_id)
        return block

    frames = da.broadcast_to(da.from_array(IMAGE, 64), (50, *IMAGE.shape), (1, 64, 64))
    frames = frames.map_blocks(spy, meta=frames._meta)
    result = whole.recipe.apply(frames, axes="TYX", tile_shape=64)
    reads.clear()
    result.image[7].compute()
    assert sorted(reads) == [(7, y, x) for y in range(4) for x in range(3)]


def test_the_sample_finds_the_one_patch_of_signal_in_a_mosaic():
    mosaic = np.random.default_rng(0).standard_normal((2560, 2560), np.float32)
    mosaic[2100:2228, 300:428] += blur(photograph(), KERNEL)
    patch = draw_sample(
        resolve_image(mosaic, checked_options({}, Stage.ALL)), 0, lambda: None
    ).patches[0]
    assert patch.raw.values.max() > 100


def test_progress_counts_tiles_and_raising_from_it_cancels():
    calls = []
    sl.deconvolve(IMAGE, **KNOWN, tile_shape=101, progress=lambda *call: calls.append(call))
    assert calls[-5:] == [("Restoring", done, 4) for done in range(5)]

    def cancel(stage, done, total):
        if stage == "Restoring" and done:
            raise KeyError("stop")

    with pytest.raises(KeyError, match="stop"):
        sl.deconvolve(IMAGE, **KNOWN, tile_shape=16, progress=cancel)


@pytest.mark.parametrize(
    "module", ["estimate.spectrum.fitting", "estimate.inspection.windows", "estimate.stars.finding"]
)
def test_the_search_for_the_psf_can_be_cancelled_at_each_of_its_steps(module):
    def cancel(*_):
        if any(it.f_globals["__name__"].endswith(module) for it, _ in traceback.walk_stack(None)):
            raise KeyError("stop")

    with pytest.raises(KeyError, match="stop"):
        sl.estimate_psf(IMAGE, progress=cancel)
    checkpoint()


def test_progress_is_reported_on_the_callers_thread_alone():
    seen = set()
    sl.deconvolve(IMAGE, KNOWN["psf"], progress=lambda *_: seen.add(threading.current_thread()))
    assert seen == {threading.current_thread()}


@pytest.mark.parametrize("method", ["adaptive", "multi-wiener"])
def test_a_small_frame_of_a_series_is_one_tile(method):
    recipe = sl.deconvolve(IMAGE, **KNOWN | {"method": method}, lazy=True).recipe
    series = np.broadcast_to(np.float32(0), (3, 512, 512))
    assert recipe.apply(series, axes="TYX", lazy=True).image.chunksize == (1, 512, 512)
