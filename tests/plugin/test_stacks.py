"""The first click on a stack."""

import numpy as np
import pytest
import tifffile

import napari_surelet as sl
from napari_surelet import samples
from napari_surelet.plugin import deconvolve_layer
from napari_surelet.plugin.layers.supplied_psf import LayerPSF
from napari_surelet.plugin.snapshot import LayerSnapshot
from napari_surelet.plugin.widgets.comparison import FlipButton

PSF = sl.Widefield(1.4, 0.52, immersion_index=1.518)


@pytest.fixture(scope="module")
def stack():
    return samples.widefield_stack().observed[8:24, 40:104, 40:104]


@pytest.fixture
def layers(model, stack):
    place = {"scale": (0.2, 0.08, 0.08), "units": ("µm",) * 3, "axis_labels": tuple("zyx")}
    source = model.add_image(stack, contrast_limits=np.percentile(stack, (0.05, 99.95)), **place)
    return source, *deconvolve_layer(model, source, PSF)


def clipped(layer):
    return np.mean(layer.data > layer.contrast_limits[1])


def test_a_widefield_result_clips_no_more_than_its_source_at_any_contrast(model, qapp, layers):
    source, restored, _ = layers
    assert restored.data.max() > 3 * source.data.max()
    assert clipped(restored) == pytest.approx(clipped(source), abs=2e-4)
    first, button = source.contrast_limits, FlipButton(model)
    button.compare([(source, restored)])
    button.flip()
    assert source.contrast_limits == pytest.approx(first)
    low, high = restored.contrast_limits
    source.contrast_limits = first[0], np.mean(first)
    button.flip()
    assert restored.contrast_limits == pytest.approx([low, (low + high) / 2])


def test_the_psf_layer_stretches_no_slider_and_keeps_its_whole_kernel(model, layers, tmp_path):
    source, restored, psf = layers
    assert model.dims.nsteps == source.data.shape
    peak = psf.data_to_world(np.unravel_index(psf.data.argmax(), psf.data.shape))
    assert source.world_to_data(peak)[0] == pytest.approx(7)
    kernel = sl.Recipe.from_json(restored.metadata["surelet"]["recipe"]).psf.kernel()
    again = LayerPSF.from_layer(psf, LayerSnapshot.from_layer(source), "ZYX")
    np.testing.assert_allclose(again.data, kernel, atol=1e-8)
    model.layers.selection = [psf]
    model.layers.save(str(tmp_path / "psf.ome.tif"), selected=True, plugin="napari-surelet")
    assert tifffile.imread(tmp_path / "psf.ome.tif").shape == kernel.shape
