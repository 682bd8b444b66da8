"""Each public function has References, and each example in a public docstring runs."""

import doctest
import inspect

import pytest

import napari_surelet as sl
from napari_surelet import evidence, io, plugin

PUBLIC = {name: getattr(it, name) for it in (sl, io, evidence, plugin) for name in it.__all__}
FUNCTIONS = [name for name, value in PUBLIC.items() if inspect.isfunction(value)]


@pytest.mark.parametrize("name", FUNCTIONS)
def test_a_public_function_has_references(name):
    assert "References\n----------\n" in inspect.getdoc(PUBLIC[name])


@pytest.mark.parametrize("name", [*FUNCTIONS, "Airy", "Widefield"])
def test_the_example_runs(name, request, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    if name in plugin.__all__:
        viewer = request.getfixturevalue("viewer")
        monkeypatch.setattr("napari.Viewer", lambda: viewer)
    text, names = inspect.getdoc(PUBLIC[name]), {name: PUBLIC[name]}
    example = doctest.DocTestParser().get_doctest(text, names, name, None, 0)
    outcome = doctest.DocTestRunner().run(example)
    assert (outcome.attempted > 0, outcome.failed) == (True, 0)
