import json
import re
from pathlib import Path

import dask.array as da
import numpy as np
import pytest

import napari_surelet as sl
from napari_surelet.plugin import deconvolve_layer, estimate_layer_psf

PSF = sl.Gaussian(fwhm=5)
# A known PSF and noise keep these tests to the layers.
KNOWN = {"psf": PSF, "noise": sl.Noise(20)}
small_estimate = pytest.mark.filterwarnings("ignore::napari_surelet.errors.ReliabilityWarning")


def test_new_layers_line_up_with_a_transformed_source(model, crop):
    source = model.add_image(
        crop,
        scale=(0.1, 0.2),
        translate=(5, -7),
        rotate=30,
        shear=[0.2],
        affine=[[1, 0.1, 3], [0, 2, 4], [0, 0, 1]],
        units=("µm", "µm"),
        axis_labels=("y", "x"),
        colormap="magma",
        contrast_limits=(100, 900),
        gamma=0.7,
    )
    restored, psf = deconvolve_layer(model, source, **KNOWN)
    for layer in (restored, psf):
        for point in ((0, 0), (10, 0), (0, 10)):
            np.testing.assert_allclose(layer.data_to_world(point), source.data_to_world(point))
        assert (layer.units, layer.axis_labels) == (source.units, source.axis_labels)
        assert layer.colormap.name == "magma"
    assert (list(restored.contrast_limits), restored.gamma) == ([100, 900], 0.7)
    assert restored.contrast_limits_range[1] >= restored.data.max()


def test_the_layer_holds_what_the_core_returns_and_the_source_is_untouched(model, crop):
    source = model.add_image(crop.copy(), metadata={"objective": "100x"})
    restored, psf = deconvolve_layer(model, source, **KNOWN)
    np.testing.assert_array_equal(restored.data, sl.deconvolve(crop, **KNOWN).image)
    np.testing.assert_array_equal(source.data, crop)
    assert source.metadata == {"objective": "100x"}
    assert restored.metadata["objective"] == "100x"
    assert psf.data.sum() == pytest.approx(1, abs=1e-5)


def test_metadata_is_json_and_its_recipe_reproduces_the_layer(model, crop):
    restored, psf = deconvolve_layer(model, model.add_image(crop), **KNOWN)
    facts = json.loads(json.dumps(restored.metadata["surelet"]))
    (channel,) = facts["channels"]
    assert channel == psf.metadata["surelet"]
    assert channel["fwhm"] == pytest.approx([5, 5])
    assert channel["noise"] == {"sigma": 20, "gain": 0, "offset": 0}
    again = sl.Recipe.from_json(facts["recipe"]).apply(crop)
    np.testing.assert_allclose(getattr(again, "image", again), restored.data, atol=0.01)


def test_a_lazy_pyramid_is_restored_at_full_resolution_into_memory(model, crop):
    levels = [da.from_array(crop, chunks=50), da.from_array(crop[::2, ::2])]
    restored, _ = deconvolve_layer(model, model.add_image(levels, multiscale=True), **KNOWN)
    assert isinstance(restored.data, np.ndarray)
    np.testing.assert_allclose(restored.data, sl.deconvolve(crop, **KNOWN).image, atol=0.01)


def test_a_layer_too_large_for_memory_is_refused_at_once(model):
    levels = [da.zeros((2**22, 2**22), chunks=2**20, dtype="uint8"), da.zeros((64, 64), dtype="u1")]
    layer = model.add_image(levels, multiscale=True, contrast_limits=(0, 1))
    with pytest.raises(sl.InputError, match=r"takes 65,536\.0 GiB.*store="):
        deconvolve_layer(model, layer)


