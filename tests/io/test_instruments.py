"""The TIFF files of Micro-Manager, MetaMorph, ScanImage and Zeiss LSM."""

import numpy as np
import pytest
import tifffile

import instruments
from napari_surelet import InputError, io

GFP = io.ChannelInfo("GFP", na=1.3, wavelength=0.525, immersion_index=1.515)


def test_each_micro_manager_position_has_its_calibration(tmp_path, pixels, either_path):
    instruments.write_micro_manager(
        path := tmp_path / "a_MMStack.ome.tif", data := pixels(2, 3, 2, 8, 9)
    )
    images = io.read_all(path)
    np.testing.assert_array_equal([image.data for image in images], data)
    for number, image in enumerate(images):
        assert (image.axes, image.pixel_size, image.interval) == ("TCYX", (0.65, 0.65), 0.5)
        assert ([it.name for it in image.channels], image.notes) == (["dye 0", "dye 1"], ())
        assert image.position == {"X": 100 * number}


def test_without_its_xml_a_micro_manager_stack_has_its_resolution_in_centimetres(tmp_path, pixels):
    instruments.write_micro_manager(tmp_path / "a.tif", pixels(1, 3, 1, 8, 9), described=False)
    assert io.read(tmp_path / "a.tif").pixel_size == pytest.approx((0.65, 0.65))


@pytest.mark.parametrize(("planned", "first"), [({"Frames": 50}, 0), ({"Positions": 3}, 2)])
def test_part_of_a_micro_manager_acquisition_is_not_called_damaged(
    tmp_path, pixels, planned, first
):
    instruments.write_micro_manager(
        tmp_path / "a.tif", data := pixels(1, 3, 1, 8, 9), planned, first
    )
    image = io.read(tmp_path / "a.tif")
    np.testing.assert_array_equal(image.data, data.squeeze())
    assert (image.position, "stopped early" in image.notes[0]) == ({"X": 100 * first}, True)


@pytest.mark.parametrize(
    ("depths", "axes", "spacing"),
    [
        ([7], "YX", None),
        ([9, 8.49, 8], "ZYX", 0.5),
        ([7, 7, 7], None, None),
        ([1, 2, 1], None, None),
    ],
)
def test_metaseries_gives_its_optics_and_an_even_focus_series(
    tmp_path, pixels, depths, axes, spacing
):
    instruments.write_metaseries(tmp_path / "a.tif", pixels(len(depths), 8, 9), depths)
    image = io.read(tmp_path / "a.tif")
    assert (image.axes, image.spacing["X"], image.spacing.get("Z")) == (axes, 0.65, spacing)
    assert image.channels == (GFP,)


def test_a_metaseries_calibration_that_is_off_is_none(tmp_path, pixels):
    instruments.write_metaseries(tmp_path / "a.tif", pixels(1, 8, 9), [0], state="off")
    assert io.read(tmp_path / "a.tif").pixel_size is None


@pytest.mark.parametrize(
    ("step", "axes", "size", "interval"),
    [(0.25, "ZYX", (0.25, 0.65, 0.65), None), (0, "TYX", (0.65, 0.65), 2)],
)
def test_stk_gives_its_optics_and_its_step(
    tmp_path, pixels, either_path, step, axes, size, interval
):
    instruments.write_stk(tmp_path / "a.stk", data := pixels(4, 8, 9), step)
    image = io.read(tmp_path / "a.stk")
    np.testing.assert_array_equal(image.data, data)
    assert (image.axes, image.pixel_size, image.interval) == (axes, size, interval)
    assert image.channels == (io.ChannelInfo("", None, 1.3, 0.525, None, 1.515),)


