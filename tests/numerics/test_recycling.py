import numpy as np

from napari_surelet.numerics.recycling import Recycler


def test_memory_serves_again_only_once_its_last_view_has_gone():
    memory = Recycler()
    first = memory.empty((4, 50))
    address, row = first.ctypes.data, first[2].reshape(5, 10).T
    del first
    second = memory.empty((200,))
    assert not np.shares_memory(second, row)
    del row
    assert memory.empty((2, 100)).ctypes.data == address
