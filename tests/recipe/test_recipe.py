import json
import pickle
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import napari_surelet as sl
from fields import blur, counted, filaments, gaussian, holds, noisy, rms

KERNEL, TRUTH = gaussian(1.5, 1.5), 10 * filaments((128, 128))
IMAGE = counted(blur(TRUTH, KERNEL))
VERSION_1, VERSION_2, VERSION_3 = (Path(__file__).with_name(f"version-{n}.json") for n in (1, 2, 3))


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
    (old,), (new,) = json.loads(text)["channels"], json.loads(recipe.to_json())["channels"]
    constants = old.pop("constants") | {"restrained": False}
    added = [new.pop(name) for name in ("estimated", "resolution", "valid", "color_filter")]
    assert (added, new.pop("markers")) == ([[], [0, 0], None, "auto"], [])
    assert (new.pop("map_scale"), new["noise"].pop("spectrum")) == (1, [])
    assert [new.pop(it) for it in ("planes", "errors", "blur_left", "denoise")] == [
        None,
        None,
        [],
        1,
    ]
    assert [new.pop(it) for it in ("residual_share", "blank_planes", "line_shift")] == [1, False, 0]
    assert [new.pop(it) for it in ("remove_haze", "fusion", "alignment")] == [False, None, None]
    assert new.pop("sharpest") == min(recipe.channels[0].psf.fwhm)
    assert new.pop("parameters") | new == constants | old
    assert rms(recipe.apply(IMAGE).image - TRUTH) < 0.6 * rms(IMAGE - TRUTH)


def test_a_recipe_of_version_2_opens_whole_and_restores():
    recipe = sl.Recipe.from_json(VERSION_2.read_text())
    assert holds(json.loads(recipe.to_json()), json.loads(VERSION_2.read_text()))
    assert (recipe.estimated, recipe.channels[0].notes[0].code) == (("noise",), "immersion-assumed")
    assert rms(recipe.apply(IMAGE).image - TRUTH) < 0.6 * rms(IMAGE - TRUTH)


def test_a_recipe_of_version_2_counts_the_noise_that_it_keeps_in_its_risk():
    recipe = sl.Recipe.from_json(VERSION_2.read_text())
    kept = recipe.apply(IMAGE, denoise=0.5).risk.mse - recipe.channels[0].risk.mse
    assert kept == pytest.approx(0.5**2 * (IMAGE.mean() + 1), rel=0.15)


def test_a_recipe_of_version_3_opens_whole_and_restores():
    recipe = sl.Recipe.from_json(VERSION_3.read_text())
    assert json.loads(recipe.to_json()) == json.loads(VERSION_3.read_text())
    result = recipe.apply(IMAGE)
    assert (result.channels[0].denoise, result.risk.mse) == (
        0.75,
        pytest.approx(recipe.channels[0].risk.mse, rel=1e-3),
    )
    assert rms(result.image - TRUTH) < 0.8 * rms(IMAGE - TRUTH)


def test_a_recipe_for_haze_time_and_alignment_opens_whole_and_restores():
    text = VERSION_3.with_stem("version-3-series").read_text()
    recipe = sl.Recipe.from_json(text)
    assert json.loads(recipe.to_json()) == json.loads(text)
    result = recipe.apply(np.array([[IMAGE, np.roll(IMAGE, 2, axis=1)]] * 2))
    first, second = (result.image + result.haze)[0, :, 4:-4, 4:-4]
    assert rms(second - first) < 0.2 * rms(IMAGE - TRUTH)


@pytest.mark.parametrize(
    ("field", "change", "text"),
    [
        ("alignment", {"shift": [1.0]}, "needs 2 values in channels.1..alignment"),
        ("alignment", {"magnification": 3}, "magnification"),
        ("fusion", {"left": 0}, "left"),
    ],
)
def test_an_unusable_alignment_or_fusion_is_refused_by_name(field, change, text):
    stored = json.loads(VERSION_3.with_stem("version-3-series").read_text())
    stored["channels"][1][field] |= change
    with pytest.raises(sl.InputError, match=text):
        sl.Recipe.from_json(json.dumps(stored))


@pytest.mark.parametrize("option", [{"nonnegative": True}, {"hot_pixels": False}])
def test_an_option_that_is_edited_in_a_recipe_takes_effect(option):
    image = IMAGE - 110 + 900 * np.eye(128)[:, :1] * np.eye(128)[60]
    fields = json.loads(sl.deconvolve(image, KERNEL).recipe.to_json())
    before = sl.Recipe.from_json(json.dumps(fields)).apply(image)
    fields["channels"][0] |= option
    after = sl.Recipe.from_json(json.dumps(fields)).apply(image)
    assert (before.image.min() < 0, before.bad_pixels.hot) == (True, 1)
    assert (after.image.min() < 0) + after.bad_pixels.hot == 1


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
        ('"version": 3', '"version": 4', "update napari-surelet"),
        ('"version": 3', '"version": 3, "version": 3', "twice"),
        ('"version": 3', '"version": 3, "boundry": "auto"', "unknown field 'boundry'"),
        ('"version": 3,', '"version": 3', "not valid JSON"),
        ("napari-surelet recipe", "other", "no recipe"),
        ('"levels"', '"level"', r"lacks channels\[0\].parameters.multi_wiener.levels"),
        ('"weights": [', '"weights": [1,', "weights"),
        ('"weights": [', '"weights": [NaN,', "weights"),
        ('"steps": [', '"steps": [1,', "a step for each axis"),
        ('"resolution": [', '"resolution": [1,', "2 values in .*resolution"),
        ('"multi_wiener_weight": ', '"multi_wiener_weight": 2', "multi_wiener_weight"),
        ('"gain"', '"gian"', "noise.gain"),
        ('"spectrum": []', '"spectrum": [1, 0]', "positive powers"),
        ('"spectrum": []', '"spectrum": [[[1, 2]]]', "more than 2 axes"),
        ('"std"', '"rms": 1, "std"', r"unknown field 'channels\[0\].risk.rms'"),
        ('"levels": 3', '"levels": 30', "30 as .*levels"),
        ('"hot_pixels": true', '"hot_pixels": "no"', "True or False"),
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
@settings(max_examples=600)
def test_any_wrong_value_is_refused_or_stored_again(data, value):
    fields = json.loads(data.draw(st.sampled_from([VERSION_1, VERSION_2])).read_text())
    table, key = data.draw(st.sampled_from(list(places(fields))))
    table[key] = value
    try:
        recipe = sl.Recipe.from_json(json.dumps(fields))
    except sl.InputError as error:
        recipe = error
    assert isinstance(recipe, sl.InputError) or sl.Recipe.from_json(recipe.to_json()) == recipe


@pytest.mark.parametrize("field", ["saturation", "strength", "darkest"])
def test_true_is_not_read_as_the_number_one(result, field):
    document = json.loads(result.recipe.to_json())
    document["channels"][0][field] = True
    with pytest.raises(sl.InputError, match=f"true or false as channels.0..{field}"):
        sl.Recipe.from_json(json.dumps(document))
