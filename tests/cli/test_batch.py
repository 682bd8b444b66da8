import csv
import os
import signal
import subprocess
import sys
import uuid
from pathlib import Path

import numpy as np
import pytest
import tifffile
from astropy.io import fits
from PIL import Image

from napari_surelet import io
from napari_surelet.io import lazy

KNOWN = "--psf gaussian:fwhm=3"
BATCH = f"restore in -o out {KNOWN}"
# The command, which stands still for good once the second output is half written.
STALLING = """
import time
from napari_surelet.cli import app
from napari_surelet.tiling.raw import RawArray

put, files = RawArray.__setitem__, []
def stalling(raw, region, pixels):
    put(raw, region, pixels)
    files.append(raw.path)
    if len(files) == 2:
        print("stalled", flush=True)
        time.sleep(600)
RawArray.__setitem__ = stalling
app()
"""


def summary(path="out/surelet-summary.csv"):
    with Path(path).open(encoding="utf-8-sig", newline="") as file:
        return list(csv.DictReader(file))


def names(folder="out"):
    return sorted(p.relative_to(folder).as_posix() for p in Path(folder).rglob("*") if p.is_file())


def test_a_batch_goes_past_a_bad_file_and_sums_up(surelet, save):
    save("in/a é.TIF")
    save("in/c.tif")
    Path("in/b.tif").write_bytes(Path("in/c.tif").read_bytes()[:2000])
    Path("in/notes.txt").touch()
    Path("in/._c.tif").touch()
    done = surelet(BATCH, status=1)
    assert [line for line in done.stderr.splitlines() if "b.tif: the file is cut off" in line]
    assert ("notes.txt" in done.stdout, "2 restored, 1 failed" in done.stdout) == (True, True)
    assert names() == ["a é.tif", "c.tif", "surelet-summary.csv"]
    rows = summary()
    assert [row["outcome"] for row in rows] == ["restored", "failed", "restored"]
    wanted = {"psf": "gaussian", "fwhm_x_px": "3", "fwhm_x": "0.3", "reliable": "yes"}
    assert rows[0].items() >= wanted.items()
    assert min(float(rows[0][key]) for key in ("seconds", "noise_gain")) > 0


@pytest.mark.parametrize("stop", ["kill", "terminate"])
def test_a_stopped_batch_leaves_whole_files_and_resumes(surelet, save, scene, stop):
    for seed, name in enumerate("abc"):
        save(f"in/{name}.tif", scene(seed=seed))
    command = [sys.executable, "-c", STALLING, *BATCH.split()]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as process:
        assert "stalled\n" in process.stdout
        getattr(process, stop)()
        process.communicate()
    assert [name for name in names() if name.endswith(".tif")] == ["a.tif"]
    if stop == "terminate" and hasattr(signal, "SIGKILL"):
        assert (process.returncode, names()) == (130, ["a.tif", "surelet-summary.csv"])
        assert [row["outcome"] for row in summary()] == ["restored", "not run", "not run"]
    before = Path("out/a.tif").stat().st_mtime_ns
    surelet(f"{BATCH} --resume")
    assert [row["outcome"] for row in summary()] == ["skipped", "restored", "restored"]
    assert (summary()[0]["fwhm_x_px"], Path("out/a.tif").stat().st_mtime_ns) == ("3", before)
    surelet(f"restore in -o whole {KNOWN}")
    assert sorted(path.name for path in Path("out").iterdir()) == names("whole")
    assert Path("out/b.tif").read_bytes() == Path("whole/b.tif").read_bytes()


def test_resuming_never_mixes_settings(surelet, save):
    save("in/a.tif")
    surelet(BATCH)
    assert "--resume" in surelet(BATCH, status=1).stderr
    assert "these options" in surelet(f"{BATCH} --nonnegative --resume", status=1).stderr
    surelet(f"{BATCH} --resume --save-psf")
    assert io.read("out/a.psf.tif").data.sum() == pytest.approx(1)
    surelet(f"{BATCH} --nonnegative --resume --overwrite")
    assert io.read("out/a.tif").record.settings["nonnegative"] is True


@pytest.mark.parametrize(("end", "replaced"), [("resolution_x_px", True), ("my remarks", False)])
def test_resuming_replaces_a_summary_unless_a_column_was_added(surelet, save, end, replaced):
    save("in/a.tif")
    surelet(BATCH)
    columns = [*summary()[0], "my remarks"]
    header = ",".join(columns[: columns.index(end) + 1])
    (path := Path("out/surelet-summary.csv")).write_text(header)
    surelet(f"{BATCH} --resume")
    assert (path.read_text("utf-8") != header) == replaced


def test_no_input_of_the_run_is_overwritten(surelet, save, scene):
    save("in/a.tif")
    Image.fromarray(scene()).save("in/a.png")
    os.link("in/a.tif", "link.tif")
    before = Path("in/a.tif").read_bytes()
    for text in ("in -o in", "in/a.tif -o link.tif", "in/a.png -o in/a.tif --mask in/a.tif"):
        done = surelet(f"restore {text} --overwrite {KNOWN}", status=1)
        assert "would overwrite an input" in done.stderr
    assert Path("in/a.tif").read_bytes() == before


