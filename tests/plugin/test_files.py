"""Open, restore and save, with the files written and read back by other libraries."""

import numpy as np
import pytest
import tifffile
from astropy.io import fits
from astropy.wcs import WCS
from npe2 import PluginManager

import napari_surelet as sl
from napari_surelet import io
from napari_surelet.plugin import deconvolve_layer, reader, versions, writer
from napari_surelet.plugin.layers.geometry import guess_axes
from napari_surelet.plugin.request import LayerCall
from napari_surelet.plugin.scripting import script
from napari_surelet.plugin.widgets import DeconvolveWidget

PLUGIN = "napari-surelet"
PSF = sl.Gaussian(5)


def save(model, path, layers):
    model.layers.selection = layers
    assert model.layers.save(str(path), selected=True, plugin=PLUGIN) == [str(path)]


@pytest.fixture
def sky(crop, tmp_path):
    wcs = WCS(naxis=2)
    wcs.wcs.ctype, wcs.wcs.crval = ["RA---TAN", "DEC--TAN"], [150, 2]
    wcs.wcs.crpix, wcs.wcs.cdelt = [30, 40], [-0.25 / 3600, 0.25 / 3600]
    header = wcs.to_header()
    header["BUNIT"] = "electron"
    hdus = [fits.PrimaryHDU(), fits.ImageHDU(crop, header, "SCI")]
    fits.HDUList([*hdus, fits.ImageHDU(crop + 25, name="VAR")]).writeto(tmp_path / "M 31.fits")
    return tmp_path / "M 31.fits", wcs


@pytest.fixture
def cells(crop, tmp_path):
    stack = np.array([[crop, 2 * crop]] * 3, np.uint16)
    metadata = {"axes": "TCYX", "unit": "um", "finterval": 2.5}
    path = tmp_path / "cells.tif"
    tifffile.imwrite(path, stack, imagej=True, resolution=(8, 8), metadata=metadata)
    return path, stack


def test_fits_keeps_its_wcs_through_a_restoration(viewer, user, sky, crop, tmp_path):
    (layer,) = viewer.open(sky[0], plugin=PLUGIN)
    assert layer.name == "M 31"
    # North is up: the first row is lowest on the screen.
    assert layer.data_to_world((0, 0)) == pytest.approx((127 * 0.25, 0))
    panel = user.dock_with_known_psf()
    user.run(panel)
    assert "1.25 × 1.25 arcsec" in panel.report.status.text()
    save(viewer, tmp_path / "out.fits", [viewer.layers["M 31 restored"]])
    pixels, header = fits.getdata(tmp_path / "out.fits", "SCI", header=True)
    np.testing.assert_array_equal(pixels, sl.deconvolve(crop, PSF, variance=crop + 25).image)
    assert header["BUNIT"] == "electron"
    corners = [[0, 0], [159, 127]]
    np.testing.assert_allclose(
        WCS(header).all_pix2world(corners, 0), sky[1].all_pix2world(corners, 0), rtol=1e-12
    )
    assert io.read(tmp_path / "out.fits").record.recipe.psf.fwhm == (5, 5)


def test_a_hyperstack_is_split_restored_and_joined_again(model, cells, tmp_path):
    layers = model.open(cells[0], plugin=PLUGIN)
    assert [layer.name for layer in layers] == ["cells channel 0", "cells channel 1"]
    assert list(layers[0].scale) == [2.5, 0.125, 0.125]
    restored = [deconvolve_layer(model, layer, PSF)[0] for layer in layers]
    save(model, tmp_path / "out.tif", restored)
    with tifffile.TiffFile(tmp_path / "out.tif") as file:
        assert file.series[0].axes == "TCYX"
        assert file.pages[0].resolution == pytest.approx((8, 8))
        assert file.imagej_metadata["finterval"] == 2.5
        np.testing.assert_array_equal(file.asarray()[:, 1], restored[1].data)
    assert len(io.read(tmp_path / "out.tif").record.recipe.channels) == 2
    save(model, tmp_path / "copy.ome.tif", layers)
    np.testing.assert_array_equal(tifffile.imread(tmp_path / "copy.ome.tif"), cells[1], strict=True)


