"""No run loses data, or passes one input's result off as another's."""

import csv
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import tifffile
import zarr

import napari_surelet as sl
from napari_surelet import io
from napari_surelet.cli.plan import SUFFIXES
from napari_surelet.io import lazy
from napari_surelet.recipe.application import Application

KNOWN = "--psf gaussian:fwhm=3 --method wiener"


def column(name, path="out/surelet-summary.csv"):
    with Path(path).open(encoding="utf-8-sig", newline="") as file:
        return [row[name] for row in csv.DictReader(file)]


def test_resuming_tells_two_inputs_of_one_name_apart(surelet, save, scene):
    save("day1/a.tif")
    save("day2/a.tif", 3 * scene())
    surelet(f"restore day1 -o out {KNOWN}")
    assert "this input" in surelet(f"restore day2 -o out --resume {KNOWN}", status=1).stderr
    assert column("outcome") == ["restored"]
    assert column("outcome", "out/surelet-summary-2.csv") == ["failed"]
    surelet(f"restore day2 -o out --resume --overwrite {KNOWN}")
    assert tifffile.imread("out/a.tif").mean() == pytest.approx(3 * scene().mean(), rel=0.01)


def test_resuming_knows_an_input_that_was_copied_elsewhere(surelet, save):
    save("in/a.tif")
    surelet(f"restore in -o out {KNOWN}")
    shutil.copytree("in", "moved", copy_function=shutil.copyfile)
    assert "1 skipped" in surelet(f"restore moved -o out --resume {KNOWN}").stdout


def test_resuming_tells_the_series_of_a_file_apart(surelet, scene):
    io.write("a.ome.tif", [io.Image(scene(seed=seed), "YX") for seed in (0, 1)])
    surelet(f"restore a.ome.tif -o b.tif --series 0 {KNOWN}")
    surelet(f"restore a.ome.tif -o b.tif --series 1 --resume {KNOWN}", status=1)


def test_side_files_always_describe_their_output(surelet, save):
    save("a.tif")
    run, sides = "restore a.tif -o b.tif --method wiener --psf", "--save-psf --save-recipe r.json"
    surelet(f"{run} gaussian:fwhm=2 {sides}")
    assert "b.psf.tif is left" in surelet(f"{run} gaussian:fwhm=3 --overwrite -q").stderr
    assert "another result" in surelet(f"{run} gaussian:fwhm=3 --resume {sides}", status=1).stderr
    surelet(f"{run} gaussian:fwhm=3 --resume --overwrite {sides}")
    assert sl.Recipe.from_json(Path("r.json").read_text()).psf.fwhm == (3, 3)
    assert io.read("b.psf.tif").data.max() == pytest.approx(4 * np.log(2) / np.pi / 9, rel=0.06)


def test_a_report_from_other_settings_is_not_kept(surelet, save):
    save("a.tif")
    run = "restore a.tif -o b.tif --method wiener --psf"
    surelet(f"{run} gaussian:fwhm=2 --report")
    before = Path("b.report.html").read_bytes()
    surelet(f"{run} gaussian:fwhm=3 --overwrite")
    surelet(f"{run} gaussian:fwhm=3 --report --resume --overwrite")
    assert Path("b.report.html").read_bytes() != before


@pytest.mark.parametrize("name", ["a.tif", "a.ome.zarr", "a.fits"])
@pytest.mark.parametrize("replaced", [False, True])
def test_an_input_that_changes_midway_leaves_no_output(surelet, scene, monkeypatch, name, replaced):
    for folder, seed in (("in", 0), ("spare", 1)):
        io.write(f"{folder}/{name}", io.Image(scene(4, 64, 72, seed=seed), "TYX"))
    restore, first = Application.__call__, iter([True])

    def meddling(*arguments):
        if next(first, False):
            Path("in", name).rename("archived")
            if replaced:
                Path("spare", name).rename(f"in/{name}")
        return restore(*arguments)

    monkeypatch.setattr(lazy, "IN_MEMORY_PIXELS", 64)
    monkeypatch.setattr(Application, "__call__", meddling)
    assert "moved or changed" in surelet(f"restore in -o out {KNOWN}", status=1).stderr
    # A tile that is still running may make the hidden folder again, which goes at exit.
    assert [path.name for path in Path("out").glob("[!.]*")] == ["surelet-summary.csv"]


@pytest.mark.parametrize(
    "flags",
    ["-o p.zarr", "-o p.zarr/raw.zarr", "-o b.tif --summary p.zarr", "--summary p.zarr/zarr.json"],
)
def test_nothing_replaces_the_zarr_data_of_others(surelet, save, flags):
    data = save("a.tif")
    zarr.open_group("p.zarr", mode="w").create_array("raw.zarr", data=data)
    status = 2 if "--summary" in flags else 1
    surelet(f"restore a.tif -o b.tif {flags} --overwrite {KNOWN}", status=status)
    np.testing.assert_array_equal(zarr.open_group("p.zarr")["raw.zarr"], data)


def test_an_output_to_which_labels_were_added_is_not_replaced(surelet, save):
    save("a.tif")
    for _ in range(2):
        surelet(f"restore a.tif -o b.zarr --overwrite {KNOWN}")
    zarr.open_group("b.zarr").create_group("labels")
    surelet(f"restore a.tif -o b.zarr --overwrite {KNOWN}", status=1)


