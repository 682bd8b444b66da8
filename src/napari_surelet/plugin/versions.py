"""What differs between the releases of napari that the plugin works with, and one crash."""

import re
from contextlib import nullcontext, suppress
from typing import Any

import napari
from napari.layers import Layer

OLDEST = (0, 6)


def check_napari() -> None:
    """pip installs a plugin into any napari, and an old one would fail halfway through a run."""
    found = tuple(map(int, re.findall(r"\d+", napari.__version__)[:2]))
    if found and found < OLDEST:
        raise ImportError(
            f"napari-surelet needs napari {OLDEST[0]}.{OLDEST[1]} or later, and this is "
            f"{napari.__version__}; update it with: pip install --upgrade napari"
        )


def camera_of(viewer: Any) -> Any:
    """The viewer's camera, which moved to its scene in 0.9."""
    return getattr(viewer, "scene", viewer).camera


def canvas_size(viewer: Any) -> tuple[int, int]:
    """The canvas's height and width, which were private before 0.9."""
    height, width = viewer.canvas.size if hasattr(viewer, "canvas") else viewer._canvas_size
    return height, width


def resize_events(viewer: Any) -> list[Any]:
    """Before 0.9 a resize has no event, and a preview catches up when the view next moves."""
    return [viewer.canvas.events.size] if hasattr(viewer, "canvas") else []


def remove_layer(viewer: Any, layer: Layer) -> None:
    """Remove a layer without provoking a crash in napari 0.9 with Qt 6.

    napari frees a removed layer's textures in whichever OpenGL context is current. After a repaint
    that is Qt's own, and a later draw can then crash. A batch puts off the freeing to its end, so
    that the canvas can be made current after the removal, which may itself repaint.
    """
    with getattr(viewer.layers, "batched_update", nullcontext)():
        viewer.layers.remove(layer)
        # napari has no public way to its canvas, and a viewer may have none.
        with suppress(AttributeError, RuntimeError):
            viewer.window._qt_viewer.canvas.native.makeCurrent()
