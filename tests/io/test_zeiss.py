"""CZI. Where pylibCZIrw has no wheel, these need the extra `czi`."""

import pickle

import numpy as np
import pytest
from pylibCZIrw import czi

from napari_surelet import io


def test_czi_scenes_are_series_with_their_calibration(tmp_path, pixels, either_path):
    data, path = pixels(2, 2, 3, 10, 12), tmp_path / "a.CZI"
    with czi.create_czi(str(path)) as file:
        for scene, channel, plane in np.ndindex(2, 2, 3):
            place = {"location": (50 * scene, -7), "plane": {"C": channel, "Z": plane}}
            file.write(data[scene, channel, plane][..., None], scene=scene, **place)
        names = {0: "DAPI", 1: "GFP"}
        file.write_metadata(channel_names=names, scale_x=1e-7, scale_y=2e-7, scale_z=5e-7)
    images = io.read_all(path)
    np.testing.assert_array_equal([pickle.loads(pickle.dumps(i.data)) for i in images], data)
    assert (images[1].axes, images[1].pixel_size) == ("CZYX", pytest.approx((0.5, 0.2, 0.1)))
    assert [channel.name for channel in images[1].channels] == ["DAPI", "GFP"]


def test_czi_colour_is_turned_from_bgr(tmp_path, pixels):
    with czi.create_czi(str(tmp_path / "a.czi")) as file:
        file.write(data := pixels(10, 12, 3, dtype="uint8"))
    np.testing.assert_array_equal(io.read(tmp_path / "a.czi").data, data[..., ::-1])
