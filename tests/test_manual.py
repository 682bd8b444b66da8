import re
from pathlib import Path

import numpy as np
import pytest
import zarr


def run_examples(name):
    page, names = (Path(__file__).parents[1] / "docs" / f"{name}.md").read_text("utf-8"), {}
    exec("\n".join(re.findall(r"```python\n(.*?)```", page, re.DOTALL)), names)
    return names


def test_the_getting_started_examples_run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    result = run_examples("index")["result"]
    assert result.psf.fwhm == pytest.approx([2 * 2.355] * 2, rel=0.15)
    np.testing.assert_allclose(zarr.open_array("restored.zarr")[:], result.image, atol=0.05)


@pytest.mark.parametrize("name", ["astronomy", "microscopy", "recipes"])
def test_a_guides_examples_give_a_reliable_result(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert run_examples(name)["result"].reliable
