"""The examples in the manual's pages on files run as they are written."""

import re
import shlex
from pathlib import Path

import numpy as np
import pytest
import zarr

from napari_surelet import io


def run_page(name, surelet):
    page, names = (Path(__file__).parents[2] / "docs" / name).read_text("utf-8"), {}
    for kind, code in re.findall(r"```(python|console)\n(.*?)```", page, re.DOTALL):
        if kind == "python":
            exec(code, names)
        for line in code.splitlines() if kind == "console" else ():
            surelet("", *shlex.split(line)[1:])
    return names


def test_the_worked_example_finds_every_spot_and_its_flux(surelet):
    names = run_page("measuring.md", surelet)
    assert names["result"].reliable
    control, treated = names["control"], names["treated"]
    found = sorted(map(tuple, np.round(names["positions"] / 0.1)))
    assert found == sorted(map(tuple, np.argwhere(names["spots"])))
    assert len(control) == len(treated) == 98
    assert control.mean() == pytest.approx(20_000, rel=0.03)
    assert treated.mean() / control.mean() == pytest.approx(1.5, rel=0.02)


def test_the_commands_run(surelet, save):
    save("cells.tif")
    save("last night/a.tif")
    run_page("command-line.md", surelet)
    np.testing.assert_array_equal(io.read("alike/a.tif").data, io.read("control.tif").data)


def test_the_script_runs(surelet, save):
    save("cells.ome.tif")
    assert run_page("formats.md", surelet)["recipe"].pixel_size == pytest.approx((0.1, 0.1))


def test_the_large_image_is_stored(surelet, scene):
    zarr.create_array("mosaic.zarr", data=scene(), chunks=(32, 32))
    names = run_page("large-images.md", surelet)
    np.testing.assert_array_equal(zarr.open_array("sharp.zarr"), names["result"].image)
