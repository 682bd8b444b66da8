import os
import sys
import threading
import time

import pytest
from napari.components import ViewerModel
from napari.utils.triangulation_backend import TriangulationBackend, set_backend
from npe2 import PluginManager
from qtpy.QtCore import QPoint, Qt
from qtpy.QtWidgets import QFileDialog

import napari_surelet as sl
from napari_surelet import samples
from napari_surelet.plugin import warming
from napari_surelet.plugin.versions import remove_layer
from napari_surelet.plugin.widgets.job import THREAD_NAME


@pytest.fixture(autouse=True)
def uncompiled_shapes(monkeypatch):
    """napari would spend many seconds compiling its triangulation for a few shapes."""
    monkeypatch.setenv("NAPARI_TRIANGULATION_BACKEND", "pure_python")
    set_backend(TriangulationBackend.pure_python)


@pytest.fixture(autouse=True)
def already_warm():
    """A panel would else restore its own small images beside those of a test."""
    warming.done.set()


@pytest.fixture(scope="session")
def scene():
    return samples.filaments()


@pytest.fixture
def crop(scene):
    """A part of the scene that is quick to restore."""
    return scene.observed[:128, :160].copy()


@pytest.fixture
def model():
    """A viewer without a window."""
    PluginManager.instance().discover()
    return ViewerModel()


@pytest.fixture(scope="session")
def qapp_args():
    """Stands before every use of Qt, which would abort the whole run without a display."""
    if sys.platform == "linux" and not (os.getenv("DISPLAY") or os.getenv("WAYLAND_DISPLAY")):
        pytest.fail("This test needs a display: use scripts/test or xvfb-run -a.", pytrace=False)
    return ["napari"]


@pytest.fixture
def viewer(make_napari_viewer):
    """A real window, in which the plugin is found as a user's napari finds it."""
    PluginManager.instance().discover()
    return make_napari_viewer(show=True)


class User:
    """Opens panels, clicks their buttons and waits for them."""

    # The first run compiles the kernels.
    PATIENCE_MS = 180_000

    def __init__(self, viewer, qtbot, monkeypatch):
        self.viewer, self.qtbot, self.monkeypatch = viewer, qtbot, monkeypatch

    @property
    def names(self):
        return [layer.name for layer in self.viewer.layers]

    def dock(self, name="Deconvolve"):
        return self.viewer.window.add_plugin_dock_widget("napari-surelet", name)[1]

    def dock_with_known_psf(self):
        """Quicker than a blind run, for tests that are about something else."""
        panel = self.dock()
        panel.psf.choice.value = "gaussian"
        panel.psf.families["gaussian"]["fwhm"].value = "5"
        return panel

    def until(self, condition):
        self.qtbot.waitUntil(lambda: bool(condition()), timeout=self.PATIENCE_MS)

    def click(self, button):
        self.qtbot.waitUntil(button.isVisible)
        self.qtbot.mouseClick(button, Qt.MouseButton.LeftButton, pos=QPoint(8, 8))

    def run(self, panel):
        self.click(panel.run_button)
        self.until(lambda: not panel.running)

    def delete(self, *names):
        for name in names:
            remove_layer(self.viewer, self.viewer.layers[name])

    def choose_file(self, path):
        """Answer the next file dialogs; None backs out."""
        for dialog in ("getSaveFileName", "getOpenFileName"):
            self.monkeypatch.setattr(QFileDialog, dialog, lambda *_: (str(path or ""), ""))


def working_threads():
    return [thread for thread in threading.enumerate() if thread.name == THREAD_NAME]


@pytest.fixture
def user(viewer, qtbot, monkeypatch):
    user = User(viewer, qtbot, monkeypatch)
    user.working_threads = working_threads
    yield user
    for panel in list(viewer.window.dock_widgets.values()):
        if hasattr(panel, "run_button"):
            viewer.window.remove_dock_widget(panel.native)
    user.until(lambda: not working_threads())
    # A pending layout must not repaint the canvas while napari closes the layers.
    qtbot.wait(20)


@pytest.fixture
def held(monkeypatch):
    """Holds `deconvolve` at its start, reporting progress, until the event is set."""
    release, deconvolve = threading.Event(), sl.deconvolve

    def waiting(*args, progress, **options):
        while not release.is_set():
            progress("Waiting", 1, 4)
            time.sleep(0.01)
        return deconvolve(*args, progress=progress, **options)

    monkeypatch.setattr(sl, "deconvolve", waiting)
    yield release
    release.set()
