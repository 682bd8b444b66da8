import re
from pathlib import Path

import numpy as np
import pytest
import zarr


def test_the_getting_started_examples_run(tmp_path, monkeypatch):
    page = (Path(__file__).parents[1] / "docs" / "index.md").read_text("utf-8")
    monkeypatch.chdir(tmp_path)
    names = {}
    exec("\n".join(re.findall(r"```python\n(.*?)```", page, re.DOTALL)), names)
    result = names["result"]
    assert result.psf.fwhm == pytest.approx([2 * 2.355] * 2, rel=0.15)
    np.testing.assert_allclose(zarr.open_array("restored.zarr")[:], result.image, atol=0.05)
