"""The panels in a real window, driven by real clicks."""

import threading
from dataclasses import replace

import dask.array as da
import numpy as np
import pytest
from qtpy.QtCore import Qt
from qtpy.QtWidgets import QAbstractButton, QApplication, QComboBox, QLineEdit
from scipy import ndimage

import napari_surelet as sl
from napari_surelet import samples
from napari_surelet.plugin.sample_data import run_demo
from napari_surelet.plugin.widgets import DeconvolveWidget, EstimatePSFWidget
from napari_surelet.psf.families import FAMILIES

FIELDS = (QAbstractButton, QComboBox, QLineEdit)


def shown_fields(panel):
    return [field for field in panel.native.findChildren(FIELDS) if field.isVisible()]


def test_one_click_adds_the_restored_image_and_its_psf(viewer, user, scene):
    (source,) = viewer.open_sample("napari-surelet", "filaments")
    panel = user.dock()
    user.run(panel)
    assert user.names == ["filaments", "filaments restored", "filaments PSF"]
    _, restored, psf = viewer.layers
    (own,) = restored.metadata["surelet"]["channels"]
    truth = ndimage.gaussian_filter(scene.truth, np.divide(own["resolution"], 2.3548))
    errors = [np.mean((layer.data - truth) ** 2) for layer in (restored, source)]
    assert errors[0] < 0.4 * errors[1]
    facts = psf.metadata["surelet"]
    assert facts["fwhm"] == pytest.approx([scene.fwhm] * 2, rel=0.1)
    width, error = facts["fwhm"][0], facts["risk"]["mse"] ** 0.5
    for shown in (width, width * scene.pixel_size, facts["noise"]["sigma"], error):
        assert f"{shown:.3g}" in panel.report.status.text()
    assert "±" in panel.report.status.text()
    assert not panel.report.alert.isVisible()
    assert panel.image.layers == [source]
    user.delete(*user.names)
    user.until(panel.evidence_button.isHidden)


def test_the_panel_opens_simple_and_always_fits_a_small_screen(viewer, user, crop, qtbot):
    viewer.window.resize(1280, 800)
    viewer.add_image(crop, name="a name of some length " * 8)
    panel = user.dock()
    qtbot.waitUntil(panel.run_button.isVisible)
    assert set(shown_fields(panel)) == {
        panel.image.layer.native,
        panel.psf.choice.native,
        panel.offers.boxes["remove_haze"],
        panel.fold,
        panel.run_button,
        panel.preview_box,
    }
    user.click(panel.fold)
    for name, family in FAMILIES.items():
        panel.psf.choice.value = name
        QApplication.processEvents()
        own = {field.native for field in panel.psf.families[name]}
        assert len(own) == len(family.parameters)
        assert {it for it in shown_fields(panel) if panel.psf.native.isAncestorOf(it)} == {
            panel.psf.choice.native,
            *own,
        }
        assert all(field.toolTip() for field in shown_fields(panel))
        assert not panel.run_button.visibleRegion().isEmpty()
    assert viewer.window.geometry()[2:] == (1280, 800)
    assert panel.native.width() < 400


def test_a_new_family_appears_in_both_widgets(model, qapp, monkeypatch):
    monkeypatch.setitem(FAMILIES, "novel", replace(FAMILIES["gaussian"], title="novel"))
    for widget in (DeconvolveWidget, EstimatePSFWidget):
        assert {"auto", "beads", *FAMILIES} <= set(widget(model).psf.choice.choices)


def test_an_estimated_psf_layer_serves_another_run(viewer, user, scene):
    viewer.add_image(scene.observed[:256, :256], name="a")
    user.run(user.dock("Estimate PSF"))
    assert user.names == ["a", "a PSF"]
    panel = user.dock()
    panel.psf.choice.native.setCurrentText("Layer: a PSF")
    user.run(panel)
    restored, truth = viewer.layers["a restored"], scene.truth[:256, :256]
    assert restored.metadata["surelet"]["channels"][0]["psf"] == {"family": "measured"}
    assert np.std(restored.data - truth) < np.std(viewer.layers["a"].data - truth)


