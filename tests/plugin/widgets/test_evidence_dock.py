"""The evidence dock in a real window."""

import numpy as np
import pytest
from matplotlib.colors import to_rgb
from napari.utils.theme import get_theme

from napari_surelet import evidence
from napari_surelet.plugin.widgets import evidence_dock


def opened(user, panel):
    user.click(panel.evidence_button)
    user.until(lambda: not panel.evidence.busy)
    return panel.evidence


def test_every_plot_is_drawn_in_the_theme_for_the_chosen_channel(viewer, user, crop):
    viewer.add_image(np.array([crop, 3 * crop]), axis_labels=("c", "y", "x"))
    panel = user.dock("Estimate PSF")
    panel.psf.choice.value = "gaussian"
    user.run(panel)
    dock = opened(user, panel)
    assert not dock.residual_button.isVisible()
    for tab, title in enumerate(evidence.PLOTS):
        dock.tabs.setCurrentIndex(tab)
        # Without a varying PSF there is no map, and the figure says so.
        assert dock.figure.texts if title == "Field" else dock.figure.axes
    dock.tabs.setCurrentIndex(list(evidence.PLOTS).index("Noise"))
    for theme in ("light", "dark"):
        viewer.theme = theme
        corner = np.asarray(dock.canvas.buffer_rgba())[0, 0, :3] / 255
        assert corner == pytest.approx(to_rgb(get_theme(theme).background.as_hex()), abs=0.01)
        label = dock.figure.axes[0].xaxis.label
        assert to_rgb(label.get_color()) == to_rgb(get_theme(theme).text.as_hex())
    levels = dock.figure.axes[0].dataLim.x1
    dock.channel.setCurrentIndex(1)
    dock.channel.activated.emit(1)
    user.until(lambda: not dock.busy)
    assert dock.figure.axes[0].dataLim.x1 == pytest.approx(3 * levels, rel=0.05)
    viewer.window.remove_dock_widget(dock)
    assert opened(user, panel).isVisible()
    viewer.window.remove_dock_widget(panel.native)
    assert not viewer.window.dock_widgets


def test_the_residual_is_noise_and_the_report_is_saved(viewer, user, crop, tmp_path, monkeypatch):
    viewer.add_image(crop, name="a", scale=(2, 2))
    panel = user.dock_with_known_psf()
    user.run(panel)
    dock = opened(user, panel)
    user.click(dock.residual_button)
    user.until(lambda: not dock.busy)
    whole = viewer.layers["a residual"]
    assert np.nanstd(whole.data) == pytest.approx(1, abs=0.15)
    assert whole.metadata["surelet"]["verdict"] == dock.report.status.text()

    monkeypatch.setattr(evidence_dock, "WHOLE_RESIDUAL", 0)
    monkeypatch.setattr(evidence_dock, "RESIDUAL_SIDE", 32)
    user.click(dock.residual_button)
    user.until(lambda: not dock.busy)
    assert list(viewer.layers[-1].translate) == [2 * 48, 2 * 64]
    np.testing.assert_allclose(viewer.layers[-1].data, whole.data[48:80, 64:96], atol=1e-3)

    user.choose_file(tmp_path / "a.html")
    user.click(dock.save_button)
    user.until(lambda: not dock.busy)
    assert "blur-sure" in (tmp_path / "a.html").read_text("utf-8").lower()
