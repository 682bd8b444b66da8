"""The widgets in a real window, driven by real clicks."""

import os
import subprocess
import sys
import threading
import time

import dask.array as da
import numpy as np
import pytest
from qtpy.QtCore import QEvent, Qt, QThreadPool

import napari_surelet as sl
from napari_surelet.plugin.demo import run_demo
from napari_surelet.psf import FAMILIES

# The first run compiles the kernels.
PATIENCE_MS = 180_000


@pytest.fixture
def dock(viewer):
    return lambda name="Deconvolve": viewer.window.add_plugin_dock_widget("napari-surelet", name)[1]


@pytest.fixture
def click(qtbot):
    def click(button):
        qtbot.waitUntil(button.native.isVisible)
        qtbot.mouseClick(button.native, Qt.MouseButton.LeftButton)

    return click


@pytest.fixture
def finish(qtbot):
    return lambda widget: qtbot.waitUntil(lambda: not widget.running, timeout=PATIENCE_MS)


@pytest.fixture
def run(click, finish):
    def run(widget):
        click(widget.run_button)
        finish(widget)

    return run


@pytest.fixture
def held(monkeypatch):
    """Holds `deconvolve` at its start, reporting progress, until the event is set."""
    release, deconvolve = threading.Event(), sl.deconvolve

    def waiting(*args, progress, **options):
        while not release.is_set():
            progress("waiting", 1, 4)
            time.sleep(0.01)
        return deconvolve(*args, progress=progress, **options)

    monkeypatch.setattr(sl, "deconvolve", waiting)
    yield release
    release.set()


def names(viewer):
    return [layer.name for layer in viewer.layers]


def test_one_click_adds_the_restored_image_and_its_psf(viewer, dock, run, scene):
    (source,) = viewer.open_sample("napari-surelet", "filaments")
    widget = dock()
    run(widget)
    assert names(viewer) == ["filaments", "filaments restored", "filaments PSF"]
    _, restored, psf = viewer.layers
    assert np.mean((restored.data - scene.truth) ** 2) < 0.7 * np.mean(
        (source.data - scene.truth) ** 2
    )
    facts = psf.metadata["surelet"]
    assert facts["fwhm"] == pytest.approx([scene.fwhm] * 2, rel=0.1)
    for shown in (facts["fwhm"][0], facts["fwhm"][0] * scene.pixel_size, facts["noise"]["sigma"]):
        assert f"{shown:.3g}" in widget.report.status.text()
    assert not widget.report.alert.isVisible()
    assert widget.image.value == source


def test_an_estimated_psf_layer_serves_another_run(viewer, dock, run, scene):
    viewer.open_sample("napari-surelet", "filaments")
    run(dock("Estimate PSF"))
    assert names(viewer) == ["filaments", "filaments PSF"]
    widget = dock()
    widget.psf.native.setCurrentText("Layer: filaments PSF")
    run(widget)
    restored = viewer.layers["filaments restored"]
    assert restored.metadata["surelet"]["channels"][0]["psf"] == {"family": "measured"}
    assert np.std(restored.data - scene.truth) < np.std(scene.observed - scene.truth)


def test_a_new_family_appears_in_both_widgets(dock, monkeypatch):
    monkeypatch.setitem(FAMILIES, "novel", FAMILIES["gaussian"])
    for name in ("Deconvolve", "Estimate PSF"):
        assert {"auto", "gaussian", "jinc", "anisotropic", "novel"} <= set(dock(name).psf.choices)


def test_a_stack_asks_for_its_axes_and_keeps_the_answer(viewer, dock, run, crop):
    viewer.add_image(np.array([crop, crop]), name="stack")
    widget = dock()
    run(widget)
    assert "ZYX, TYX or CYX" in widget.report.alert.text()
    widget.axes.value = "tyx"
    run(widget)
    assert viewer.layers["stack restored"].metadata["surelet"]["axes"] == "TYX"
    assert widget.axes.value == "tyx"


def test_the_axes_follow_the_chosen_layer(viewer, dock, crop):
    widget = dock()
    viewer.add_image(crop)
    assert widget.axes.value == "YX"
    widget.image.value = viewer.add_image(np.zeros((9, 9, 3), np.uint8), rgb=True)
    assert widget.axes.value == "YXS"


def test_choices_survive_renaming_and_other_layers_going(viewer, dock, crop):
    other, image, psf = (viewer.add_image(crop.copy(), name=name) for name in "abc")
    widget = dock()
    widget.image.value, widget.psf.value, widget.axes.value = image, psf, "TX"
    image.name, psf.name = "cells", "bead"
    viewer.layers.remove(other)
    assert (widget.image.value, widget.psf.value, widget.axes.value) == (image, psf, "TX")
    viewer.layers.remove(psf)
    assert widget.psf.value == "auto"


def test_a_click_without_an_image_says_what_to_do(dock, run):
    widget = dock()
    run(widget)
    assert "Open an image" in widget.report.alert.text()