def test_a_stack_is_asked_about_in_words_and_the_answer_is_kept(viewer, user, crop):
    name = "<h1>cells</h1> &amp; more"
    stack = viewer.add_image(np.array([crop, crop]), name=name)
    panel = user.dock_with_known_psf()
    user.run(panel)
    assert "depth, time or channels?" in panel.image.question.text()
    assert f'axis 0 of "{name}"' in panel.report.alert.text()
    assert panel.report.alert.textFormat() == Qt.TextFormat.PlainText
    panel.image.axes[0].native.setCurrentText("Time")
    assert not panel.image.question.isVisible()
    assert not panel.report.alert.isVisible()
    other = viewer.add_image(crop)
    assert (panel.image.layers, panel.image.axes[0].native.isVisible()) == ([other], False)
    viewer.layers.selection.active = stack
    user.run(panel)
    assert viewer.layers[f"{name} restored"].metadata["surelet"]["axes"] == "TYX"


def test_split_channels_are_restored_together_and_one_key_flips_them(viewer, user, crop, qtbot):
    sources = viewer.add_image(np.array([crop, 2 * crop]), channel_axis=0, name=["a", "b"])
    viewer.add_image(
        np.full(crop.shape, np.nan), name="blank", contrast_limits=(0, 1), visible=False
    )
    viewer.layers.select_all()
    panel = user.dock_with_known_psf()
    user.run(panel)
    assert panel.report.alert.text().startswith("blank: Image has no usable pixel")
    assert user.names[:4] == ["a", "a restored", "b", "b restored"]
    results = [viewer.layers[f"{name} restored"] for name in "ab"]
    assert [layer.visible for layer in (*sources, *results)] == [True, False, True, True]
    results[0].contrast_limits = (300, 700)
    qtbot.keyClick(panel.run_button, Qt.Key.Key_B)
    assert [layer.visible for layer in (*sources, *results)] == [True, True, False, False]
    assert list(sources[0].contrast_limits) == [300, 700]
    assert panel.flip_button.text() == "Show after (B)"
    user.click(panel.flip_button)
    assert [layer.visible for layer in (*sources, *results)] == [True, False, True, True]
    viewer.window.remove_dock_widget(panel.native)
    assert not viewer.keymap


def test_options_and_marks_reach_the_core_and_bad_pixels_are_counted(viewer, user, crop):
    crop[5, 5], crop[100, 20] = np.nan, 60_000
    viewer.add_image(crop, name="a")
    dust = np.zeros(crop.shape, np.uint8)
    dust[30:34, 40:45] = 3
    panel = user.dock_with_known_psf()
    options = panel.settings
    options.mask.value = viewer.add_labels(dust)
    options.region.value = viewer.add_shapes([[[-0.5, -0.5], [95.5, 127.5]]])
    options.sigma.value, options.nonnegative.value = "20", True
    options.boundary.value, options.saturation.value = "symmetric", "none"
    user.run(panel)
    expected = sl.deconvolve(
        crop,
        sl.Gaussian(5),
        mask=dust,
        region=np.s_[:96, :128],
        noise=sl.Noise(20),
        nonnegative=True,
        boundary="symmetric",
        saturation=None,
    )
    np.testing.assert_allclose(viewer.layers["a restored"].data, expected.image, atol=0.01)
    assert "Bad pixels: 1 blank, 20 masked, 1 hot" in panel.report.status.text()


def test_points_choose_the_beads_and_those_used_are_shown(viewer, user):
    places = np.array([(y, x) for y in (30, 80, 130) for x in (30, 80, 130)], float)
    y, x = np.indices((160, 160))
    squares = (y[..., None] - places[:, 0]) ** 2 + (x[..., None] - places[:, 1]) ** 2
    light = 2000 * np.exp(-0.5 * squares * (samples.FWHM_PER_SIGMA / 4) ** 2).sum(axis=-1)
    viewer.add_image(np.random.default_rng(0).poisson(100 + light), name="a", scale=(2, 2))
    panel = user.dock("Estimate PSF")
    panel.psf.choice.value = "beads"
    panel.psf.points.value = viewer.add_points(2 * places[:4] + 2)
    user.run(panel)
    used = viewer.layers["a beads used"]
    found = np.array([used.data_to_world(point) for point in used.data])
    np.testing.assert_allclose(sorted(found.round().tolist()), 2 * places[:4])
    assert viewer.layers["a PSF"].metadata["surelet"]["fwhm"] == pytest.approx([4, 4], rel=0.05)


