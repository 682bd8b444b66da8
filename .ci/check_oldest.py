"""Run on a screen, with the lowest declared versions: the panel and the command work."""

import subprocess
import sys
import time
from collections.abc import Callable
from pathlib import Path

import napari
import numpy as np
from qtpy.QtWidgets import QApplication

from napari_surelet import io, samples


def wait_for(condition: Callable[[], object]) -> None:
    deadline = time.monotonic() + 300
    while not condition():
        assert not faults, faults
        assert time.monotonic() < deadline, "it took too long"
        QApplication.processEvents()
        time.sleep(0.01)


assert napari.__version__.startswith("0.6."), napari.__version__
frame = samples.filaments().observed[:160, :192]
io.write("a.fits", io.Image(frame, "YX", spacing={"Y": 0.065, "X": 0.065}))
names = ["a.fits", "b.ome.tif", "c.ome.zarr", "d.tif"]
for number, psf in enumerate(["auto", "widefield", "gaussian:fwhm=2"]):
    flags = [names[number], "-o", names[number + 1], "--psf", psf, "--report", "--quiet"]
    subprocess.run([Path(sys.executable).with_name("surelet"), "restore", *flags], check=True)
assert np.isclose(io.read("d.tif").data.mean(), frame.mean(), rtol=0.01)

viewer, faults = napari.Viewer(), []
sys.excepthook = lambda _, error, __: faults.append(error)
(layer,) = viewer.open("a.fits", plugin="napari-surelet")
panel = viewer.window.add_plugin_dock_widget("napari-surelet", "Deconvolve")[1]
layer.name = "cells"
panel.preview_box.setChecked(True)
wait_for(lambda: len(viewer.layers) > 1)
panel.preview_box.setChecked(False)
panel.run_button.click()
wait_for(lambda: "cells restored" in viewer.layers and not panel.running)
viewer.layers["cells restored"].save("e.tif", plugin="napari-surelet")
assert io.read("e.tif").record.reliable
assert not faults, faults
sys.excepthook = sys.__excepthook__
viewer.close()
print(f"The panel and the command work with napari {napari.__version__}, numpy {np.__version__}")
