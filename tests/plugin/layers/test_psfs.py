"""The layers of a varying PSF and of an uncertainty."""

import numpy as np
import pytest
from skimage.feature import peak_local_max

import napari_surelet as sl
import uneven
from napari_surelet.plugin import deconvolve_layer, estimate_layer_psf
from napari_surelet.plugin.layers.psfs import MOST_PIXELS, drawn
from napari_surelet.plugin.layers.results import is_scene

IMAGE = uneven.star_field((224, 448), uneven.tilt)[0].astype(np.float32)


def test_each_local_psf_is_drawn_where_it_holds(model):
    source = model.add_image(IMAGE, name="stars", scale=(0.5, 0.5), translate=(10, -30))
    (_,) = estimate_layer_psf(model, source)
    layer = model.layers[-1]
    peaks = peak_local_max(layer.data, 3, 0.9, exclude_border=False)
    assert (layer.name, len(peaks), is_scene(layer)) == ("stars local PSFs", 25, False)
    for y, x in peaks:
        place = source.world_to_data(layer.data_to_world((y, x)))
        width = sl.Measured(layer.data[y - 6 : y + 7, x - 6 : x + 7], background=0).fwhm[1]
        assert width == pytest.approx(uneven.tilt(place), rel=0.05)


def test_the_psf_layer_brings_its_change_to_another_restoration(model):
    source = model.add_image(IMAGE, name="stars")
    (kernel,) = estimate_layer_psf(model, source)
    restored, _ = deconvolve_layer(model, source, kernel)
    np.testing.assert_allclose(
        restored.metadata["surelet"]["channels"][0]["psf"]["varying"]["greatest_fwhm"], 4.5, 0.05
    )


@pytest.mark.parametrize("extent", [(5, 9, 9), (40, 64, 64), (500, 4000, 4000)])
def test_a_stacks_drawing_stays_small_and_within_the_stack(extent):
    corners = [(z, 0, x) for z in (0, extent[0]) for x in (0, extent[2])]
    pixels, zoom, first = drawn(sl.VaryingPSF([sl.Gaussian((4, 3, 3))] * 4, corners), extent)
    assert pixels.max() == 1
    assert pixels.size <= MOST_PIXELS
    assert (zoom >= 1).all()
    assert (first >= 0).all()
    assert (first + zoom * np.subtract(pixels.shape, 1) <= np.subtract(extent, 1)).all()


@pytest.mark.parametrize("stored", [False, True])
def test_the_uncertainty_is_a_layer_over_its_source(model, crop, tmp_path, stored):
    source = model.add_image(crop, name="cells", scale=(2, 2))
    store = tmp_path / "a.ome.zarr" if stored else None
    *_, layer = deconvolve_layer(model, source, sl.Gaussian(5), uncertainty=True, store=store)
    expected = sl.deconvolve(crop, sl.Gaussian(5), uncertainty=True).uncertainty
    np.testing.assert_allclose(layer.data[0] if layer.multiscale else layer.data, expected, 1e-3)
    assert (layer.name, tuple(layer.scale), is_scene(layer)) == ("cells uncertainty", (2, 2), False)


def test_the_panel_gives_the_gain_and_the_preview_follows_the_varying_psf(user):
    user.viewer.add_image(IMAGE, name="stars")
    panel = user.dock()
    user.run(panel)
    assert "px (Y, X) at the centre" in panel.report.status.text()
    assert "Measured resolution: 3." in panel.report.status.text()
    user.click(panel.preview_box)
    user.until(lambda: panel.preview.pairs and not panel.preview.busy)
    restored, preview = (user.viewer.layers[f"stars {it}"] for it in ("restored", "preview"))
    corner = np.rint(preview.translate).astype(int)
    same = restored.data[tuple(map(slice, corner, corner + preview.data.shape))]
    np.testing.assert_allclose(preview.data, same, atol=0.005 * same.max())
