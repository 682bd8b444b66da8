"""Haze, time and alignment in the panel."""

import numpy as np
import pytest
from qtpy.QtWidgets import QApplication

from napari_surelet import samples
from napari_surelet.plugin.versions import camera_of
from napari_surelet.plugin.widgets import DeconvolveWidget


@pytest.mark.parametrize(
    ("labels", "shape", "unit", "in_view", "folded"),
    [
        ("yx", (32, 32), "um", {"remove_haze"}, set()),
        ("yx", (32, 32), "arcsec", set(), {"remove_haze"}),
        ("zyx", (5, 32, 32), "um", {"remove_haze"}, set()),
        ("zyx", (30, 32, 32), "um", set(), {"remove_haze"}),
        ("tcyx", (3, 2, 32, 32), "um", {"remove_haze", "across_time", "align_channels"}, set()),
    ],
)
def test_each_is_in_view_for_an_image_that_it_suits(
    model, qapp, labels, shape, unit, in_view, folded
):
    model.add_image(
        np.zeros(shape), axis_labels=tuple(labels), units=(unit,) * len(shape), rgb=False
    )
    panel = DeconvolveWidget(model)
    assert {name for name, box in panel.offers.boxes.items() if not box.isHidden()} == in_view
    assert {it for it in panel.offers.boxes if not panel.settings[it].native.isHidden()} == folded


def test_a_tick_does_not_follow_to_an_image_that_it_cannot_serve(model, qapp):
    model.add_image(np.zeros((3, 32, 32)), axis_labels=tuple("tyx"))
    panel = DeconvolveWidget(model)
    panel.offers.boxes["across_time"].setChecked(True)
    assert panel.calls()[0].options["across_time"]
    model.add_image(np.zeros((32, 32)))
    assert "across_time" not in panel.calls()[0].options


def test_the_preview_and_the_result_lose_their_haze_to_a_hidden_layer(user):
    user.viewer.add_image(samples.hazy_plane().observed[128:288, 128:288], name="plane")
    panel = user.dock()
    user.click(panel.offers.boxes["remove_haze"])
    camera_of(user.viewer).zoom /= 2
    user.click(panel.preview_box)
    user.until(lambda: "plane preview" in user.names and not panel.preview.busy)
    preview = user.viewer.layers["plane preview"].data
    user.run(panel)
    plane, sharp, haze = (user.viewer.layers[f"plane{it}"] for it in ("", " restored", " haze"))
    assert not haze.visible
    assert np.mean(sharp.data + haze.data) == pytest.approx(plane.data.mean(), rel=0.002)
    assert np.std(preview - sharp.data) < 0.01 * sharp.data.std()
    assert sharp.contrast_limits[0] < 0.5 * plane.contrast_limits[0]


def test_layers_are_aligned_as_channels_and_their_recipe_serves_others(user, tmp_path):
    first, second = user.viewer.open_sample("napari-surelet", "two_colour_beads")
    first.data, second.data = (it.data[176:336, 176:336] for it in (first, second))
    panel = user.dock()

    def shift():
        facts = [it.metadata.get("surelet", {}) for it in user.viewer.layers]
        return [it for it in facts if it.get("source") == second.name][-1]["channels"][0]["shift"]

    user.click(panel.offers.boxes["align_channels"])
    user.run(panel)
    np.testing.assert_allclose(measured := shift(), (1.8, -1.1), atol=0.05)
    user.click(panel.copy_button)
    assert "align_channels=viewer.layers['beads green']" in QApplication.clipboard().text()
    user.choose_file(tmp_path / "beads.json")
    user.click(panel.save_button)
    assert [it.name for it in tmp_path.iterdir()] == ["beads.json"]

    second.data = second.data[::-1]
    user.click(panel.offers.beads_button)
    user.run(panel)
    assert shift() == measured
    panel.load_button.click()
    assert [len(call.psf.channels) for call in panel.calls()] == [1, 1]
    user.run(panel)
    assert shift() == measured
