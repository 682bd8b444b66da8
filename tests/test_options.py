import numpy as np
import pytest

from napari_surelet import InputError
from napari_surelet.noise.defects import StatedSaturation
from napari_surelet.options import OPTIONS


def check(name, value):
    return OPTIONS[name].kind.check(name, value)


@pytest.mark.parametrize(
    ("name", "value", "expected"),
    [
        ("pixel_size", np.array([0.5, 0.25]), (0.5, 0.25)),
        ("tile_shape", [np.int64(64), 32], (64, 32)),
        ("denoise", np.float32(0.5), 0.5),
        ("resolution", "auto", "auto"),
        ("saturation", np.inf, np.inf),
        ("lazy", np.True_, True),
        ("varying", np.False_, False),
        ("varying", " True", True),
    ],
)
def test_numpys_values_and_lists_become_plain_ones(name, value, expected):
    assert repr(check(name, value)) == repr(expected)


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("pixel_size", np.inf),
        ("pixel_size", (1, 1, 1, 1)),
        ("tile_shape", 64.0),
        ("tile_shape", True),
        ("denoise", "0.5"),
        ("denoise", (0.5, 0.5)),
        ("resolution", np.nan),
        ("saturation", np.nan),
        ("saturation", np.True_),
        ("lazy", 1),
        ("lazy", np.array([True])),
    ],
)
def test_an_error_names_the_option_its_value_and_the_way_out(name, value):
    with pytest.raises(InputError) as refused:
        check(name, value)
    assert str(refused.value).startswith(f"{name} is {value!r}; pass ")


def test_a_level_from_a_header_stays_marked_as_such():
    assert type(check("saturation", StatedSaturation(100))) is StatedSaturation
