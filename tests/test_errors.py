import ast
import pickle
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import napari_surelet as sl
from napari_surelet.cli.terminal import in_flags
from napari_surelet.errors import Message, message
from napari_surelet.plugin.wording import in_panel_words

SOURCE = Path(sl.__file__).parent
ADVICE = message("example", 'try {by_plane=True}, {psf="widefield"} or {pixel_size}')


def test_each_front_end_names_its_own_flag_or_field():
    assert ADVICE == 'try by_plane=True, psf="widefield" or pixel_size'
    assert in_flags(ADVICE) == "try --by-plane, --psf widefield or --pixel-size"
    assert in_panel_words(ADVICE) == "Try Plane by plane, PSF: Widefield or Pixel size."


@given(st.text() | st.sampled_from(["{axes}", "pass axes", "by_plane=True", "--a_b", "{"]))
def test_a_users_text_is_never_reworded(text):
    told = message("example", "{name} lacks {axes}", name=text).after(text)
    assert in_flags(told) == f"{text}{text} lacks --axes"
    assert in_flags(Message(text, "example")) == text


def test_a_code_chooses_the_advice_also_after_a_recipe_was_stored():
    psf = sl.Widefield(1.4, 0.5, pixel_size=0.07)
    result = sl.deconvolve(np.random.default_rng(0).poisson(50, (40, 40)), psf)
    (note,) = sl.Recipe.from_json(result.recipe.to_json()).channels[0].notes
    assert note.endswith("pass immersion_index.")
    assert in_flags(note).endswith("add immersion_index= to --psf.")
    assert in_panel_words(note).endswith("fill in Immersion index.")
    assert list(map(type, result.notes)) == [str]


def test_an_error_keeps_its_code_and_values_on_the_way_from_a_worker():
    with pytest.raises(sl.InputError) as refused:
        sl.deconvolve(np.ones((8, 8)), tile_shape=-3)
    told = pickle.loads(pickle.dumps(refused.value))._message
    assert (told.code, told.values["value"]) == ("invalid-value", "-3")
    assert in_flags(told).startswith("--tile-shape is -3")


def test_no_error_or_note_is_made_without_a_code():
    calls = [
        (path.name, ast.unparse(node))
        for path in SOURCE.rglob("*.py")
        for node in ast.walk(ast.parse(path.read_text("utf-8")))
        if isinstance(node, ast.Call)
        and getattr(node.func, "id", "") in ("InputError", "Message")
        and isinstance(node.args[0], ast.Constant | ast.JoinedStr)
        and len(node.args) + len(node.keywords) < 2
    ]
    assert calls == []
