import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from napari_surelet.tiling.raw import RawArray


@given(st.data(), st.lists(st.integers(1, 6), min_size=1, max_size=4), st.sampled_from([1, 700]))
def test_a_region_is_read_and_written_as_numpy_slices_it(tmp_path_factory, data, shape, widening):
    shape = (*shape[:-1], shape[-1] * widening)
    starts = [data.draw(st.integers(0, size - 1)) for size in shape]
    ends = [data.draw(st.integers(at + 1, size)) for at, size in zip(starts, shape, strict=True)]
    region = tuple(map(slice, starts, ends))
    array = np.arange(np.prod(shape)).reshape(shape).astype(">f8")
    (path := tmp_path_factory.mktemp("raw") / "a").write_bytes(b"abc" + array.tobytes())
    raw = RawArray(path, 3, shape, array.dtype)
    np.testing.assert_array_equal(raw(region), array[region])
    array[region] *= -1
    raw[region] = array[region]
    assert path.read_bytes() == b"abc" + array.tobytes()
