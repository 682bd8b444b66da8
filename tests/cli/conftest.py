import numpy as np
import pytest
import tifffile
from scipy import ndimage
from typer.testing import CliRunner

from napari_surelet.cli import app


@pytest.fixture
def surelet(tmp_path, monkeypatch):
    """Runs the command in an empty folder. The text is split at spaces, and the rest is not."""
    monkeypatch.chdir(tmp_path)

    def run(text, *more, status=0):
        done = CliRunner().invoke(app, [*text.split(), *more], catch_exceptions=False)
        assert done.exit_code == status, done.output
        assert "a fault in" not in done.output
        return done

    return run


@pytest.fixture
def scene():
    """Makes points under a Gaussian blur of FWHM 3 along the last two axes, with photon noise."""

    def make(*shape, seed=0, share=0.02):
        rng, shape = np.random.default_rng(seed), shape or (64, 72)
        points = 8000.0 * (rng.random(shape) < share)
        mean = 30 + ndimage.gaussian_filter(points, 3 / 2.3548, axes=(-2, -1))
        return rng.poisson(mean).astype(np.uint16)

    return make


@pytest.fixture
def save(tmp_path, scene):
    """Writes an ImageJ TIFF with pixels of `size` micrometres."""

    def write(name, data=None, axes="YX", size=0.1):
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        data = scene() if data is None else data
        options = {"resolution": (1 / size,) * 2, "metadata": {"axes": axes, "unit": "um"}}
        tifffile.imwrite(tmp_path / name, data, imagej=True, **options)
        return data

    return write
