"""What each release promised: its interface, its recipes' pixels and its outputs' records.

The folders beside this file were written by the releases that they are named after.
"""

import json
import shutil
import warnings
from pathlib import Path

import numpy as np
import pytest
from typer.testing import CliRunner

import napari_surelet as sl
from napari_surelet import io
from napari_surelet.cli import app
from releases import interface

HERE = Path(__file__).parent
# The median, rms and largest difference, as shares of the peak. Processors round float32
# differently, and kernels that are compiled without SIMD stay within a third of these.
ROUNDING = 4e-6, 1e-5, 2e-4
AMPLIFIED = {
    # Rounding can choose between like patches, or stop the filling of a hole a step sooner.
    **dict.fromkeys(("best", "hole", "padding", "variance"), (1e-6, 3e-4, 4e-3)),
    # The inverse of a very wide PSF amplifies it everywhere.
    "limit": (3e-4, 3e-4, 4e-3),
    # The default method's guess at a saturated core is ill-conditioned, and has not converged.
    "cores": (1e-6, 1.5e-3, 8e-2),
}


def each(pattern):
    paths = sorted(HERE.glob(pattern))
    assert paths
    return pytest.mark.parametrize("path", paths, ids=lambda path: str(path.relative_to(HERE)))


def assert_same_pixels(recipe, image, expected, rounding=ROUNDING, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", sl.ReliabilityWarning)
        restored = recipe.apply(image, **options).image
    median, rms, largest = np.nanmax(abs(expected)) * np.array(rounding)
    np.testing.assert_allclose(restored, expected, rtol=0, atol=largest)
    assert np.sqrt(np.nanmean((restored - expected) ** 2)) <= rms
    assert np.nanmedian(abs(restored - expected)) <= median


@each("*/interface.txt")
def test_nothing_public_was_removed(path):
    assert set(path.read_text().splitlines()) - interface.describe() == set()


def test_a_new_argument_keeps_the_interface_and_a_lost_or_moved_one_does_not():
    def kept(later):
        released = interface.facts_of("f", lambda a, b=1, *, c=2: 0)
        return set(released) <= set(interface.facts_of("f", later))

    assert kept(lambda a, b=1, d=3, *, e=4, c=2: 0)
    assert not kept(lambda a, b=1: 0)
    assert not kept(lambda a, d=3, b=1, *, c=2: 0)
    assert not kept(lambda a, b=1, *, c=2, d: 0)


@each("*/pixels/*.json")
def test_a_recipe_gives_the_pixels_that_it_gave(path):
    with np.load(path.with_suffix(".npz")) as stored:
        maps = dict(stored)
    image, expected = maps.pop("image"), maps.pop("restored")
    options = json.loads(str(maps.pop("options")))
    options["rounding"] = next((AMPLIFIED[it] for it in AMPLIFIED if it in path.name), ROUNDING)
    assert_same_pixels(sl.Recipe.from_json(path.read_bytes()), image, expected, **options, **maps)


@each("*/tiles.json")
@pytest.mark.filterwarnings("ignore::napari_surelet.ReliabilityWarning")
def test_a_recipe_cuts_a_large_image_into_the_tiles_that_it_did(path):
    for name, shape, tile_shape in json.loads(path.read_bytes()):
        recipe = sl.Recipe.from_json((path.parent / "pixels" / f"{name}.json").read_bytes())
        image = np.broadcast_to(np.float32(0), shape)
        assert recipe.apply(image, lazy=True).image.chunksize == tuple(tile_shape)


@each("*/pixels/*.json")
def test_a_recipe_opens_whole_and_can_be_saved_again(path):
    recipe, stored = sl.Recipe.from_json(path.read_bytes()), json.loads(path.read_bytes())
    assert sl.Recipe.from_json(recipe.to_json()) == recipe
    assert (recipe.axes, recipe.boundary) == (stored["axes"], stored["boundary"])
    for channel, fields in zip(recipe.channels, stored["channels"], strict=True):
        assert (channel.noise, channel.risk) == (
            sl.Noise(**fields["noise"]),
            sl.Risk(**fields["risk"]),
        )
        assert (channel.reliable, len(channel.notes)) == (fields["reliable"], len(fields["notes"]))


@each("*/outputs/output.*")
def test_an_output_opens_whole_and_its_recipe_makes_it_again(path):
    source, output = io.read(path.with_name("input.ome.tif")), io.read(path)
    assert (output.axes, output.pixel_size) == ("CYX", pytest.approx((0.1, 0.1)))
    assert (output.position["X"], output.channels) == (pytest.approx(2), source.channels)
    record = output.record
    assert record.software == f"napari-surelet {path.parents[1].name}"
    assert (record.source, record.reliable) == ("input.ome.tif", False)
    assert record.settings == {"psf": ["gaussian:fwhm=3"], "nonnegative": True, "dtype": "float32"}
    assert "Channel 1: The image is flat, so it is returned unchanged." in record.notes
    assert_same_pixels(record.recipe, source.data, output.data)


@each("*/outputs")
def test_a_batch_resumes_and_gains_its_report(path, tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(path, tmp_path / "outputs"))
    command = "restore input.ome.tif -o output.tif --psf gaussian:fwhm=3 --nonnegative"
    done = CliRunner().invoke(app, [*command.split(), "--resume", "--report"])
    assert (done.exit_code, "1 skipped" in done.output) == (0, True)
    assert "multi-Wiener SURE-LET" in Path("output.report.html").read_text("utf-8")


def test_an_output_that_knows_only_its_inputs_name_is_not_trusted(tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(Path(__file__).parent / "0.1.0/outputs", tmp_path / "a"))
    command = "restore input.ome.tif -o output.tif --psf gaussian:fwhm=3 --nonnegative --resume"
    assert "by name only" in CliRunner().invoke(app, [*command.split(), "-q"]).stderr
    assert "1 restored" in CliRunner().invoke(app, [*command.split(), "--overwrite"]).stdout
