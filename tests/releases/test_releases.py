"""What each release promised: its interface, and that its recipes and outputs open whole.

The folders beside this file were written by the releases that they are named after.
"""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
from scipy import ndimage
from typer.testing import CliRunner

import napari_surelet as sl
from fields import FWHM_PER_SIGMA
from napari_surelet import io
from napari_surelet.cli import app
from napari_surelet.networks import catalog
from releases import interface
from releases.cases import CASES, spots

HERE = Path(__file__).parent
# A gain of 1 dB.
BETTER = 10 ** (-1 / 20)


def each(pattern):
    paths = sorted(HERE.glob(pattern))
    assert paths
    return pytest.mark.parametrize("path", paths, ids=lambda path: str(path.relative_to(HERE)))


def error_ratio(restored, image, scene, resolution):
    """The restoration's rms error over the image's, against the scene at the stated resolution."""
    truth = ndimage.gaussian_filter(scene, np.divide(resolution, FWHM_PER_SIGMA))
    return np.linalg.norm(restored - truth) / np.linalg.norm(image - truth)


@each("*/interface.txt")
def test_nothing_public_was_removed(path):
    assert interface.lost(path.read_text().splitlines()) == set()


def test_a_new_argument_keeps_the_interface_and_a_lost_or_moved_one_does_not():
    def kept(later):
        released = interface.facts_of("f", lambda a, b=1, *, c=2: 0)
        return set(released) <= set(interface.facts_of("f", later))

    assert kept(lambda a, b=1, d=3, *, e=4, c=2: 0)
    assert not kept(lambda a, b=1: 0)
    assert not kept(lambda a, d=3, b=1, *, c=2: 0)
    assert not kept(lambda a, b=1, *, c=2, d: 0)


@each("*/recipes/*.json")
def test_a_recipe_still_restores_well(path):
    case, recipe = CASES[path.stem], sl.Recipe.from_json(path.read_bytes())
    result = recipe.apply(image := case.image)
    assert error_ratio(result.image, image, case.scene, result.resolution) < BETTER


@each("*/recipes/*.json")
def test_a_recipe_keeps_its_psf_its_noise_and_its_options(path):
    recipe, old = sl.Recipe.from_json(path.read_bytes()), json.loads(path.read_bytes())
    assert sl.Recipe.from_json(recipe.to_json()) == recipe
    assert (recipe.axes, recipe.boundary) == (old["axes"], old["boundary"])
    (channel,), (before,) = recipe.channels, old["channels"]
    (after,) = json.loads(recipe.to_json())["channels"]
    assert after["psf"].items() >= before["psf"].items()
    kept = ("method", "saturation", "hot_pixels", "nonnegative", "reliable", "risk")
    assert [after[name] for name in kept] == [before[name] for name in kept]
    assert (channel.noise, len(channel.notes)) == (
        sl.Noise(**before["noise"]),
        len(before["notes"]),
    )


@pytest.mark.parametrize(
    ("name", "gone"),
    [
        ("blind", "small-0"),
        ("blind", "../other"),
        ("adaptive-best-plane", "large-0"),
        ("haze", "x"),
    ],
)
def test_a_recipe_whose_network_is_gone_gets_the_present_one(name, gone):
    fields = json.loads((HERE / "0.2.0" / "recipes" / f"{name}.json").read_bytes())
    stored = fields["channels"][0]["parameters"]
    kind, stored["network"] = stored["network"].partition("-")[0], gone
    (channel,) = json.loads(sl.Recipe.from_json(json.dumps(fields)).to_json())["channels"]
    assert channel["parameters"]["network"].partition("-")[0] == kind
    assert catalog.stored(channel["parameters"]["network"])


@each("*/outputs/output.*")
def test_an_output_opens_whole_and_its_recipe_still_restores(path):
    source, output = io.read(path.with_name("input.ome.tif")), io.read(path)
    assert (output.axes, output.pixel_size) == ("CYX", pytest.approx((0.1, 0.1)))
    assert (output.position["X"], output.channels) == (pytest.approx(2), source.channels)
    record = output.record
    assert record.software == f"napari-surelet {path.parents[1].name}"
    assert (record.source, record.reliable) == ("input.ome.tif", False)
    assert record.settings == {"psf": ["gaussian:fwhm=3"], "nonnegative": True, "dtype": "float32"}
    assert "Channel 1: The image is flat, so it is returned unchanged." in record.notes
    with pytest.warns(sl.ReliabilityWarning, match="flat"):
        again = record.recipe.apply(source.data)
    scene, resolution = spots((32, 36), count=9), again.channels[0].resolution
    for restored in (output.data, again.image):
        assert error_ratio(restored[0], source.data[0], scene, resolution) < BETTER


RESUME = "restore input.ome.tif -o output.tif --psf gaussian:fwhm=3 --nonnegative --resume"


def test_a_batch_resumes_and_gains_its_report(tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(HERE / "0.2.0" / "outputs", tmp_path / "outputs"))
    done = CliRunner().invoke(app, [*RESUME.split(), "--report"])
    assert (done.exit_code, "1 skipped" in done.output) == (0, True)
    assert "multi-Wiener SURE-LET" in Path("output.report.html").read_text("utf-8")


def test_an_output_without_a_digest_of_its_input_does_not_pass_for_done(tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(HERE / "0.1.0" / "outputs", tmp_path / "outputs"))
    assert "add --overwrite" in CliRunner().invoke(app, RESUME.split()).stderr
    assert "1 restored" in CliRunner().invoke(app, [*RESUME.split(), "--overwrite"]).stdout
