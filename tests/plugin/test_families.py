"""Every PSF family goes from a script, the command and the panel into every format."""

from dataclasses import replace

import numpy as np
import pytest
from typer.testing import CliRunner

import napari_surelet as sl
from napari_surelet import io
from napari_surelet.cli import app
from napari_surelet.plugin import deconvolve_layer
from napari_surelet.plugin.widgets import DeconvolveWidget
from napari_surelet.psf.families import FAMILIES

pytestmark = pytest.mark.filterwarnings("ignore::napari_surelet.ReliabilityWarning")

OBJECTIVE = {"na": 1.2, "wavelength": 0.52}
# The fields of each family, and the mode of acquisition that it stands for.
EXAMPLES = {
    "gaussian": ({"fwhm": 3}, None),
    "jinc": ({"fwhm": 3}, None),
    "anisotropic": ({"major": 4, "minor": 3, "angle": 20}, None),
    "moffat": ({"fwhm": 3, "beta": 3}, None),
    "elliptical-moffat": ({"major": 4, "minor": 3, "angle": 20, "beta": 3}, None),
    "defocus": ({"diameter": 4}, None),
    "motion": ({"length": 4, "angle": 20}, None),
    "airy": ({"fwhm": 3}, None),
    "widefield": (OBJECTIVE, "widefield"),
    "confocal": (OBJECTIVE, "confocal"),
    "spinning-disk": (OBJECTIVE, "spinning-disk"),
    "two-photon": ({"na": 1.2, "excitation": 0.92}, "multiphoton"),
    "light-sheet": (OBJECTIVE | {"thickness": 2}, "light-sheet"),
    "sted": (OBJECTIVE | {"saturation": 1}, "sted"),
}
OUTPUTS = ("b.tif", "b.ome.tif", "b.ome.zarr", "b.fits", "b.xisf")
each_family = pytest.mark.parametrize("name", FAMILIES)


@pytest.fixture
def image(crop, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    spacing, dye = {"Y": 0.08, "X": 0.08}, io.ChannelInfo("GFP", wavelength=0.52)
    io.write("a.ome.tif", io.Image(crop[:48, :48], "YX", spacing=spacing, channels=(dye,)))
    return io.read("a.ome.tif")


def check_output(path, name):
    (fields, mode), output = EXAMPLES[name], io.read(path)
    expected = FAMILIES[name].model(**fields).resolve(2, (0.08, 0.08))
    np.testing.assert_allclose(output.record.recipe.psf.kernel(), expected.kernel(), atol=1e-9)
    (channel,) = output.channels
    assert (channel.mode, channel.na, channel.wavelength) == (mode, fields.get("na"), 0.52)
    assert channel.excitation == fields.get("excitation")


@each_family
def test_from_a_script(image, name):
    psf = FAMILIES[name].model(**EXAMPLES[name][0])
    result = sl.deconvolve(image.data, psf, pixel_size=image.pixel_size, method="wiener")
    for path in OUTPUTS:
        io.write(path, image, result)
        check_output(path, name)


@each_family
def test_from_the_command(image, name):
    psf = f"{name}:" + ",".join(f"{key}={value}" for key, value in EXAMPLES[name][0].items())
    for path in OUTPUTS:
        command = f"restore a.ome.tif -o {path} --psf {psf} --method wiener --save-psf --overwrite"
        done = CliRunner().invoke(app, command.split())
        assert done.exit_code == 0, done.output
        check_output(path, name)


@each_family
def test_from_the_panel(model, qapp, image, name):
    model.open("a.ome.tif", plugin="napari-surelet")
    panel = DeconvolveWidget(model)
    panel.psf.choice.value = name
    for key, value in EXAMPLES[name][0].items():
        panel.psf.families[name][key].value = str(value)
    (call,) = panel.calls()
    restored = deconvolve_layer(model, call.layer, call.psf, method="wiener")[0]
    deconvolve_layer(model, call.layer, call.psf, method="wiener", store="b.ome.zarr")
    for path in OUTPUTS:
        if not path.endswith("zarr"):
            restored.save(path, plugin="napari-surelet")
        check_output(path, name)


def test_a_file_that_states_two_photons_keeps_the_wavelength_of_its_emission(image):
    dye = io.ChannelInfo("GFP", na=1.2, wavelength=0.52, excitation=0.92, mode="multiphoton")
    io.write("c.ome.tif", replace(image, channels=(dye,)))
    done = CliRunner().invoke(
        app, ["restore", "c.ome.tif", "-o", "d.ome.tif", "--psf", "two-photon"]
    )
    assert (done.exit_code, io.read("d.ome.tif").channels) == (0, (dye,))
