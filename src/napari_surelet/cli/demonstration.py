"""``surelet demo``: a sample restored blind, in a window or in a picture."""

import os
import subprocess
import sys
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import typer
from matplotlib.figure import Figure

import napari_surelet as sl
from napari_surelet import samples
from napari_surelet.cli.terminal import say
from napari_surelet.metadata.units import sizes_text

DEFAULT_PICTURE = Path("surelet-demo.png")
# Qt aborts the process when it cannot open a window, so another process has to try first.
WINDOW_PROBE = """
from qtpy.QtGui import QGuiApplication, QOpenGLContext
app = QGuiApplication([])
raise SystemExit(not QOpenGLContext().create())
"""


def demonstrate(picture: Path | None) -> None:
    """Open napari, unless a picture is asked for or no window can be had."""
    if picture is None:
        obstacle = _obstacle_to_a_window()
        if obstacle is None:
            from napari_surelet.plugin.sample_data import run_demo

            run_demo()
            return
        say(f"{obstacle}, so the result goes to a picture.")
        picture = DEFAULT_PICTURE
    figure = _before_and_after(samples.filaments())
    try:
        figure.savefig(picture, format="png")
    except OSError as error:
        say(f"Cannot write {picture}: {error.strerror}. Choose another --output.", error=True)
        raise typer.Exit(1) from error
    say(f"Wrote {picture}")


def _obstacle_to_a_window() -> str | None:
    if sys.platform == "linux" and not (os.getenv("DISPLAY") or os.getenv("WAYLAND_DISPLAY")):
        return "There is no display"
    if find_spec("napari") is None:
        return 'napari is not installed (pip install ".[all]" in the clone adds it)'
    if subprocess.run([sys.executable, "-c", WINDOW_PROBE], capture_output=True).returncode:
        return "Qt cannot open an OpenGL window here"
    return None


def _before_and_after(scene: samples.Scene) -> Figure:
    say("Restoring a simulated image. The first run compiles the kernels.")
    result = sl.deconvolve(scene.observed)
    widths = sizes_text(result.psf.fwhm)
    say(f"Estimated FWHM {widths} px; the simulation used {scene.fwhm:.2f} px.")
    restored = np.asarray(result.image)
    low, high = np.percentile(restored, [0.5, 99.8])
    panels = {"Before": scene.observed, f"After: estimated FWHM {widths} px": restored}
    figure = Figure(figsize=(12, 6.3), layout="constrained")
    for column, (title, image) in enumerate(panels.items(), start=1):
        axes = figure.add_subplot(1, 2, column, title=title)
        axes.imshow(image, cmap="gray", vmin=low, vmax=high)
        axes.set_axis_off()
    return figure
