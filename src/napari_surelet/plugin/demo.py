"""The window that ``surelet demo`` opens."""

import napari

PLUGIN = "napari-surelet"


def run_demo() -> None:
    """Open a sample, press Deconvolve, and return when the window is closed."""
    viewer = napari.Viewer()
    viewer.open_sample(PLUGIN, "filaments")
    _, widget = viewer.window.add_plugin_dock_widget(PLUGIN, "Deconvolve")
    widget.run()
    napari.run()