def test_all_channels_of_a_file_are_chosen_until_one_is(model, qapp, cells):
    panel = DeconvolveWidget(model)
    layers = model.open(cells[0], plugin=PLUGIN)
    assert panel.image.layer.native.currentText() == "All 2 channels"
    assert [call.layer for call in panel.calls()] == layers
    panel.image.layer.value = layers[0]
    assert [call.layer for call in panel.calls()] == layers[:1]


def test_the_images_of_a_file_are_no_channels(model, qapp, crop, tmp_path):
    fits.HDUList([fits.PrimaryHDU(crop), fits.ImageHDU(2 * crop)]).writeto(tmp_path / "two.fits")
    panel = DeconvolveWidget(model)
    layers = model.open(tmp_path / "two.fits", plugin=PLUGIN)
    assert [call.layer for call in panel.calls()] == layers[1:]


def test_a_scale_set_in_napari_is_saved_in_micrometres(model, crop, tmp_path):
    save(model, tmp_path / "a.tif", [model.add_image(crop, scale=(50, 50), units=("nm", "nm"))])
    with tifffile.TiffFile(tmp_path / "a.tif") as file:
        assert file.pages[0].resolution == pytest.approx((20, 20))


def test_an_ome_zarr_opens_as_a_pyramid(model, scene, tmp_path):
    pixels = np.array([scene.observed] * 2)
    io.write(tmp_path / "a.ome.zarr", io.Image(pixels, "CYX", spacing={"Y": 0.5, "X": 0.5}))
    _, second = model.open(tmp_path / "a.ome.zarr", plugin=PLUGIN)
    assert [level.shape for level in second.data] == [(512, 512), (256, 256)]
    assert list(second.scale) == [0.5, 0.5]


def test_a_copied_script_opens_the_file_again(model, cells, monkeypatch):
    layer = model.open(cells[0], plugin=PLUGIN)[1]
    layer.name = "actin"
    text = script("deconvolve_layer", [LayerCall(layer, PSF)])
    model.layers.clear()
    monkeypatch.setattr("napari.current_viewer", lambda: model)
    exec(text, {})
    np.testing.assert_array_equal(model.layers["actin"].data, cells[1][:, 1])
    assert "actin restored" in model.layers


def test_what_cannot_be_done_is_refused_by_name(model, sky, tmp_path):
    (tmp_path / "cut.fits").write_bytes(sky[0].read_bytes()[:9000])
    with pytest.raises(sl.InputError, match=r"cut\.fits: .*cut off"):
        reader.read(str(tmp_path / "cut.fits"))
    assert reader.get_reader(str(tmp_path)) is not reader.read
    (opened,) = model.open(sky[0], plugin=PLUGIN)
    for path, layer, message in (
        (sky[0], opened, "would overwrite the input"),
        (tmp_path / "a.tif", model.add_image(np.zeros((5, 9, 9))), "depth, time or channel"),
    ):
        with pytest.raises(sl.InputError, match=message):
            writer.write(str(path), [layer.as_layer_data_tuple()])


@pytest.mark.parametrize("name", ["a.tif", "a.ome.tif", "a"])
@pytest.mark.parametrize(("dtype", "shape"), [("float64", (8, 9)), ("int32", (5, 8, 9))])
def test_a_plain_save_is_napari_s_own_whichever_plugin_came_first(
    model, tmp_path, monkeypatch, name, dtype, shape
):
    writers = PluginManager.instance()._contrib
    first = sorted(writers._writers, key=lambda entry: entry[-1].plugin_name != PLUGIN)
    monkeypatch.setattr(writers, "_writers", first)
    data = (np.random.default_rng(0).random(shape) * 2e9).astype(dtype)
    (path,) = model.add_image(data).save(str(tmp_path / name))
    np.testing.assert_array_equal(tifffile.imread(path), data, strict=True)


