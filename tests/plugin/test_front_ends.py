"""Each row of the table of options reaches the core from a script, the command and the panel."""

import inspect

import numpy as np
import pytest
from typer.testing import CliRunner

import napari_surelet as sl
import simulated as sim
from napari_surelet import io, pipeline
from napari_surelet.cli import app
from napari_surelet.evidence.methods import methods_text
from napari_surelet.numerics import devices, gpus
from napari_surelet.options import OPTIONS, Stage, options_of
from napari_surelet.plugin.request import LayerRequest
from napari_surelet.plugin.widgets import DeconvolveWidget
from napari_surelet.plugin.wording import Summary

STACK = np.random.default_rng(0).poisson(50, (3, 16, 16)).astype(np.float32)
MARKED = (np.indices(STACK.shape)[1] < 8).astype(np.uint8)
# For each option: a value other than the default, its flag, and the panel's fields that state it.
EXAMPLES = {
    "psf": ("jinc", "--psf jinc", {}),
    "axes": ("TYX", "--axes TYX", {}),
    "pixel_size": ((0.5, 0.25, 0.25), "--pixel-size 0.5,0.25,0.25", {}),
    "resolution": ((0, 2, 2.5), "--resolution 0,2,2.5", {"resolution": "0 2 2.5"}),
    "denoise": (0.25, "--denoise 0.25", {"denoise": "0.25"}),
    "remove_haze": (True, "--remove-haze", {"remove_haze": True}),
    "across_time": (True, "--across-time", {"across_time": True}),
    "align_channels": (True, "--align-channels", {"align_channels": True}),
    "quality": ("best", "--quality best", {"quality": "best"}),
    "method": ("wiener", "--method wiener", {"method": "wiener"}),
    "varying": (False, "--varying false", {"varying": False}),
    "uncertainty": (True, "--uncertainty", {"uncertainty": True}),
    "boundary": ("periodic", "--boundary periodic", {"boundary": "periodic"}),
    "region": (MARKED, "--region marked.tif", {"region": MARKED}),
    "mask": (MARKED, "--mask marked.tif", {"mask": MARKED}),
    "variance": (STACK, "--variance stack.tif", {"variance": STACK}),
    "noise": (sl.Noise(2, 1), "--noise sigma=2,gain=1", {"sigma": "2", "gain": "1"}),
    "saturation": (None, "--saturation none", {"saturation": "none"}),
    "hot_pixels": (False, "--no-hot-pixels", {"hot_pixels": False}),
    "flicker": (False, "--no-flicker", {"flicker": False}),
    "bleaching": (True, "--bleaching", {"bleaching": True}),
    "by_plane": (True, "--by-plane", {"by_plane": True}),
    "color_filter": ("none", "--color-filter none", {"color_filter": "none"}),
    "nonnegative": (True, "--nonnegative", {"nonnegative": True}),
    "tile_shape": ((3, 8, 16), "--tile-shape 3,8,16", {"tile_shape": "3 8 16"}),
    "memory": (5 * 10**8, "--memory 500MB", {"memory": "500MB"}),
    "device": ("cuda", "--device cuda", {"device": "cuda"}),
    "lazy": (True, "--lazy", {"lazy": True}),
}
each_option = pytest.mark.parametrize("name", OPTIONS)


@pytest.fixture
def arrived(monkeypatch):
    """The checked options that reach the core, which then goes no further."""
    options = {}

    def stop(image, checked):
        options.update(checked)
        raise sl.InputError("stopped")

    monkeypatch.setattr(pipeline, "resolve_image", stop)
    monkeypatch.setattr(gpus, "named", lambda _: devices.CPU)
    return options


@pytest.mark.parametrize(
    ("function", "stages"),
    [
        (sl.deconvolve, Stage.ALL),
        (sl.estimate_psf, Stage.ESTIMATING),
        (sl.Recipe.apply, Stage.APPLYING),
    ],
)
def test_signatures_have_the_tables_names_and_defaults(function, stages):
    defaults = {name: it.default for name, it in inspect.signature(function).parameters.items()}
    defaults["psf"] = defaults.pop("model", defaults.get("psf"))
    rows = {name: option.default for name, option in options_of(stages).items()}
    if function is sl.Recipe.apply:
        rows["denoise"] = None
    assert {name: defaults[name] for name in rows} == rows
    assert defaults.keys() - rows.keys() <= {"self", "image", "psf", "progress"}


