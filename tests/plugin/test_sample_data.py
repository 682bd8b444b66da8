import pooch
import pytest
from npe2 import PluginManifest

MANIFEST = PluginManifest.from_distribution("napari-surelet")


@pytest.mark.parametrize("key", [sample.key for sample in MANIFEST.contributions.sample_data])
def test_each_sample_opens_without_a_download(model, key, monkeypatch):
    monkeypatch.setattr(pooch.Pooch, "fetch", lambda *_, **__: pytest.fail("fetched a file"))
    (layer,) = model.open_sample("napari-surelet", key)
    assert layer.ndim == 2 + (key == "widefield_stack")
    assert layer.data.std() > 0