def test_patterns_folders_and_like_names_get_an_output_each(surelet, save, scene):
    for name in ("in/x/a.tif", "in/y/a.TIF", "in/y/b[1].tif"):
        save(name)
    Image.fromarray(scene()).save("in/x/a.png")
    surelet(f"restore in/*/*.tif -o flat --summary s.csv {KNOWN}")
    assert names("flat") == ["b[1].tif", "x/a.tif", "y/a.tif"]
    assert "--recursive" in surelet(BATCH, status=2).stderr
    surelet(f"{BATCH} -r --format fits")
    assert names()[1:] == ["x/a_png.fits", "x/a_tif.fits", "y/a.fits", "y/b[1].fits"]
    assert "pass a folder" in surelet("restore in/x -o one.tif", status=2).stderr
    assert "no such file" in surelet("restore *.czi -o none", status=1).stderr


def test_series_share_a_file_where_the_format_allows(surelet, scene):
    images = [fits.ImageHDU(scene(seed=seed), name=f"CCD{seed}") for seed in (1, 2)]
    fits.HDUList([fits.PrimaryHDU(), *images]).writeto("a.fits")
    surelet(f"restore a.fits -o out/b.fits {KNOWN}")
    surelet(f"restore a.fits -o out/b.tif {KNOWN}")
    surelet("restore a.fits -o out/c.tif --series ccd2 --recipe out/b.fits[2]")
    assert names() == ["b.fits", "b_s1.tif", "b_s2.tif", "c.tif"]
    for name in ("b_s2.tif", "c.tif"):
        np.testing.assert_array_equal(tifffile.imread(f"out/{name}"), fits.getdata("out/b.fits", 2))


def test_an_ome_image_in_two_files_is_restored_once(surelet, scene):
    Path("in").mkdir()
    ids = [uuid.UUID(int=number).urn for number in (1, 2)]
    planes = "".join(
        f'<TiffData FirstC="{n}" IFD="0" PlaneCount="1"><UUID FileName="c{n}.ome.tif">{own}</UUID>'
        "</TiffData>"
        for n, own in enumerate(ids)
    )
    for number, own in enumerate(ids):
        xml = (
            f'<?xml version="1.0"?><OME xmlns="http://www.openmicroscopy.org/Schemas/OME/2016-06" '
            f'UUID="{own}"><Image ID="Image:0"><Pixels ID="Pixels:0" DimensionOrder="XYCZT" '
            f'Type="uint16" SizeX="72" SizeY="64" SizeC="2" SizeZ="1" SizeT="1">{planes}</Pixels>'
            "</Image></OME>"
        )
        tifffile.imwrite(
            f"in/c{number}.ome.tif", scene(seed=number), description=xml, metadata=None
        )
    surelet(BATCH)
    assert names() == ["c0.ome.tif", "surelet-summary.csv"]
    assert io.read("out/c0.ome.tif").data[1].mean() == pytest.approx(scene(seed=1).mean(), rel=0.02)
    assert "part of" in summary()[-1]["notes"]


def test_a_large_file_is_streamed_to_the_same_pixels(surelet, save, scene, monkeypatch):
    save("a.tif", scene(2, 64, 72), "TYX")
    surelet(f"restore a.tif -o small.tif --tile-shape 40 {KNOWN}")
    monkeypatch.setattr(lazy, "IN_MEMORY_PIXELS", 64)
    surelet(f"restore a.tif -o large.zarr --tile-shape 40 {KNOWN}")
    np.testing.assert_array_equal(io.read("large.zarr").data, tifffile.imread("small.tif"))


def test_clipping_is_a_warning_even_when_quiet(surelet, save):
    save("in/a.tif")
    done = surelet(f"{BATCH} --dtype uint8 --value-range 0,255 --quiet")
    assert (done.stdout, "clipped" in done.stderr) == ("", True)
    assert int(summary()[0]["clipped_pixels"]) > 100


def test_names_stay_text_in_the_terminal_and_the_summary(surelet, scene, monkeypatch):
    channels = (io.ChannelInfo('=1+1,"\x1b[2J\n'),)
    io.write("@[bold]a.ome.tif", io.Image(scene(), "YX", channels=channels))
    monkeypatch.setenv("FORCE_COLOR", "1")
    monkeypatch.setenv("TERM", "xterm")
    done = surelet(f"restore @[bold]a.ome.tif -o out {KNOWN}")
    assert ("@[bold]a.ome.tif" in done.stderr, "left" in done.stderr) == (True, True)
    assert summary()[0]["input"] == "'@[bold]a.ome.tif"
    assert summary()[0]["channel_name"] == "'=1+1,\"\\x1b[2J\\n"
