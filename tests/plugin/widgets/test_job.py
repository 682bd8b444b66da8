"""Long jobs: progress, cancelling, closing, and results too large for memory."""

import os
import subprocess
import sys
import threading

import numba
import numpy as np
import psutil
import pytest
import zarr
from qtpy.QtCore import QEvent

import napari_surelet as sl
from napari_surelet import io
from napari_surelet.plugin import warming
from napari_surelet.plugin.widgets import status


def test_cancel_adds_nothing_and_the_next_run_works(viewer, user, held, crop):
    viewer.add_image(crop, name="a")
    panel = user.dock_with_known_psf()
    user.click(panel.run_button)
    user.until(lambda: panel.progress.label.text().startswith("Waiting…"))
    bar = panel.progress.bar
    assert (bar.isVisible(), bar.value(), bar.maximum()) == (True, 1, 4)
    user.click(panel.cancel_button)
    assert (panel.running, panel.report.status.text()) == (False, "Cancelled.")
    user.until(lambda: not user.working_threads())
    held.set()
    user.run(panel)
    assert user.names == ["a", "a restored", "a PSF"]


def test_the_time_left_and_a_compilation_are_shown(viewer, user, crop, monkeypatch):
    clock, steps = [0.0], [threading.Event() for _ in range(3)]

    def slow(*_, progress, **__):
        progress("Restoring", 0, 10)
        steps[0].wait()
        progress("Restoring", 2, 10)
        steps[1].wait()
        numba.njit(lambda: 1)()
        steps[2].wait()

    monkeypatch.setattr(status, "monotonic", lambda: clock[0])
    monkeypatch.setattr(sl, "deconvolve", slow)
    viewer.add_image(crop)
    panel = user.dock()
    text = panel.progress.label.text
    user.click(panel.run_button)
    try:
        user.until(lambda: text() == "Restoring…")
        clock[0] = 60
        steps[0].set()
        user.until(lambda: text() == "Restoring… about 4 min left")
        steps[1].set()
        user.until(lambda: "Compiling kernels" in text())
    finally:
        panel.cancel()
        for step in steps:
            step.set()


def test_an_opened_panel_compiles_at_once_and_shows_that(viewer, user, monkeypatch):
    finish, warm_up = threading.Event(), warming.warm_up

    def with_a_new_kernel(progress):
        finish.wait(0.2)
        numba.njit(lambda: 1)()
        finish.wait()
        warm_up(progress)

    monkeypatch.setattr(warming, "warm_up", with_a_new_kernel)
    warming.done.clear()
    panel = user.dock()
    try:
        user.until(lambda: panel.progress.isVisible())
        assert panel.progress.label.text().startswith("Compiling kernels")
        assert not panel.running
    finally:
        finish.set()
    user.until(lambda: warming.done.is_set() and not panel.progress.isVisible())


def test_deleting_the_source_midway_still_gives_the_result(viewer, user, held, crop):
    viewer.add_image(crop, name="a", scale=(2, 2))
    panel = user.dock_with_known_psf()
    user.click(panel.run_button)
    user.delete(*user.names)
    held.set()
    user.until(lambda: not panel.running)
    assert user.names == ["a restored", "a PSF"]
    assert list(viewer.layers[0].scale) == [2, 2]


def test_closing_the_panel_stops_the_work(viewer, user, held, crop, qapp):
    viewer.add_image(crop, name="a")
    panel = user.dock()
    user.click(panel.run_button)
    user.until(lambda: panel.progress.label.text().startswith("Waiting…"))
    viewer.window.remove_dock_widget(panel.native)
    qapp.sendPostedEvents(None, QEvent.Type.DeferredDelete)
    user.until(lambda: not user.working_threads())
    qapp.processEvents()
    assert user.names == ["a"]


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


def test_a_result_too_large_for_memory_is_announced_and_streamed(
    viewer, user, scene, tmp_path, monkeypatch
):
    scarce = psutil.virtual_memory()._replace(available=2**19)
    monkeypatch.setattr("psutil.virtual_memory", lambda: scarce)
    pixels = scene.observed[:300, :400]
    stored = zarr.create_array(tmp_path / "in.zarr", data=pixels, chunks=(100, 100))
    source = viewer.add_image(stored, name="a", scale=(0.1, 0.1), units=("µm", "µm"))
    panel = user.dock_with_known_psf()
    user.until(panel.disk_notice.isVisible)
    assert "0.458 MiB, too much for memory" in panel.disk_notice.text()
    assert panel.run_button.text() == "Deconvolve to disk…"
    user.choose_file(None)
    user.run(panel)
    assert user.names == ["a"]
    user.choose_file(tmp_path / "out")
    user.run(panel)
    restored = viewer.layers["a restored"]
    assert [level.shape for level in restored.data] == [(300, 400), (150, 200)]
    assert list(restored.scale) == list(source.scale)
    expected = sl.deconvolve(pixels, sl.Gaussian(5)).image
    np.testing.assert_allclose(restored.data[0], expected, atol=0.01)
    assert io.read(tmp_path / "out.ome.zarr").spacing == pytest.approx({"Y": 0.1, "X": 0.1})
