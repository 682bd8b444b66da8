import base64
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from lxml import html
from scipy import ndimage

import napari_surelet as sl
from fields import blur, counted, gaussian, noisy, photograph, stars
from napari_surelet.evidence import report
from napari_surelet.evidence.methods import methods_text, psf_text
from napari_surelet.restore import METHODS
from napari_surelet.restore.papers.points import Iterates


def test_the_page_needs_no_other_file_and_names_stay_text(image, result):
    name = '</title><script>x</script> & "µ".tif'
    page = html.fromstring(report(image, result, name=name + "\udce9").encode())
    assert name in page.findtext(".//h1")
    assert name in page.findtext(".//title")
    assert not page.xpath("//script | //link | //*[@href] | //*[@role='alert']")
    sources = [source.removeprefix("data:image/png;base64,") for source in page.xpath("//@src")]
    assert [base64.b64decode(source)[1:4] for source in sources] == [b"PNG"] * 5
    assert f"± {result.risk.std:.2g}" in page.text_content()
    assert "4 × 4 pixels" in page.xpath("//p")[-1].text


@pytest.mark.parametrize("reliable", [True, False])
def test_notes_stay_text(image, result, reliable):
    note = '"<b>a</b> &amp; {{ name }}" is a layer'
    channel = replace(result.channels[0], reliable=reliable, notes=(note,))
    page = html.fromstring(report(image, replace(result, channels=(channel,))))
    assert page.xpath("//li/text()").count(note) == 1


def test_an_unreliable_result_opens_with_the_reason():
    image = np.ones((32, 32))
    with pytest.warns(sl.ReliabilityWarning):
        result = sl.deconvolve(image)
    page = html.fromstring(report(image, result))
    assert result.notes[0] in page.xpath("//*[@role='alert']")[0].text_content()
    assert "unreliable" in page.xpath("//p")[-1].text


@pytest.mark.parametrize("method", METHODS)
def test_each_method_cites_its_own_paper(image, method):
    author = {"frame-sure": "Pesquet", "stein-block": "Chesneau"}.get(method, "Luisier")
    result = sl.deconvolve(image, sl.Gaussian(4), method=method, noise=sl.Noise(3))
    paragraph, (reference,) = methods_text(result)
    assert author in paragraph
    assert author in reference
    assert "estimated from" not in paragraph


def test_blur_sure_is_cited_for_an_estimated_psf(result):
    paragraph, references = methods_text(result, {"psf"})
    assert "blur-SURE" in paragraph
    assert "parametric PSF estimation" in references[0]


def test_the_second_stage_is_described(image, result):
    best = sl.deconvolve(image[:64, :64], sl.Gaussian(4), quality="best")
    assert "shrinkage in groups of similar patches" in methods_text(best)[0]
    assert "shrinkage" not in methods_text(result)[0]


def test_the_network_its_training_its_check_and_the_resolution_are_stated(result):
    paragraph = methods_text(result)[0]
    for words in ("trained neural network (small-1)", "simulated", "SURE", "FWHM of 2 × 2 pixels"):
        assert words in paragraph


def test_what_was_estimated_is_said_without_being_told(image, result):
    assert (result.estimated, result.recipe.apply(image).estimated) == (("noise",), ())
    assert "noise was estimated" in methods_text(result)[0]
    assert "blur-SURE" not in methods_text(result)[0]
    assert "blur-SURE" in methods_text(sl.deconvolve(image, "gaussian"))[0]
    assert "stored recipe" in methods_text(result.recipe.apply(image))[0]


def test_iterations_are_claimed_where_they_ran_and_only_there(monkeypatch):
    stops, after = set(), Iterates.after
    monkeypatch.setattr(
        Iterates, "after", lambda self, count: stops.add(count) or after(self, count)
    )
    widefield = sl.Widefield(fwhm=(2.5, 2.2, 2.2)).kernel()
    hazy = 20 + 3e3 * (np.random.default_rng(0).random((16, 48, 48)) < 0.003)
    for truth, kernel, expected in (
        (stars()[0], gaussian(1.3, 1.3), {5, 10, 20}),
        (hazy, widefield, set()),
        (photograph(), gaussian(1.3, 1.3), set()),
    ):
        stops.clear()
        observe = noisy if truth.max() < 256 else counted
        observed = observe(blur(truth, kernel), 1)
        paragraph = methods_text(sl.deconvolve(observed, kernel, method="multi-wiener"))[0]
        assert stops == expected
        assert ("after 5 and 10 Richardson-Lucy" in paragraph) == (5 in stops)
        assert ("20 Richardson-Lucy iterations replaced" in paragraph) == (20 in stops)
        assert ("Richardson-Lucy" in paragraph) == bool(stops)


@pytest.mark.parametrize(
    ("method", "fitted"),
    [("multi-wiener", "minimised Stein's"), ("adaptive", "evaluated on the image itself")],
)
def test_sure_is_said_to_have_fitted_the_weights_under_correlated_noise(image, method, fitted):
    correlated = sl.deconvolve(ndimage.gaussian_filter(image, 0.8), sl.Gaussian(4.4), method=method)
    assert fitted in (text := methods_text(correlated)[0])
    assert "correlated between pixels" in text


def test_the_parameters_of_a_psf_have_their_units():
    optics = sl.Widefield(1.4, 520, pixel_size=(0.1, 0.1))
    assert psf_text(optics) == (
        "a widefield model (NA 1.4, wavelength 0.52 µm, pixel size 0.1 × 0.1 µm)"
    )
    assert psf_text(sl.Moffat(3, 2.5)) == "a Moffat model (β 2.5)"


def test_the_manuals_example_runs(tmp_path, monkeypatch):
    manual = (Path(__file__).parents[2] / "docs" / "evidence.md").read_text("utf-8")
    monkeypatch.chdir(tmp_path)
    exec(manual.split("```python\n")[1].split("```")[0], {})
    assert len(list(tmp_path.glob("*.pdf"))) == 5
    assert "Xue and Blu 2015" in (tmp_path / "report.html").read_text("utf-8")
