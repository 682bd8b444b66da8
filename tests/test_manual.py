import re
import runpy
from pathlib import Path

import pytest

from napari_surelet.options import OPTIONS


def run_examples(name):
    page, names = (Path(__file__).parents[1] / "docs" / f"{name}.md").read_text("utf-8"), {}
    exec("\n".join(re.findall(r"```python\n(.*?)```", page, re.DOTALL)), names)
    return names


def test_the_getting_started_examples_run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    result = run_examples("index")["result"]
    assert result.psf.fwhm == pytest.approx([2 * 2.355] * 2, rel=0.15)
    assert result.reliable


@pytest.mark.parametrize("name", ["astronomy", "microscopy", "recipes", "varying"])
def test_a_guides_examples_give_a_reliable_result(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert run_examples(name)["result"].reliable


def test_the_manuals_table_of_options_is_current():
    tables = runpy.run_path(str(Path(__file__).parents[1] / "scripts" / "tables"))
    assert tables["PAGE"].read_text("utf-8") == tables["page"](), "run scripts/tables"
    assert all(f"| `{name}` |" in tables["page"]() for name in OPTIONS)
