"""Time the live preview in a real window, from a gesture to the new pixels in its layer.

Usage: python benchmarks/preview.py [--repeats 9]    (without a display, under xvfb-run -a)
"""

import argparse
import os
import platform
import statistics
import time

import napari
import numpy as np
from qtpy.QtCore import QEventLoop, QTimer
from scipy import ndimage

from napari_surelet import VaryingPSF, samples

SIDE = samples.SIDE
# How often the GUI thread is asked whether it is free.
HEARTBEAT_MS = 5


def timed(preview, gesture):
    """Seconds until the preview is shown, and the longest that the GUI thread was held up."""
    loop, heartbeat, beats = QEventLoop(), QTimer(), [time.perf_counter()]
    heartbeat.timeout.connect(lambda: beats.append(time.perf_counter()))
    heartbeat.start(HEARTBEAT_MS)
    for signal in (preview.shown, preview.failed):
        signal.connect(loop.quit)
    gesture()
    loop.exec()
    beats.append(time.perf_counter())
    if not preview.pairs:
        raise SystemExit("The preview failed.")
    while preview.busy:
        loop.processEvents()
    return beats[-1] - beats[0], max(np.diff(beats))


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--repeats", type=int, default=9)
    repeats = parser.parse_args().repeats
    viewer = napari.Viewer()
    viewer.window.resize(1280, 800)
    _, panel = viewer.window.add_plugin_dock_widget("napari-surelet", "Deconvolve")
    camera, slider = viewer.scene.camera, panel.width_slider.slider
    fits = []
    panel.preview.fitted.connect(fits.append)
    frames = np.array([samples.filaments(seed).observed for seed in range(2)])
    sharpness, stars = panel.sharpness_slider.slider, samples.star_field().truth
    left, right = (ndimage.gaussian_filter(stars, sigma) for sigma in (1.4, 2.2))
    uneven = np.random.default_rng(0).poisson([left + np.linspace(0, 1, SIDE) * (right - left)] * 2)
    mosaic = np.block([[*frames], [*frames[::-1]]])

    def pan(turn):
        camera.zoom = max(viewer.canvas.size) / SIDE
        camera.center = (0, SIDE, SIDE + 20 * (turn % 2 + 1))

    def drag(turn):
        slider.setValue(slider.value() + (-1) ** turn * 5)

    def sharpen(turn):
        sharpness.setValue(sharpness.value() + (-1) ** turn * 5)

    def step(turn):
        viewer.dims.set_point(0, 1 - viewer.dims.point[0])

    print(f"{platform.machine()}, {os.cpu_count()} cores; median of {repeats}\n")
    print("| Gesture | Preview | Seconds | Longest pause of the window |\n|---|---|---|---|")
    for title, pixels, gesture in (
        ("Step in time", frames, step),
        ("Step in time, under a PSF that varies", uneven, step),
        ("Pan", mosaic, pan),
        ("Drag the sharpness", frames[0], sharpen),
        ("Drag the width", frames[0], drag),
    ):
        panel.preview_box.setChecked(False)
        viewer.layers.clear()
        viewer.add_image(pixels, axis_labels=("t", "y", "x")[-pixels.ndim :])
        camera.zoom = 0.8
        timed(panel.preview, panel.preview_box.toggle)
        times = [timed(panel.preview, lambda g=gesture, k=k: g(k)) for k in range(repeats + 1)]
        seconds, pause = (statistics.median(column) for column in zip(*times[1:], strict=True))
        varies = any(isinstance(it.result.psf, VaryingPSF) for it in fits[-1])
        assert varies == (pixels is uneven), "the scene did not get the kind of PSF that it is for"
        shape = " × ".join(map(str, panel.preview.pairs[0][1].data.shape[-2:]))
        print(f"| {title} | {shape} | {seconds:.2f} | {pause:.2f} |")
    viewer.close()


if __name__ == "__main__":
    main()
