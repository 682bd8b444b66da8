"""Run in a clean environment: napari finds the installed plugin, and it restores an image."""

import sys
from pathlib import Path

import numpy as np
from napari.components import ViewerModel
from npe2 import PluginManager

import napari_surelet
from napari_surelet import samples
from napari_surelet.plugin import deconvolve_layer

package = Path(napari_surelet.__file__).resolve().parent
assert package.is_relative_to(Path(sys.prefix).resolve()), f"imported from {package}"
assert (package / "py.typed").exists()

plugins = PluginManager.instance()
plugins.discover()
widgets = plugins.get_manifest("napari-surelet").contributions.widgets
assert [widget.display_name for widget in widgets] == ["Deconvolve", "Estimate PSF"]
assert all(callable(widget.get_callable()) for widget in widgets)

viewer = ViewerModel()
(layer,) = viewer.open_sample("napari-surelet", "filaments")
restored, _ = deconvolve_layer(viewer, layer)
truth = samples.filaments().truth
before, after = (np.sqrt(np.mean((each.data - truth) ** 2)) for each in (layer, restored))
assert after < before, f"the error rose from {before:.1f} to {after:.1f}"
print(f"napari finds the plugin; the rms error falls from {before:.1f} to {after:.1f}")
