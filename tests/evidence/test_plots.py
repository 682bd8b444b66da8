import io

import matplotlib as mpl
import numpy as np
import pytest
from matplotlib.figure import Figure
from matplotlib.text import Text

import napari_surelet as sl
from napari_surelet.evidence import PLOTS, examine, figures
from napari_surelet.inputs.optics import auto_psf


def texts(figure):
    return [text.get_text() for text in figure.findobj(Text)]


@pytest.mark.filterwarnings("ignore::napari_surelet.ReliabilityWarning")
def test_the_curve_marks_the_minimum_and_the_psf(image):
    evidence = examine(image, sl.deconvolve(image, sl.Gaussian(5)))
    _, minimum, chosen = figures(evidence)["Blur-SURE"].axes[0].lines
    assert minimum.get_xdata() == pytest.approx([4], rel=0.06)
    assert list(chosen.get_xdata()) == [5, 5]


@pytest.mark.filterwarnings("ignore::napari_surelet.ReliabilityWarning")
@pytest.mark.parametrize(
    ("psf", "options", "why"),
    [
        (sl.Gaussian(4), {}, ""),
        (sl.Gaussian(3), {}, "it was given"),
        (auto_psf({"na": 1, "wavelength": 0.52}, "µm"), {"pixel_size": 0.06}, "the stated optics"),
    ],
)
def test_the_curve_says_why_the_psf_is_away_from_its_minimum(image, psf, options, why):
    evidence = examine(image, sl.deconvolve(image, psf, **options))
    caption = figures(evidence)["Blur-SURE"].get_supxlabel().replace("\n", " ")
    assert why in caption
    assert bool(caption) == bool(why)


@pytest.mark.parametrize(("shape", "planes"), [((2000,), 0), ((24, 48, 48), 2)])
def test_lines_and_stacks_fit_a_narrow_dock(expose, shape, planes):
    image, figure = expose(shape), Figure((3.5, 2.8))
    evidence = examine(image, sl.estimate_psf(image, axes="ZYX"[-len(shape) :]))
    for title, draw in PLOTS.items():
        draw(evidence, figure)
        figure.savefig(io.BytesIO(), format="raw")
        if title == "Field":
            assert texts(figure) == ["One PSF serves the whole field."]
            continue
        (legend,) = figure.legends
        assert legend.get_window_extent().width < figure.bbox.width
        assert "After" not in texts(figure)
        if title == "PSF":
            assert sum(len(axes.images) for axes in figure.axes) == planes


def test_colours_follow_the_style(image, result):
    with mpl.rc_context({"text.color": "ivory"}):
        lines = figures(examine(image, result))["Spectrum"].axes[0].lines
    assert {line.get_label(): line.get_color() for line in lines}["Fitted model"] == "ivory"


@pytest.mark.parametrize("deviation", [0, 1])
def test_an_empty_image_says_so(deviation):
    image = np.random.default_rng(0).normal(5, deviation, (48, 48))
    drawn = figures(examine(image, sl.estimate_psf(image)))
    assert "Too little" in texts(drawn["Blur-SURE"])[0]
    assert bool(drawn["Spectrum"].axes) == bool(deviation)