def test_lsm_gives_the_optics_of_each_active_detector(tmp_path, pixels, either_path):
    instruments.write_lsm(tmp_path / "a.lsm", data := pixels(2, 4, 3, 8, 9))
    image = io.read(tmp_path / "a.lsm")
    np.testing.assert_array_equal(image.data, data)
    assert (image.axes, image.pixel_size, image.interval) == ("TZCYX", (0.4, 0.1, 0.1), 3)
    assert image.channels == (
        io.ChannelInfo("Ch1", "00FF00", 1.2, 0.525, 0.488, 1.333, mode="confocal"),
        io.ChannelInfo("Ch2", "FF0000", 1.2, 0.61, 0.561, 1.333, mode="confocal"),
        io.ChannelInfo("ChD", "FFFFFF", 1.2, immersion_index=1.333, mode="brightfield"),
    )


def scanned(path, pages, **settings):
    instruments.write_scanimage(path / "a.tif", pages.reshape(-1, *pages.shape[-2:]), **settings)
    return io.read(path / "a.tif")


def test_scanimage_frames_are_time_points(tmp_path, pixels, either_path):
    stack = {"hStackManager__enable": "false", "hStackManager__numSlices": 5}
    data = pixels(10, 2, 12, 8, dtype="int16")
    image = scanned(tmp_path, data, hScan2D__logAverageFactor=3, **stack)
    np.testing.assert_array_equal(image.data, data)
    assert (image.axes, image.pixel_size, image.interval) == ("TCYX", (2.5, 5), 0.1)
    assert image.channels == tuple(
        io.ChannelInfo(it, mode="multiphoton") for it in ("green", "far red")
    )


def test_the_frames_of_a_scanimage_slice_are_not_taken_for_depth(tmp_path, pixels, either_path):
    stack = {"hStackManager__numSlices": 4, "hStackManager__stackZStepSize": -2}
    image = scanned(
        tmp_path, data := pixels(4, 3, 2, 12, 8), hStackManager__framesPerSlice=3, **stack
    )
    np.testing.assert_array_equal(image.data, data.swapaxes(0, 1))
    assert (image.axes, image.pixel_size, image.interval) == ("TZCYX", (2, 2.5, 5), None)


@pytest.mark.parametrize(("start", "stop", "kept"), [(0, 12, np.s_[:]), (2, 14, np.s_[1:3])])
def test_scanimage_volumes_lose_only_their_flyback_and_what_is_unfinished(
    tmp_path, pixels, start, stop, kept
):
    fast = {"hFastZ__enable": "true", "hFastZ__numDiscardFlybackFrames": 1}
    fast |= {"hStackManager__actualNumSlices": 3, "hRoiManager__scanVolumeRate": 8}
    data = pixels(4, 4, 2, 12, 8)
    image = scanned(tmp_path, data.reshape(16, 2, 12, 8)[start:stop], first_frame=start + 1, **fast)
    np.testing.assert_array_equal(image.data, data[:3, :3][kept])
    assert (image.interval, "flyback" in image.notes[0]) == (0.125, True)


@pytest.mark.parametrize(
    ("count", "step", "axes"), [(24, 0.3, None), (24, None, "CYX"), (3, 0.3, "CYX")]
)
def test_many_channels_with_a_z_step_are_asked_about(tmp_path, pixels, count, step, axes):
    fields = {"unit": "um"} | ({"spacing": step} if step else {})
    options = {"imagej": True, "resolution": (10, 10), "metadata": fields}
    tifffile.imwrite(path := tmp_path / "a.tif", pixels(count, 8, 9), **options)
    assert io.read(path).axes == axes
    if axes is None:
        with pytest.raises(InputError, match=r"24 channels and a Z step.*ZYX if it is one"):
            io.write(tmp_path / "b.tif", io.read(path))
        stack = io.read(path, axes="ZYX")
        assert (stack.pixel_size, stack.notes) == ((0.3, 0.1, 0.1), ())
        io.write(tmp_path / "b.tif", io.read(path, axes="CYX"))
        assert (io.read(tmp_path / "b.tif").axes, io.read(tmp_path / "b.tif").notes) == ("CYX", ())