@each_option
def test_an_option_arrives_from_a_script(arrived, name):
    with pytest.raises(sl.InputError, match="stopped"):
        sl.deconvolve(STACK, **{name: EXAMPLES[name][0]})
    np.testing.assert_equal(arrived[name], EXAMPLES[name][0])


@each_option
def test_an_option_arrives_from_the_command(arrived, name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    io.write("stack.tif", io.Image(STACK, "ZYX"))
    io.write("marked.tif", io.Image(MARKED, "ZYX"))
    done = CliRunner().invoke(app, f"restore stack.tif -o out.fits {EXAMPLES[name][1]}".split())
    assert "stopped" in done.stderr
    np.testing.assert_equal(arrived[name], EXAMPLES[name][0])


@each_option
def test_an_option_arrives_from_the_panel(arrived, name, model, qapp):
    expected, _, fields = EXAMPLES[name]
    calibration = {"scale": (500, 250, 250), "units": ("nm",) * 3, "axis_labels": tuple("zyx")}
    model.add_image(STACK, **calibration)
    panel = DeconvolveWidget(model)
    panel.psf.choice.value = "jinc" if name == "psf" else "auto"
    panel.image.axes[0].value = {"axes": "T", "across_time": "T", "align_channels": "C"}.get(
        name, "Z"
    )
    for field, value in fields.items():
        if isinstance(value, np.ndarray):
            add = model.add_labels if value is MARKED else model.add_image
            value = add(value.copy(), **calibration)
            panel.image.layer.value = model.layers[0]
        panel.settings[field].value = value
    with pytest.raises(sl.InputError, match="stopped"):
        LayerRequest.place(panel.calls()[0]).fit(lambda *_: None)
    np.testing.assert_equal(arrived[name], expected)
    assert ("to disk" in panel.run_button.text()) == (name == "lazy")


@pytest.mark.filterwarnings("ignore::napari_surelet.ReliabilityWarning")
@pytest.mark.parametrize("refine", [False, True])
def test_a_refined_aperture_counts_as_estimated_everywhere(model, qapp, crop, tmp_path, refine):
    model.add_image(crop, scale=(0.05, 0.05), units=("um", "um"))
    panel = DeconvolveWidget(model)
    panel.psf.choice.value, form = "widefield", panel.psf.families["widefield"]
    form["na"].value, form["wavelength"].value, form["refine"].value = "1.4", "0.5", refine
    fitted = LayerRequest.place(panel.calls()[0]).fit(lambda *_: None)
    assert ("blur-SURE" in methods_text(fitted.result)[0]) == refine
    assert "RMS, only at the frequencies that the PSF passes" in Summary.of(fitted).text

    io.write(tmp_path / "a.tif", io.Image(crop, "YX", spacing={"Y": 0.05, "X": 0.05}))
    paths = [str(tmp_path / "a.tif"), "-o", str(tmp_path / "b.tif")]
    psf = f"widefield:na=1.4,wavelength=0.5,refine={refine}"
    assert CliRunner().invoke(app, ["restore", *paths, "--psf", psf, "--report"]).exit_code == 0
    assert ("Xue and Blu 2015" in (tmp_path / "b.report.html").read_text("utf-8")) == refine


def test_auto_heeds_the_optics_of_a_file_in_the_command_and_in_the_panel(model, qapp, tmp_path):
    infos = (io.ChannelInfo(na=1.0, wavelength=0.52, mode="widefield"),)
    dim = sim.observed(lambda rng: sim.filaments(rng, (96, 96)), sim.jinc(5.3), -5)
    path, output = tmp_path / "a.ome.tif", tmp_path / "b.ome.tif"
    io.write(path, io.Image(dim, "YX", spacing={"Y": 0.05, "X": 0.05}, channels=infos))
    done = CliRunner().invoke(app, ["restore", str(path), "-o", str(output), "--report"])
    assert "The stated optics allow" in done.output
    assert "the stated optics" in (tmp_path / "b.report.html").read_text("utf-8")
    assert "The stated optics allow" in CliRunner().invoke(app, ["psf", str(path)]).output

    model.open(path, plugin="napari-surelet")
    fitted = LayerRequest.place(DeconvolveWidget(model).calls()[0]).fit(lambda *_: None)
    assert "The stated optics allow" in Summary.of(fitted).notes[0]
    assert fitted.result.psf == io.read(output).record.recipe.channels[0].psf
    assert fitted.result.psf.fwhm == pytest.approx((5.3, 5.3), rel=0.15)