def test_markup_in_a_layers_name_stays_text(viewer, dock, run):
    name = "<h1>cells</h1> &amp; more"
    viewer.add_image(np.zeros((2, 32, 32)), name=name)
    widget = dock()
    run(widget)
    assert name in widget.report.alert.text()
    for label in (widget.report.alert, widget.report.status):
        assert label.textFormat() == Qt.TextFormat.PlainText


def test_the_widget_works_after_the_core_refuses_its_input(viewer, dock, run, crop):
    viewer.add_image(crop, name="a")
    widget = dock()
    widget.axes.value = "ZYX"
    run(widget)
    assert "ZYX" in widget.report.alert.text()
    assert names(viewer) == ["a"]
    widget.axes.value = "YX"
    run(widget)
    assert names(viewer) == ["a", "a restored", "a PSF"]


def test_an_unexpected_error_is_a_plain_message(viewer, dock, run, crop, monkeypatch):
    def broken(*_, **__):
        raise RuntimeError("the disk is gone")

    monkeypatch.setattr(sl, "deconvolve", broken)
    viewer.add_image(crop)
    widget = dock()
    run(widget)
    assert widget.report.alert.text() == "Failed with RuntimeError: the disk is gone"
    assert widget.run_button.visible


def test_an_unreliable_estimate_shows_its_reasons(viewer, dock, run):
    viewer.add_image(np.random.default_rng(0).normal(size=(96, 96)))
    widget = dock()
    run(widget)
    notes = viewer.layers[-1].metadata["surelet"]["notes"]
    assert "caution" in widget.report.alert.text()
    assert notes[0].lower() in widget.report.alert.text().lower()


def test_a_lazy_layer_is_never_read_on_the_gui_thread(viewer, dock, run, crop):
    readers = []

    def read(block):
        readers.append(threading.current_thread())
        return block

    data = da.from_array(crop).map_blocks(read, meta=crop[:0, :0])
    viewer.add_image(data, contrast_limits=(0, 1000), visible=False, cache=False)
    widget = dock()
    readers.clear()
    run(widget)
    assert isinstance(viewer.layers[1].data, np.ndarray)
    assert readers
    assert threading.main_thread() not in readers


def test_cancel_adds_nothing_and_the_next_run_works(viewer, dock, click, finish, held, crop, qtbot):
    viewer.add_image(crop, name="a")
    widget = dock()
    click(widget.run_button)
    qtbot.waitUntil(lambda: widget.report.status.text() == "Waiting…")
    bar = widget.progress_bar.native
    assert (bar.isVisible(), bar.value(), bar.maximum()) == (True, 1, 4)
    click(widget.cancel_button)
    finish(widget)
    assert (names(viewer), widget.report.status.text()) == (["a"], "Cancelled.")
    held.set()
    click(widget.run_button)
    finish(widget)
    assert names(viewer) == ["a", "a restored", "a PSF"]


def test_deleting_the_source_midway_still_gives_the_result(viewer, dock, click, finish, held, crop):
    viewer.add_image(crop, name="a", scale=(2, 2))
    widget = dock()
    click(widget.run_button)
    viewer.layers.clear()
    held.set()
    finish(widget)
    assert names(viewer) == ["a restored", "a PSF"]
    assert list(viewer.layers[0].scale) == [2, 2]


def test_closing_the_panel_stops_the_work(viewer, dock, click, held, crop, qtbot, qapp):
    viewer.add_image(crop, name="a")
    widget = dock()
    click(widget.run_button)
    qtbot.waitUntil(lambda: widget.report.status.text() == "Waiting…")
    viewer.window.remove_dock_widget(widget.native)
    qapp.sendPostedEvents(None, QEvent.Type.DeferredDelete)
    qtbot.waitUntil(lambda: QThreadPool.globalInstance().activeThreadCount() == 0)
    qapp.processEvents()
    assert names(viewer) == ["a"]


def test_closing_napari_midway_ends_the_process_cleanly(qapp):
    script = """
import time, napari, numpy, napari_surelet as sl
from qtpy.QtCore import QTimer

def endless(*_, progress, **__):
    while True:
        progress("waiting", 0, 1)
        time.sleep(0.01)

sl.deconvolve = endless
viewer = napari.Viewer()
viewer.add_image(numpy.eye(64))
widget = viewer.window.add_plugin_dock_widget("napari-surelet", "Deconvolve")[1]
widget.run()
QTimer.singleShot(200, viewer.close)
napari.run()
"""
    # An empty setting keeps this napari away from the user's preferences.
    environment = {**os.environ, "NAPARI_CONFIG": ""}
    command = [sys.executable, "-c", script]
    ended = subprocess.run(command, env=environment, capture_output=True, text=True, timeout=120)
    assert ended.returncode == 0, ended.stderr
    assert "Traceback" not in ended.stderr


def test_the_demo_restores_a_sample_in_the_window(viewer, qtbot, monkeypatch):
    monkeypatch.setattr("napari.Viewer", lambda: viewer)
    monkeypatch.setattr("napari.run", lambda: None)
    run_demo()
    qtbot.waitUntil(lambda: "filaments restored" in names(viewer), timeout=PATIENCE_MS)
