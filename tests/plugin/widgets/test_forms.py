"""From what is typed to the arguments of the core."""

import numpy as np
import pytest

import napari_surelet as sl
from napari_surelet import io
from napari_surelet.plugin.scripting import script
from napari_surelet.plugin.widgets import DeconvolveWidget
from napari_surelet.plugin.widgets.forms.fields import NumbersField
from napari_surelet.plugin.wording import explained
from napari_surelet.restore import METHODS

STACK = np.zeros((2, 5, 16, 16), np.float32)


@pytest.fixture
def panel(model, qapp):
    return DeconvolveWidget(model)


def typed(panel, family, **texts):
    panel.psf.choice.value = family
    for name, text in texts.items():
        panel.psf.families[family][name].value = text
    return panel.calls()[0].psf


def with_optics(model):
    infos = tuple(io.ChannelInfo(na=1.2, wavelength=it, pinhole=0.8) for it in (0.45, 0.6))
    return model.add_image(
        STACK,
        axis_labels=("c", "z", "y", "x"),
        scale=(1, 300, 100, 100),
        units=("pixel", "nm", "nm", "nm"),
        metadata={"surelet_file": io.Image(STACK, "CZYX", channels=infos)},
    )


@pytest.mark.parametrize(
    ("text", "numbers"),
    [(" ", []), ("1e-18", [1e-18]), ("2, 3", [2, 3]), ("0.2×0.1 x 0.1", [0.2, 0.1, 0.1])],
)
def test_numbers_are_read_as_people_type_them(qapp, text, numbers):
    field = NumbersField("Size", "")
    field.value = text
    assert field.numbers() == numbers


@pytest.mark.parametrize("text", ["0,5", "4,095", "nan", "3 px"])
def test_what_is_not_plainly_a_number_is_refused(qapp, text):
    field = NumbersField("Size", "")
    field.value = text
    with pytest.raises(sl.InputError, match=f'Size is "{text}"'):
        field.numbers()


@pytest.mark.parametrize(
    ("family", "texts", "psf"),
    [
        ("jinc", {}, "jinc"),
        ("widefield", {}, "widefield"),
        ("gaussian", {"fwhm": "3 4"}, sl.Gaussian((3, 4))),
        ("moffat", {"fwhm": "3", "beta": "2.5"}, sl.Moffat(3, 2.5)),
        ("anisotropic", {"major": "4", "minor": "2"}, sl.Anisotropic(4, 2)),
        ("elliptical-moffat", {"major": "4", "minor": "2"}, sl.EllipticalMoffat(4, 2)),
        ("airy", {"obstruction": "0"}, sl.Airy(obstruction=0)),
        (
            "confocal",
            {"na": "1.4", "wavelength": "520", "pixel_size": "0.05", "pinhole": "0"},
            sl.Confocal(1.4, 0.52, pixel_size=0.05, pinhole=0),
        ),
    ],
)
def test_fields_state_a_model_that_a_script_states_again(model, panel, family, texts, psf):
    model.add_image(STACK[0, 0])
    assert typed(panel, family, **texts) == psf
    stated = script("deconvolve_layer", panel.calls()).splitlines()[-3]
    assert eval(stated.strip(), {"sl": sl}) == (psf,)


@pytest.mark.parametrize(
    ("family", "texts", "message"),
    [
        ("confocal", {"na": "1"}, "needs Wavelength"),
        ("moffat", {"beta": "2"}, "needs FWHM; fill it in, or leave every field out"),
        ("widefield", {"na": "1", "wavelength": "0.5"}, "pixel size in µm; fill in Pixel size"),
        ("airy", {"aperture": "2", "wavelength": "1"}, "pixel size in arcsec; fill in"),
        ("widefield", {"na": "1 1.2"}, "NA has 2 values; type one"),
    ],
)
def test_what_is_lacking_is_asked_for_by_its_label(model, panel, family, texts, message):
    model.add_image(STACK[0, 0])
    with pytest.raises(sl.InputError) as refused:
        typed(panel, family, **texts)
    assert message in explained(refused.value)


def test_optics_come_from_the_layer_for_each_channel_unless_typed(model, panel):
    with_optics(model)
    assert typed(panel, "confocal") == [sl.Confocal(1.2, it, pinhole=0.8) for it in (0.45, 0.6)]
    fields = panel.psf.families["confocal"]
    assert fields["wavelength"].native.placeholderText() == "0.45 0.6 (file)"
    assert fields["pixel_size"].native.placeholderText() == "0.3 × 0.1 × 0.1 (layer)"
    assert typed(panel, "widefield", na="1 1.1") == [
        sl.Widefield(1, 0.45),
        sl.Widefield(1.1, 0.6),
    ]


def test_only_options_that_were_changed_are_stated(model, panel):
    with_optics(model)
    options = panel.settings
    assert panel.calls()[0].options == {"axes": "CZYX"}
    assert set(options.method.choices) == set(METHODS)
    assert set(options.quality.choices) == {"standard", "best"}
    options.quality.value, options.by_plane.value, options.hot_pixels.value = "best", True, False
    options.sigma.value, options.gain.value, options.saturation.value = "2 3", "0.5", "4095"
    assert panel.calls()[0].options == {
        "axes": "CZYX",
        "quality": "best",
        "by_plane": True,
        "hot_pixels": False,
        "noise": [sl.Noise(2, 0.5), sl.Noise(3, 0.5)],
        "saturation": 4095,
    }


def test_channels_that_come_last_can_be_named(model, panel):
    model.add_image(np.zeros((16, 16, 2)))
    panel.image.axes[0].value = "Y"
    with pytest.raises(sl.InputError, match="both set to image rows"):
        panel.calls()
    panel.image.axes[1].value, panel.image.axes[2].value = "X", "C"
    assert not panel.image.axes[2].native.isHidden()
    assert panel.calls()[0].options["axes"] == "YXC"