@pytest.mark.parametrize("kind", ["fits", "ome-tiff", "ome-zarr", "xisf"])
def test_outputs_beside_their_inputs_are_restored_only_when_named(surelet, save, kind):
    save("in/a.tif")
    run = f"restore in -o in --format {kind} --save-psf --resume {KNOWN}"
    surelet(run)
    before = sorted(Path("in").iterdir())
    assert "outputs of surelet" in surelet(run).stdout
    assert sorted(Path("in").iterdir()) == before
    assert "restored twice" in surelet(f"restore in/a{SUFFIXES[kind]} -o b.tif -q {KNOWN}").stderr


@pytest.mark.parametrize(
    ("pattern", "output"), [("in/*.tif", "."), ("in/*", "in"), ("**/*.tif", "."), ("**/a*", "out")]
)
def test_a_pattern_finds_the_originals_wherever_the_outputs_go(surelet, save, pattern, output):
    save("in/a.tif")
    for outcome in ("restored", "skipped"):
        surelet(f"restore {pattern} -o {output} --format fits --resume {KNOWN}")
        assert column("outcome", f"{output}/surelet-summary.csv") == [outcome]


@pytest.mark.parametrize("flag", ["", "--resume", "--overwrite"])
def test_two_runs_into_one_folder_keep_both_summaries(surelet, save, flag):
    for name in "ab":
        save(f"{name}.tif")
        surelet(f"restore {name}.tif -o out {flag} {KNOWN}")
    found = sorted(column("input", path) for path in Path("out").glob("*.csv"))
    assert found == [["a.tif"], ["b.tif"]]


@pytest.mark.parametrize("kind", ["fits", "imagej", "ome-tiff", "ome-zarr"])
def test_a_value_range_keeps_the_values_of_a_batch_in_integers(surelet, save, scene, kind):
    for name, gain in (("a", 1), ("b", 0.5)):
        save(f"in/{name}.tif", (1e-3 * gain * (scene() - 50.0)).astype(np.float32))
    run = f"restore in --format {kind} {KNOWN} -o"
    surelet(f"{run} floats")
    surelet(f"{run} out --dtype uint16 --value-range=-2,10")
    assert column("reliable") == ["yes", "yes"]
    for path in Path("out").glob("[ab].*"):
        exact = io.read(Path("floats", path.name)).data
        np.testing.assert_allclose(io.read(path).data, exact, atol=0.51 * 12 / 65533)


@pytest.mark.parametrize("gain", [100, 1e-2])
@pytest.mark.parametrize("name", ["b.tif", "b.fits", "b.ome.tif", "b.ome.zarr", "b.xisf"])
def test_integers_are_scaled_or_refused_with_a_range_that_fits(surelet, save, scene, gain, name):
    save("a.tif", (gain * (scene() + 500.0)).astype(np.float32))
    surelet(f"restore a.tif -o exact.tif {KNOWN}")
    run = f"restore a.tif -o {name} --dtype uint16 {KNOWN}"
    if name not in ("b.tif", "b.fits"):
        run += " " + re.search(r"--value-range \S+", surelet(run, status=1).stderr)[0]
    surelet(run)
    exact, output = io.read("exact.tif").data, io.read(name)
    np.testing.assert_allclose(output.data, exact, atol=1e-5 * np.ptp(exact))
    assert output.record.reliable


@pytest.mark.parametrize(
    ("flags", "words"),
    [("uint16 --value-range 0,600", "clipped"), ("uint8", "coarser than the noise")],
)
def test_an_output_that_its_type_spoils_is_not_reliable(surelet, save, scene, flags, words):
    save("in/a.tif", (scene() + 50_000 * np.linspace(0, 1, 72)).astype(np.float32))
    done = surelet(f"restore in -o out --dtype {flags} -q {KNOWN}")
    assert (words in done.stderr, "--value-range" in done.stderr) == (True, True)
    assert (column("reliable"), io.read("out/a.tif").record.reliable) == (["no"], False)


@pytest.mark.parametrize(
    ("words", "encoding", "expected"),
    [
        ("choices", "ascii", b"--psf"),
        ("choices", "ascii", b" um "),
        ("restore --help", "ascii", b"--psf"),
        ("psf --help", "ascii", b"--psf"),
        ("demo --output a.png", "cp437", b" x "),
    ],
)
def test_a_terminal_without_unicode_is_served(tmp_path, words, encoding, expected):
    command = [sys.executable, "-c", "from napari_surelet.cli import app; app()", *words.split()]
    settings = os.environ | {"PYTHONIOENCODING": encoding}
    done = subprocess.run(command, env=settings, cwd=tmp_path, stdout=subprocess.PIPE)
    assert (done.returncode, expected in done.stdout) == (0, True)


@pytest.mark.parametrize("sigma", ["1e30", "1e200"])
def test_a_noise_far_beyond_the_pixels_is_an_error_and_leaves_no_output(surelet, save, sigma):
    save("a.tif")
    done = surelet(f"restore a.tif -o b.tif --noise sigma={sigma}", status=1)
    assert ("use --noise auto" in done.stderr, Path("b.tif").exists()) == (True, False)
