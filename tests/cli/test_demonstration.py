import re
import sys

import numpy as np
import pytest
import skimage
from typer.testing import CliRunner

from napari_surelet import samples
from napari_surelet.cli import app


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_the_picture_is_sharper_on_the_right_and_the_width_is_found():
    run = CliRunner().invoke(app, ["demo", "--output", "é demo.png"])
    assert run.exit_code == 0, run.output
    assert float(re.search(r"FWHM ([\d.]+)", run.output)[1]) == pytest.approx(
        samples.filaments().fwhm, rel=0.1
    )
    before, after = np.array_split(skimage.io.imread("é demo.png")[100:-100, :, 0] / 255, 2, axis=1)
    assert np.diff(after, axis=0).std() > 1.2 * np.diff(before, axis=0).std()


def test_where_no_window_can_open_a_picture_is_written(tmp_path, monkeypatch):
    if sys.platform == "linux":
        monkeypatch.delenv("DISPLAY", raising=False)
        monkeypatch.delenv("WAYLAND_DISPLAY", raising=False)
    else:
        monkeypatch.setenv("QT_QPA_PLATFORM", "minimal")
    run = CliRunner().invoke(app, ["demo"])
    assert run.exit_code == 0, run.output
    assert "goes to a picture" in run.output
    assert (tmp_path / "surelet-demo.png").read_bytes().startswith(b"\x89PNG")


def test_a_display_without_opengl_gets_a_picture(tmp_path, monkeypatch):
    monkeypatch.setenv("QT_QPA_PLATFORM", "minimal")
    run = CliRunner().invoke(app, ["demo"])
    assert run.exit_code == 0, run.output
    assert (tmp_path / "surelet-demo.png").exists()


def test_an_unwritable_output_gets_a_plain_message():
    run = CliRunner().invoke(app, ["demo", "-o", "missing/demo.png"])
    assert run.exit_code == 1
    assert "Cannot write" in run.output


def test_an_output_that_is_not_a_png_is_refused_and_kept(tmp_path):
    (tmp_path / "data.tif").write_bytes(b"data")
    assert CliRunner().invoke(app, ["demo", "-o", "data.tif"]).exit_code == 2
    assert (tmp_path / "data.tif").read_bytes() == b"data"
