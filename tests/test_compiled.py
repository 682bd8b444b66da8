from napari_surelet.compiled import compiled


def test_a_kernel_runs_where_it_cannot_be_cached():
    """A function with no source file has nowhere to keep a cache, like a read-only container."""
    names = {}
    exec("def double(x): return 2 * x", names)
    assert compiled(names["double"])(4) == 8
