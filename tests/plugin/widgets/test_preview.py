"""The live preview in a real window."""

import numpy as np
import pytest
from qtpy.QtCore import Qt

import napari_surelet as sl
from napari_surelet.plugin.versions import camera_of, canvas_size
from napari_surelet.plugin.widgets import preview
from napari_surelet.tiling import TiledImage


def settled(user, panel):
    user.until(lambda: not panel.preview.busy)
    return panel.preview.pairs[0][1]


def box_of(layer, source):
    """Where a preview lies in its source, by way of the world."""
    corner = source.world_to_data(layer.data_to_world(np.zeros(layer.ndim)))
    np.testing.assert_allclose(corner, np.round(corner), atol=1e-6)
    starts = np.round(corner).astype(int)
    return tuple(slice(at, at + size) for at, size in zip(starts, layer.data.shape, strict=False))


@pytest.fixture
def fits(monkeypatch):
    """The PSF of each fit that is made."""
    seen, deconvolve = [], sl.deconvolve

    def counted(image, psf, **options):
        seen.append(psf)
        return deconvolve(image, psf, **options)

    monkeypatch.setattr(sl, "deconvolve", counted)
    return seen


def test_it_follows_the_view_with_one_fit_and_matches_the_full_run(viewer, user, scene, fits):
    frames = np.array([scene.observed[:200, :240], scene.observed[200:400, :240]])
    source = viewer.add_image(
        frames, name="a", axis_labels=["t", "y", "x"], scale=(1, -2, 2), translate=(0, 500, 30)
    )
    panel = user.dock_with_known_psf()
    viewer.dims.set_point(0, 0)
    camera_of(viewer).zoom /= 2
    user.click(panel.preview_box)
    assert settled(user, panel).data.shape == (1, 200, 240)
    assert viewer.layers.selection.active is source
    viewer.dims.set_point(0, 1)
    camera_of(viewer).zoom *= 8
    for x in range(60, 161, 10):
        camera_of(viewer).center = (0, *source.data_to_world((0, 70, x))[1:])
    layer = settled(user, panel)
    box, pixels = box_of(layer, source), layer.data
    assert box[0] == slice(1, 2)
    assert [(part.start + part.stop - 1) / 2 for part in box[1:]] == pytest.approx([70, 160], abs=1)
    assert pixels.shape[1:] == pytest.approx(
        np.array(canvas_size(viewer)) / camera_of(viewer).zoom / 2, abs=2
    )
    assert len(fits) == 1
    source.contrast_limits = (250, 600)
    assert list(layer.contrast_limits) == [250, 600]
    user.run(panel)
    assert user.names == ["a", "a restored", "a PSF"]
    full = viewer.layers["a restored"].data[box]
    assert np.std(pixels - full) < 0.01 * np.std(full - frames[box])


def test_dragging_the_width_drops_stale_requests(viewer, user, scene, fits, qtbot):
    source = viewer.add_image(scene.observed[:256, :256], name="a")
    camera_of(viewer).zoom /= 2
    panel = user.dock()
    user.click(panel.preview_box)
    settled(user, panel)
    user.until(panel.width_slider.isVisible)
    for _ in range(20):
        qtbot.keyClick(panel.width_slider.slider, Qt.Key.Key_Left)
    layer = settled(user, panel)
    assert len(fits) == 2
    assert panel.psf.choice.value == "gaussian"
    assert fits[1].fwhm[-1] == pytest.approx(scene.fwhm * np.exp(-0.2), rel=0.06)
    np.testing.assert_allclose(layer.data, sl.deconvolve(source.data, fits[1]).image, atol=0.5)
    qtbot.keyClick(panel.preview_box, Qt.Key.Key_B)
    assert (source.visible, layer.visible) == (True, False)


def test_stepping_through_nearby_planes_restores_nothing_again(viewer, user, crop):
    stack = np.random.default_rng(0).poisson([crop[:32, :32]] * 20)
    source = viewer.add_image(stack, axis_labels=("z", "y", "x"))
    panel = user.dock_with_known_psf()
    viewer.dims.set_point(0, 17)
    user.click(panel.preview_box)
    layer = settled(user, panel)
    pixels = layer.data
    assert box_of(layer, source)[0] == slice(16, 20)
    viewer.dims.set_point(0, 18)
    assert settled(user, panel).data is pixels


def test_a_slow_fit_is_abandoned_for_new_settings(viewer, user, crop, held, monkeypatch):
    monkeypatch.setattr(preview, "GRACE_MS", 10)
    viewer.add_image(crop)
    panel = user.dock_with_known_psf()
    user.click(panel.preview_box)
    user.until(user.working_threads)
    (first,) = user.working_threads()
    panel.psf.families["gaussian"]["fwhm"].value = "4"
    user.until(lambda: not first.is_alive())
    held.set()
    settled(user, panel)
    assert "FWHM: 4 × 4 px" in panel.report.status.text()


def test_it_survives_errors_edits_deletion_and_closing(viewer, user, crop, monkeypatch):
    monkeypatch.setattr(preview, "PLANE_SIDE", 64)
    source = viewer.add_image(crop, name="a", blending="additive")
    panel = user.dock_with_known_psf()
    width = panel.psf.families["gaussian"]["fwhm"]
    user.click(panel.preview_box)
    before = settled(user, panel).data
    assert (before.shape, source.visible, panel.crop_notice.isVisible()) == ((64, 64), False, True)
    width.value = "-1"
    user.until(panel.report.alert.isVisible)
    assert (user.names, source.visible) == (["a"], True)
    width.value, source.data = "5", 2 * crop
    np.testing.assert_allclose(settled(user, panel).data, 2 * before, rtol=0.01)
    user.delete("a preview")
    user.until(lambda: not panel.preview_box.isChecked())
    user.click(panel.preview_box)
    settled(user, panel)
    user.delete(source.name)
    user.until(lambda: not user.names)
    viewer.add_image(crop, name="b")
    panel.preview_box.setChecked(True)
    settled(user, panel)
    viewer.window.remove_dock_widget(panel.native)
    assert user.names == ["b"]


def test_sharpness_and_denoise_need_no_new_fit_or_restoration(
    viewer, user, scene, fits, qtbot, monkeypatch
):
    pixels = np.stack([scene.observed[:96, :96], scene.observed[96:192, :96]])
    viewer.add_image(pixels, name="a", axis_labels=("c", "y", "x"))
    viewer.dims.set_point(0, 1)
    camera_of(viewer).zoom /= 2
    panel = user.dock_with_known_psf()
    user.click(panel.preview_box)
    settled(user, panel)
    user.until(panel.sharpness_slider.isVisible)
    width = panel.sharpness_slider.slider.value() / 10 + 1
    with monkeypatch.context() as patch:
        patch.delattr(TiledImage, "part")
        for _ in range(5):
            qtbot.keyClick(panel.denoise_slider.slider, Qt.Key.Key_Left)
        for _ in range(10):
            qtbot.keyClick(panel.sharpness_slider.slider, Qt.Key.Key_Left)
        shown = settled(user, panel).data
    assert (len(fits), float(panel.settings.resolution.value)) == (1, pytest.approx(width))
    assert panel.settings.denoise.value == "0.75"
    assert f"FWHM of the result: {width:.3g} × " in panel.report.status.text()
    user.run(panel)
    layer = viewer.layers["a restored"]
    assert layer.metadata["surelet"]["channels"][1]["resolution"] == pytest.approx([width] * 2)
    np.testing.assert_allclose(shown[0, 16:-16, 16:-16], layer.data[1, 16:-16, 16:-16], atol=1)
