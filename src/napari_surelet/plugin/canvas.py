"""Removing a layer without provoking a crash in napari 0.9 with Qt 6.

napari frees a removed layer's textures and programs in whichever OpenGL context is current. After a
repaint that is Qt's own, and a later draw of the canvas can then crash.
"""

from contextlib import nullcontext, suppress
from typing import Any

from napari.layers import Layer


def remove_layer(viewer: Any, layer: Layer) -> None:
    """In a batch, since napari frees at the end of one, and the removal itself may repaint."""
    with getattr(viewer.layers, "batched_update", nullcontext)():
        viewer.layers.remove(layer)
        # napari has no public way to its canvas, and a viewer may have none.
        with suppress(AttributeError, RuntimeError):
            viewer.window._qt_viewer.canvas.native.makeCurrent()