@pytest.mark.filterwarnings("ignore::napari_surelet.ReliabilityWarning")
def test_rgba_keeps_its_transparency_and_gets_a_psf_for_each_colour(model, crop):
    grey = (255 * crop / crop.max()).astype(np.uint8)
    alpha = np.full_like(grey, 255)
    alpha[:, :40] = 51
    source = model.add_image(np.dstack([grey, grey // 2, grey // 3, alpha]), rgb=True, name="a")
    restored, *psfs = deconvolve_layer(model, source, PSF, noise=sl.Noise(2))
    assert restored.rgb
    np.testing.assert_allclose(restored.data[..., 3], alpha / 255, rtol=1e-6)
    assert [psf.name for psf in psfs] == ["a PSF red", "a PSF green", "a PSF blue"]


def test_each_psf_sits_on_its_channel_at_every_time_point(model, crop):
    data = np.array([[crop, crop[::-1]]] * 3)
    source = model.add_image(data, scale=(10, 1, 0.1, 0.1), translate=(0, 4, 1, 2))
    restored, *psfs = deconvolve_layer(model, source, axes="TCYX", **KNOWN)
    assert restored.data.shape == data.shape
    for channel, psf in enumerate(psfs):
        assert psf.data.shape[:-2] == (1,)
        expected = source.data_to_world((0, channel, 3, 3))[1:]
        np.testing.assert_allclose(psf.data_to_world((0, 3, 3)), expected)


def test_a_channels_psf_layer_serves_for_a_plane(model, crop):
    channels = model.add_image(np.array([crop, crop]))
    first, _, psf = deconvolve_layer(model, channels, axes="CYX", **KNOWN)
    second, _ = deconvolve_layer(model, model.add_image(crop), psf, noise=KNOWN["noise"])
    assert np.std(second.data - first.data[1]) < 0.1 * KNOWN["noise"].sigma


@pytest.mark.parametrize(("size", "unit", "fwhm"), [(0.05, "µm", 10), (100, "nm", 5)])
def test_a_psf_layer_is_resampled_to_the_images_pixels(model, crop, size, unit, fwhm):
    source = model.add_image(crop, scale=(0.1, 0.1), units=("µm", "µm"))
    psf = model.add_image(sl.Gaussian(fwhm).kernel(), scale=(size, size), units=(unit, unit))
    _, used = deconvolve_layer(model, source, psf, noise=KNOWN["noise"])
    assert used.metadata["surelet"]["fwhm"] == pytest.approx([5, 5], rel=0.03)


def test_a_psf_from_the_sky_is_refused_for_a_microscope(model, crop):
    source = model.add_image(crop, scale=(0.1, 0.1), units=("µm", "µm"))
    psf = model.add_image(PSF.kernel(), scale=(0.1, 0.1), units=("arcsec", "arcsec"))
    with pytest.raises(sl.InputError, match=r"in arcsec and the image's in µm"):
        deconvolve_layer(model, source, psf)


@pytest.mark.filterwarnings("ignore:The PSF is too wide")
def test_a_psf_layer_follows_the_order_of_the_images_axes(model, crop):
    stack = model.add_image(
        np.dstack([crop[:40, :48]] * 12), axis_labels=["y", "x", "z"], rgb=False
    )
    _, first = deconvolve_layer(model, stack, sl.Gaussian((2, 3, 5)), noise=KNOWN["noise"])
    assert np.argsort(first.data.shape).tolist() == [2, 0, 1]
    _, second = deconvolve_layer(model, stack, first, noise=KNOWN["noise"])
    np.testing.assert_allclose(second.data, first.data, atol=1e-6)


def test_a_plane_by_plane_psf_is_one_plane(model, crop):
    stack = model.add_image(np.array([crop] * 3), axis_labels=("z", "y", "x"))
    _, psf = deconvolve_layer(model, stack, by_plane=True, **KNOWN)
    assert psf.data.shape == (1, *PSF.kernel().shape)


@pytest.mark.parametrize("axes", ["YXS", "CTYX"])
@pytest.mark.filterwarnings("ignore::napari_surelet.ReliabilityWarning")
def test_a_store_holds_what_memory_would(model, crop, tmp_path, axes):
    planes = np.array([crop, 2 * crop, 3 * crop])
    data = np.moveaxis(planes, 0, -1) if axes == "YXS" else np.array([planes, planes[::-1]])
    source = model.add_image(data, rgb=axes == "YXS")
    stored = deconvolve_layer(model, source, axes=axes, store=tmp_path / "a.ome.zarr", **KNOWN)[0]
    kept = deconvolve_layer(model, source, axes=axes, **KNOWN)[0]
    np.testing.assert_allclose(stored.data, kept.data, atol=0.01)
    with pytest.raises(sl.InputError, match="exists already"):
        deconvolve_layer(model, source, axes=axes, store=tmp_path / "a.ome.zarr", **KNOWN)


@small_estimate
def test_an_unreliable_psf_layer_passes_its_doubt_on(model, crop):
    noise = model.add_image(np.random.default_rng(0).normal(size=(96, 96)))
    (psf,) = estimate_layer_psf(model, noise)
    with pytest.warns(sl.ReliabilityWarning, match="itself an unreliable estimate"):
        deconvolve_layer(model, model.add_image(crop), psf)


def test_an_additive_source_is_hidden_behind_its_restoration(model, crop):
    plain, additive = model.add_image(crop), model.add_image(crop, blending="additive")
    for source in (plain, additive):
        deconvolve_layer(model, source, **KNOWN)
    assert (plain.visible, additive.visible) == (True, False)


def test_bad_layers_are_refused_with_the_way_out(model, crop):
    image, rgb = model.add_image(crop), model.add_image(np.zeros((9, 9, 3), "u1"), rgb=True)
    for layer, psf, message in (
        (crop, "auto", "pass a napari Image layer"),
        (model.add_image(np.array([crop, crop])), "auto", "ZYX for a stack"),
        (image, rgb, "is RGB"),
        (image, image, "both the image and its PSF"),
    ):
        with pytest.raises(sl.InputError, match=message):
            deconvolve_layer(model, layer, psf)
    assert len(model.layers) == 3


def test_the_manuals_script_runs(viewer, scene, monkeypatch):
    page = (Path(__file__).parents[2] / "docs" / "napari.md").read_text("utf-8")
    (script,) = re.findall(r"```python\n(.*?)```", page, re.DOTALL)
    monkeypatch.setattr("napari.Viewer", lambda: viewer)
    monkeypatch.setattr("napari.run", lambda: None)
    names = {}
    exec(script, names)
    assert names["facts"]["fwhm"] == pytest.approx([scene.fwhm] * 2, rel=0.1)
    for name in ("restored", "again"):
        assert names[name] in viewer.layers
        assert np.std(names[name].data - scene.truth) < np.std(scene.observed - scene.truth)
