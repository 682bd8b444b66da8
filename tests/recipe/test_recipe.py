import json
import pickle
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import napari_surelet as sl
from fields import blur, counted, filaments, gaussian, noisy, rms

KERNEL, TRUTH = gaussian(1.5, 1.5), 10 * filaments((128, 128))
IMAGE = counted(blur(TRUTH, KERNEL))
VERSION_1 = Path(__file__).with_name("version-1.json")


@pytest.fixture(scope="module")
def result():
    return sl.deconvolve(IMAGE, "gaussian", pixel_size=0.1)


@pytest.mark.parametrize("psf", ["gaussian", KERNEL, sl.Moffat(3, 3)], ids=type)
def test_a_stored_recipe_gives_the_same_bits(psf):
    result = sl.deconvolve(np.stack([IMAGE, 3 * IMAGE.T]), psf, axes="CYX", nonnegative=True)
    recipe = sl.Recipe.from_json(result.recipe.to_json())
    assert recipe == result.recipe == pickle.loads(pickle.dumps(result.recipe))
    np.testing.assert_array_equal(recipe.apply(np.stack([IMAGE, 3 * IMAGE.T])).image, result.image)


def test_a_recipe_of_version_1_opens_whole_and_restores():
    text = VERSION_1.read_text()
    recipe = sl.Recipe.from_json(text)
    assert json.loads(recipe.to_json()) == json.loads(text)
    assert rms(recipe.apply(IMAGE).image - TRUTH) < 0.6 * rms(IMAGE - TRUTH)


def test_a_recipe_serves_another_exposure_and_a_series(result):
    frames = counted(np.stack([blur(TRUTH.T, KERNEL)] * 2), seed=8)
    other = result.recipe.apply(frames, axes="TYX", pixel_size=0.1005)
    assert other.reliable
    assert rms(other.image - TRUTH.T) < 1.05 * rms(result.image - TRUTH)


@pytest.mark.parametrize(
    ("image", "options", "message"),
    [(noisy(IMAGE, 40), {}, "times as strong"), (IMAGE, {"pixel_size": 0.2}, "pixel size is 0.2")],
)
def test_an_image_that_does_not_fit_is_doubted(result, image, options, message):
    with pytest.warns(sl.ReliabilityWarning, match=message):
        other = result.recipe.apply(image, **options)
    assert not other.reliable
    assert other.recipe == result.recipe


def test_an_image_with_other_channels_is_refused(result):
    with pytest.raises(sl.InputError, match="1 channel"):
        result.recipe.apply(np.stack([IMAGE] * 2), axes="CYX")


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be"])
def test_a_recipe_saved_on_windows_loads(result, encoding):
    data = result.recipe.to_json().replace("\n", "\r\n").encode(encoding)
    assert sl.Recipe.from_json(data) == result.recipe


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('"version": 1', '"version": 2', "update napari-surelet"),
        ('"version": 1', '"version": 1, "version": 1', "twice"),
        ('"version": 1', '"version": 1, "boundry": "auto"', "unknown field 'boundry'"),
        ('"version": 1,', '"version": 1', "not valid JSON"),
        ("napari-surelet recipe", "other", "no recipe"),
        ('"levels"', '"level"', r"lacks channels\[0\].levels"),
        ('"weights": [', '"weights": [1,', "weights"),
        ('"weights": [', '"weights": [NaN,', "weights"),
    ],
)
def test_a_damaged_recipe_names_its_fault(result, old, new, message):
    with pytest.raises(sl.InputError, match=message):
        sl.Recipe.from_json(result.recipe.to_json().replace(old, new))


def places(fields):
    for key in fields if isinstance(fields, dict) else range(min(len(fields), 1)):
        yield fields, key
        if isinstance(fields[key], dict | list):
            yield from places(fields[key])


@given(st.data(), st.sampled_from([None, True, -1, 0, 10**400, 1e300, "x", [], [[]], {}]))
@settings(max_examples=300)
def test_any_wrong_value_is_refused_or_stored_again(result, data, value):
    fields = json.loads(result.recipe.to_json())
    table, key = data.draw(st.sampled_from(list(places(fields))))
    table[key] = value
    try:
        recipe = sl.Recipe.from_json(json.dumps(fields))
    except sl.InputError as error:
        recipe = error
    assert isinstance(recipe, sl.InputError) or sl.Recipe.from_json(recipe.to_json()) == recipe
