import csv

import numpy as np
import pytest

import napari_surelet as sl
import nights
from napari_surelet import io


@pytest.fixture
def night(tmp_path):
    return nights.save(tmp_path / "night", nights.DITHERED[:3])


def test_a_folder_becomes_a_restored_image_with_its_mean_table_and_report(surelet, night, tmp_path):
    (tmp_path / "night" / "a&b.fits").write_bytes(b"SIMPLE")
    done = surelet("combine night -o deep.fits --report")
    assert "Left out a&b.fits: it cannot be read" in done.stderr
    assert "Combined 3 of 4 frames, 180 s in all" in done.stdout
    combined, deep = sl.combine(night), io.read("deep.fits")
    np.testing.assert_array_equal(io.read("deep.combined.fits").data, combined.image)
    np.testing.assert_allclose(deep.data, sl.deconvolve(combined).image, atol=0.1)
    assert (deep.record.reliable, deep.header["LIVETIME"]) == (True, 180)
    with open("deep.frames.csv", encoding="utf-8-sig") as file:  # noqa: PTH123
        shifts = [row["shift_x_px"] for row in csv.DictReader(file)]
    assert list(map(float, shifts[1:])) == pytest.approx([0, -5.2, 2.5], abs=0.05)
    page = (tmp_path / "deep.report.html").read_text("utf-8")
    assert all(it in page for it in ('alt="Frames"', "a&amp;b.fits", "the mean of 3 frames"))


def test_earlier_outputs_in_the_folder_are_no_frames(surelet, night):
    command = "combine night -o night/deep.tif --no-restore -q"
    surelet(command)
    assert "--overwrite" in surelet(command, status=2).stderr
    surelet(command, "--overwrite")
    deep = io.read("night/deep.tif")
    assert ([it.name for it in deep.frames], deep.record) == ([it.name for it in night], None)
    assert np.median(io.read("night/deep.variance.tif").data) == pytest.approx(55, rel=0.25)


@pytest.mark.parametrize(
    ("words", "text"),
    [
        ("night -o night/frame2.fits --overwrite", "would overwrite an input"),
        ("night -o deep", "not named as a format"),
        ("night -o deep.fits --no-restore --denoise 0", "--denoise is for the restoration"),
        ("night -o deep.fits --color-filter rgb", "--color-filter is 'rgb'"),
    ],
)
def test_wrong_usage_is_refused_before_any_work(surelet, night, tmp_path, words, text):
    assert text in surelet(f"combine {words}", status=2).stderr
    assert sorted(tmp_path.rglob("*.*")) == night
