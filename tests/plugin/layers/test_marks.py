"""Shapes and Labels layers on an image's grid."""

import dask.array as da
import numpy as np
import pytest
from napari.layers import Image, Labels, Shapes

import napari_surelet as sl
from napari_surelet.plugin.layers.marks import snapshot
from napari_surelet.plugin.snapshot import LayerSnapshot


def on(image, marks, axes=None):
    return snapshot(marks, image), LayerSnapshot.from_layer(image, axes)


@pytest.mark.parametrize(
    ("kind", "vertices", "area"),
    [
        ("ellipse", [[100, 100], [40, 60]], np.pi * 40 * 60),
        ("polygon", [[0.5, 0.5], [0.5, 160.5], [121, 0.5]], 160 * 120.5 / 2),
        ("line", [[20, 20], [140, 180]], 200 * 10),
    ],
)
def test_a_shape_covers_its_area(kind, vertices, area):
    image = Image(np.zeros((100, 100)), scale=(2, 2))
    marks, source = on(image, Shapes([vertices], shape_type=kind, edge_width=10))
    assert 4 * marks.mask(source).sum() == pytest.approx(area, rel=0.04)


def test_labels_land_where_they_are_seen_on_a_flipped_image_in_other_units():
    image = Image(np.zeros((10, 8)), scale=(-1, 1), translate=(9, 0), units=("µm", "µm"))
    painted = np.zeros((10, 8), np.uint8)
    painted[:2, :3] = 7
    marks, source = on(image, Labels(painted, scale=(1000, 1000), units=("nm", "nm")))
    np.testing.assert_array_equal(marks.mask(source), painted[::-1] != 0)


def test_paint_on_one_plane_is_a_region_of_all_but_a_mask_of_that_one():
    painted = np.zeros((2, 4, 10, 8), np.uint8)
    painted[1, 2, :5] = 1
    marks, source = on(Image(np.zeros(painted.shape)), Labels(painted), "CZYX")
    np.testing.assert_array_equal(marks.mask(source), painted)
    np.testing.assert_array_equal(marks.region(source), painted[1:, 2:3])


def test_a_region_of_a_huge_image_is_a_box():
    image = Image([da.zeros((2**17, 2**17)), da.zeros((64, 64))], contrast_limits=(0, 1))
    marks, source = on(image, Shapes([[[100, 200], [900, 700]]]))
    assert marks.region(source) == np.s_[100:900, 200:700]
    with pytest.raises(sl.InputError, match="Labels layer of the image's own shape"):
        marks.mask(source)


def test_an_empty_region_is_refused():
    marks, source = on(Image(np.zeros((9, 9))), Shapes(name="box"))
    with pytest.raises(sl.InputError, match='"box" covers no pixel'):
        marks.region(source)
