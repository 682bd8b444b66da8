"""The flags that say how the work is done, and --report."""

import socket
import sys
from pathlib import Path

import dask
import numpy as np
import pytest
from distributed import LocalCluster

from napari_surelet import io

KNOWN = "--psf gaussian:fwhm=3 --method wiener"


def test_workers_and_a_scheduler_give_what_threads_give(surelet, save):
    save("a.tif")
    surelet(f"restore a.tif -o threads.tif {KNOWN} --tile-shape 32")
    surelet(f"restore a.tif -o workers.ome.zarr {KNOWN} --tile-shape 32 --workers 1")
    options = {"host": "127.0.0.1", "dashboard_address": None, "n_workers": 1}
    with LocalCluster(**options, scheduler_kwargs={"dashboard_address": "127.0.0.1:0"}) as cluster:
        flags = f"{KNOWN} --tile-shape 32 --scheduler {cluster.scheduler_address}"
        surelet(f"restore a.tif -o scheduler.fits {flags}")
        assert any(name.startswith("store") for name in cluster.scheduler.task_prefixes)
    for name in ("workers.ome.zarr", "scheduler.fits"):
        np.testing.assert_array_equal(io.read(name).data, io.read("threads.tif").data)


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--workers 0", "1 or more"),
        ("--workers 1 --scheduler tcp://127.0.0.1:0", "pass one of them"),
        ("--memory plenty", "--memory is 'plenty'"),
    ],
)
def test_wrong_usage_is_named(surelet, save, flags, message):
    save("a.tif")
    assert message in surelet(f"restore a.tif -o b.tif {flags}", status=2).output


def test_a_scheduler_that_is_not_there_is_named(surelet, save):
    save("a.tif")
    with socket.socket() as ours, dask.config.set({"distributed.comm.timeouts.connect": "0.2s"}):
        ours.bind(("127.0.0.1", 0))
        command = f"restore a.tif -o b.tif --scheduler tcp://127.0.0.1:{ours.getsockname()[1]}"
        assert "cannot be reached" in surelet(command, status=2).output


def test_the_missing_extra_is_named(surelet, save, monkeypatch):
    save("a.tif")
    monkeypatch.setitem(sys.modules, "distributed", None)
    assert "[distributed]" in surelet("restore a.tif -o b.tif --workers 2", status=2).output


def test_a_batch_resumes_with_other_memory_and_gains_its_reports(surelet, save):
    save("a.tif")
    surelet(f"restore a.tif -o b.tif {KNOWN} --memory 200MB")
    before = Path("b.tif").stat().st_mtime_ns
    surelet(f"restore a.tif -o b.tif {KNOWN} --memory 1GB --lazy --report --resume")
    assert Path("b.tif").stat().st_mtime_ns == before
    page = Path("b.report.html").read_text("utf-8")
    assert "Deconvolution of a.tif" in page
    assert "(PSF) was estimated" not in page
    assert "noise was estimated" in page


def test_each_series_of_an_output_has_its_report(surelet, scene):
    io.write("a.ome.tif", [io.Image(scene(seed=seed), "YX") for seed in (0, 1)])
    surelet(f"restore a.ome.tif -o out {KNOWN} --report")
    names = sorted(path.name for path in Path("out").glob("*.html"))
    assert names == ["a_s0.report.html", "a_s1.report.html"]


def test_a_report_counts_bad_pixels_and_says_what_was_estimated(surelet, save, scene):
    image = scene().astype(np.float32)
    image[5, 5:8] = np.nan
    save("a.tif", image)
    surelet("restore a.tif -o b.ome.zarr --psf gaussian --noise sigma=1,gain=1 --lazy --report")
    page = Path("b.report.html").read_text("utf-8")
    assert "3 blank" in page
    assert "(PSF) was estimated" in page
    assert "noise was estimated" not in page
    surelet("restore a.tif -o c.tif --recipe b.ome.zarr --report")
    assert "was estimated from" not in Path("c.report.html").read_text("utf-8")
