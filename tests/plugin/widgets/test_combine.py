import threading

import numpy as np
import pytest

import napari_surelet as sl
import nights
from napari_surelet import io
from napari_surelet.plugin import combining


def test_one_click_takes_a_folder_to_a_restored_layer_with_its_wcs(user, tmp_path):
    nights.save(tmp_path / "night", nights.DITHERED[:3])
    panel = user.dock("Combine")
    user.run(panel)
    assert "Open some frames" in panel.report.alert.text()
    panel.use_folder(tmp_path / "night")
    user.run(panel)
    assert user.names == ["night combined", "night combined restored", "night combined PSF"]
    before, after = user.viewer.layers[:2]
    assert (after.gamma, after.contrast_limits) == (before.gamma, before.contrast_limits)
    low, high = before.contrast_limits
    assert ((np.median(before.data) - low) / (high - low)) ** before.gamma == pytest.approx(
        0.2, abs=0.06
    )
    after.save(str(tmp_path / "deep.fits"), plugin="napari-surelet")
    saved = io.read(tmp_path / "deep.fits")
    assert (saved.header["NCOMBINE"], saved.header["CRVAL1"], len(saved.frames)) == (3, 150, 3)
    user.choose_file(tmp_path / "frames.csv")
    user.click(panel.save_button)
    assert "frame3.fits" in (tmp_path / "frames.csv").read_text("utf-8")


def test_a_series_and_several_layers_give_what_a_script_gives(user, monkeypatch):
    frames, viewer = nights.frames(nights.DITHERED[:2]), user.viewer
    viewer.add_image(frames, name="series", scale=(1, 0.5, 0.5))
    panel = user.dock("Combine")
    panel.restore.value = False
    user.run(panel)
    layers = [viewer.add_image(it, name=name) for it, name in zip(frames, "ab", strict=True)]
    viewer.layers.selection = layers
    user.run(panel)
    for name in ("series combined", "a combined"):
        np.testing.assert_array_equal(viewer.layers[name].data, sl.combine(frames).image)
    assert tuple(viewer.layers["series combined"].scale) == (0.5, 0.5)

    def endless(*_, progress, **__):
        while not threading.Event().wait(0.01):
            progress("Waiting", 1, 4)

    monkeypatch.setattr(combining, "combine", endless)
    before = user.names
    user.click(panel.run_button)
    user.click(panel.cancel_button)
    user.until(lambda: not user.working_threads())
    assert (user.names, panel.report.confirmation.text()) == (before, "Cancelled.")
