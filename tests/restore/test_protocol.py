"""A method that is no weighted sum takes the one path, with one line in the table of methods."""

from dataclasses import dataclass

import numpy as np
import pytest
from typer.testing import CliRunner

import napari_surelet as sl
from fields import noisy, photograph
from napari_surelet import io
from napari_surelet.cli import app
from napari_surelet.evidence.methods import methods_text
from napari_surelet.restore import METHODS
from napari_surelet.restore.method import Description, MethodFit, Restoration, Traits

PIXELS = noisy(photograph(), 2)


@dataclass(frozen=True)
class ClipParameters:
    levels: tuple[float, float]
    label: str


class Clip:
    """Clips at the quartiles of the sample, and takes the result to explain the data."""

    Parameters, halo, bytes_per_pixel = ClipParameters, (2, 2), 8
    TRAITS, finest, gap = Traits(), (0, 0), 0

    def __init__(self, levels):
        self.levels = levels

    @classmethod
    def build(cls, model, parameters):
        return cls(parameters.levels)

    @classmethod
    def fit(cls, context):
        values = np.concatenate([tile.pixels.ravel() for tile in context.tiles((0, 0), False)])
        return MethodFit(ClipParameters(tuple(np.percentile(values, [25, 75])), "é"), None)

    def describe(self):
        return Description("clipping", ["Nothing else ran."], ["A. Source"])

    def restore(self, tile):
        return Restoration(tile, tile.core.clip(*self.levels), tile.core)


@pytest.fixture
def result(monkeypatch):
    monkeypatch.setitem(METHODS, "clip", Clip)
    options = {"method": "clip", "hot_pixels": False, "tile_shape": 50, "lazy": True}
    return sl.deconvolve(PIXELS, sl.Gaussian(2), **options)


@pytest.mark.filterwarnings("ignore::napari_surelet.ReliabilityWarning")
def test_it_is_fitted_tiled_stored_and_described(result):
    expected = PIXELS.clip(*np.percentile(PIXELS, [25, 75]))
    np.testing.assert_allclose(result.image, expected, rtol=1e-5)
    recipe = sl.Recipe.from_json(result.recipe.to_json())
    assert recipe == result.recipe
    np.testing.assert_allclose(recipe.apply(PIXELS).image, expected, rtol=1e-5)
    paragraph, references = methods_text(result)
    assert ("The method was clipping. Nothing else ran." in paragraph, references) == (
        True,
        ["A. Source"],
    )


def test_the_command_offers_it(result, tmp_path):
    io.write(tmp_path / "a.tif", io.Image(PIXELS, "YX"))
    paths = [str(tmp_path / "a.tif"), "-o", str(tmp_path / "b.tif")]
    flags = ["--method", "clip", "--no-hot-pixels", "--psf", "gaussian:fwhm=2"]
    assert CliRunner().invoke(app, ["restore", *paths, *flags]).exit_code == 0
    np.testing.assert_allclose(io.read(tmp_path / "b.tif").data, result.image, rtol=1e-5)
