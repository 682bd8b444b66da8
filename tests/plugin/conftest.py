import os
import sys

import pytest
from napari.components import ViewerModel
from npe2 import PluginManager

from napari_surelet import samples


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