def test_what_the_reader_refuses_opens_as_it_would_without_it(model, crop, tmp_path):
    paths = [tmp_path / "a.tif", tmp_path / "b.tif"]
    for path in paths:
        tifffile.imwrite(path, crop > crop.mean())
    assert model.open(paths[0], plugin=PLUGIN)[0].data.dtype == bool
    assert model.open(paths, stack=True, plugin=PLUGIN)[0].data.shape == (2, *crop.shape)


def test_a_fits_file_brings_its_row_order_its_mask_and_its_psf(model, crop, tmp_path):
    first = fits.PrimaryHDU(crop, fits.Header({"ROWORDER": "TOP-DOWN"}))
    mask = fits.ImageHDU(np.eye(*crop.shape, dtype="uint8"), name="DQ")
    fits.HDUList([first, mask, fits.ImageHDU(PSF.kernel(), name="PSF")]).writeto(
        tmp_path / "a.fits"
    )
    (layer,) = model.open(tmp_path / "a.fits", plugin=PLUGIN)
    facts = deconvolve_layer(model, layer, mask=mask.data[::-1])[0].metadata["surelet"]
    assert (list(layer.scale), facts["bad_pixels"]["masked"]) == ([1, 1], 2 * len(crop))
    assert facts["channels"][0]["psf"]["family"] == "measured"


def test_a_layer_of_psfs_serves_as_many_channels(model, crop):
    layer = model.add_image(np.stack([crop] * 2), axis_labels=("channel", "y", "x"))
    psfs = model.add_image(np.stack([np.pad(sl.Gaussian(4).kernel(), 2), sl.Gaussian(5).kernel()]))
    facts = deconvolve_layer(model, layer, psfs, method="wiener")[0].metadata["surelet"]
    assert [round(channel["fwhm"][0]) for channel in facts["channels"]] == [4, 5]


def test_an_old_napari_is_named_as_the_cause(monkeypatch):
    monkeypatch.setattr("napari.__version__", "0.5.6")
    with pytest.raises(ImportError, match=r"napari 0\.6 or later"):
        versions.check_napari()


@pytest.mark.parametrize("name", ["a.tif", "a.ome.tif", "a.ome.zarr", "a.fits"])
def test_a_restored_section_reopens_as_depth_against_width(model, scene, tmp_path, name):
    image = io.Image(scene.observed[:300, :64], "ZX", spacing={"Z": 0.2, "X": 0.1})
    io.write(tmp_path / name, image, sl.deconvolve(image.data, PSF, axes="ZX", method="wiener"))
    (layer,) = model.open(tmp_path / name, plugin=PLUGIN)
    assert (layer.data.shape, layer.axis_labels) == ((300, 64), ("z", "x"))
    assert list(layer.scale) == pytest.approx([0.2, 0.1])


def test_a_stack_that_was_saved_as_channels_keeps_its_step(model, crop, tmp_path):
    options = {"resolution": (8, 8), "metadata": {"unit": "um", "spacing": 0.3}}
    tifffile.imwrite(tmp_path / "a.tif", np.stack([crop] * 24), imagej=True, **options)
    (layer,) = model.open(tmp_path / "a.tif", plugin=PLUGIN)
    assert (list(layer.scale), guess_axes(layer)) == ([0.3, 0.125, 0.125], None)


@pytest.mark.parametrize("name", ["a.fits", "a.xisf"])
def test_the_saturation_card_reaches_the_restoration(model, crop, tmp_path, name):
    level = float(np.percentile(crop, 99))
    io.write(tmp_path / name, io.Image(crop, "YX", header=fits.Header({"SATURATE": level})))
    (layer,) = model.open(tmp_path / name, plugin=PLUGIN)
    restored = deconvolve_layer(model, layer, PSF, method="wiener")[0]
    assert restored.metadata["surelet"]["bad_pixels"]["saturated"] == np.sum(crop >= level)
    save(model, tmp_path / f"sharp {name}", [restored])
    assert io.read(tmp_path / f"sharp {name}").saturation == "auto"
