import numpy as np
import pytest
from napari.layers import Image

from napari_surelet.plugin.layers.geometry import guess_axes


@pytest.mark.parametrize(
    ("shape", "options", "axes"),
    [
        ((8, 9), {}, "YX"),
        ((8, 9, 3), {"rgb": True}, "YXS"),
        ((1, 8, 9), {}, "TYX"),
        ((5, 8, 9), {"axis_labels": ("z", "y", "x")}, "ZYX"),
        ((5, 8, 9), {"axis_labels": ("Time", "row", "column")}, "TYX"),
        ((8, 9, 2), {"axis_labels": ("y", "x", "channel")}, "YXC"),
        ((8, 9), {"axis_labels": ("t", "x")}, "TX"),
        ((2, 8, 9, 3), {"axis_labels": ("t", "y", "x"), "rgb": True}, "TYXS"),
        ((5, 8, 9), {}, None),
        ((8, 9, 3), {"rgb": False}, None),
        ((2, 5, 8, 9), {"axis_labels": ("t", "time", "y", "x")}, None),
    ],
)
def test_axes_are_guessed_only_where_the_layer_settles_them(shape, options, axes):
    assert guess_axes(Image(np.zeros(shape, np.uint8), **options)) == axes