def test_a_saved_recipe_is_loaded_and_a_damaged_one_refused(viewer, user, crop, scene, tmp_path):
    viewer.add_image(crop, name="a")
    panel = user.dock_with_known_psf()
    user.run(panel)
    user.choose_file(tmp_path / "mine")
    user.click(panel.save_button)
    other = viewer.add_image(scene.observed[200:328, :160], name="b")
    (tmp_path / "cut.json").write_text((tmp_path / "mine.json").read_text()[:99])
    user.choose_file(tmp_path / "cut.json")
    panel.load_button.click()
    assert "recipe" in panel.report.alert.text()
    user.choose_file(tmp_path / "mine.json")
    panel.load_button.click()
    assert panel.psf.choice.current_choice == "Recipe: mine.json"
    assert not panel.settings.method.enabled
    user.run(panel)
    expected = sl.deconvolve(crop, sl.Gaussian(5)).recipe.apply(other.data)
    np.testing.assert_allclose(viewer.layers["b restored"].data, expected.image, atol=0.01)


def test_the_copied_script_reproduces_the_result_whatever_the_name(viewer, user, crop):
    name = "it's \"a\"\\n\n'''{name} µ\u2028#"
    viewer.add_image(crop, name=name)
    panel = user.dock_with_known_psf()
    panel.settings.mask.value = viewer.add_shapes([[[9, 9], [20, 30]]], name=f"{name}!")
    panel.settings.sigma.value = "20.123456789"
    user.run(panel)
    user.click(panel.copy_button)
    first = viewer.layers[f"{name} restored"]
    exec(QApplication.clipboard().text(), {})
    second = viewer.layers.selection.active
    assert (first.visible, second.visible) == (False, True)
    np.testing.assert_array_equal(second.data, first.data)


def test_choices_survive_renaming_and_other_layers_going(viewer, user, crop):
    other, psf, image = (viewer.add_image(crop.copy(), name=name) for name in "abc")
    panel = user.dock()
    panel.psf.choice.value = psf
    image.name, psf.name = "cells", "bead"
    user.delete(other.name)
    viewer.layers.selection.active = psf
    assert panel.image.layer.current_choice == "cells"
    assert panel.psf.choice.current_choice == "Layer: bead"
    user.delete(psf.name)
    assert panel.psf.choice.value == "auto"


def test_errors_are_plain_messages_and_the_panel_goes_on(viewer, user, crop, monkeypatch):
    def broken(*_, **__):
        raise RuntimeError("the disk is gone")

    panel = user.dock_with_known_psf()
    user.run(panel)
    assert "Open an image" in panel.report.alert.text()
    viewer.add_image(crop, name="a")
    width = panel.psf.families["gaussian"]["fwhm"]
    for text, message in (("wide", "type a number"), ("1 2 3", "has 3 widths")):
        width.value = text
        user.run(panel)
        assert message in panel.report.alert.text()
    width.value = "5"
    with monkeypatch.context() as patch:
        patch.setattr(sl, "deconvolve", broken)
        user.run(panel)
    assert panel.report.alert.text() == "Failed with RuntimeError: the disk is gone."
    user.run(panel)
    assert user.names == ["a", "a restored", "a PSF"]


def test_an_unreliable_estimate_shows_its_reason_and_what_to_try(viewer, user):
    viewer.add_image(np.random.default_rng(0).normal(size=(96, 96)))
    panel = user.dock()
    user.run(panel)
    for words in ("caution", "Nothing stands out from the noise", "give a measured"):
        assert words in panel.report.alert.text()


def test_a_lazy_layer_is_never_read_on_the_gui_thread(viewer, user, crop):
    readers = []

    def read(block):
        readers.append(threading.current_thread())
        return block

    data = da.from_array(crop).map_blocks(read, meta=crop[:0, :0])
    viewer.add_image(data, contrast_limits=(0, 1000), visible=False, cache=False)
    readers.clear()
    panel = user.dock_with_known_psf()
    user.click(panel.preview_box)
    user.until(lambda: panel.preview.pairs)
    user.run(panel)
    assert isinstance(viewer.layers[1].data, np.ndarray)
    assert readers
    assert threading.main_thread() not in readers


def test_the_demo_restores_a_sample_in_the_window(viewer, user, monkeypatch):
    monkeypatch.setattr("napari.Viewer", lambda: viewer)
    monkeypatch.setattr("napari.run", lambda: None)
    run_demo()
    user.until(lambda: "filaments restored" in user.names)
