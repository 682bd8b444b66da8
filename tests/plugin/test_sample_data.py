import pooch
import pytest
from npe2 import PluginManifest

MANIFEST = PluginManifest.from_distribution("napari-surelet")


@pytest.mark.parametrize("key", [sample.key for sample in MANIFEST.contributions.sample_data])
def test_each_sample_opens_without_a_download(model, key, monkeypatch):
    monkeypatch.setattr(pooch.Pooch, "fetch", lambda *_, **__: pytest.fail("fetched a file"))
    layers = model.open_sample("napari-surelet", key)
    assert len(layers) == 1 + (key == "two_colour_beads")
    for layer in layers:
        assert layer.ndim == 2 + (key in ("widefield_stack", "time_lapse", "night"))
        assert layer.data.std() > 0
