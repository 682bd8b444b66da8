import json
import re

import numpy as np
import pytest

from napari_surelet import io


def test_the_width_and_the_gain_are_found(surelet, save, scene):
    save("a.tif", scene(2, 128, 128), "CYX")
    (image,) = json.loads(surelet("psf a.tif --psf gaussian --json -o p.fits").stdout)["images"]
    channel = image["channels"][1]
    assert channel["fwhm_px"] == pytest.approx({"Y": 3, "X": 3}, rel=0.1)
    assert (channel["fwhm"]["X"], image["unit"]) == (pytest.approx(0.3, rel=0.1), "µm")
    assert channel["noise"]["gain"] == pytest.approx(1, rel=0.3)
    np.testing.assert_allclose(io.read("p.fits").data.sum(axis=(1, 2)), 1, rtol=1e-5)


def test_what_is_printed_can_be_passed_to_restore(surelet, save):
    save("a.tif")
    psf, noise = re.findall(r"(?:PSF|Noise) +(\S+)", surelet("psf a.tif --psf moffat").stdout)[:2]
    surelet(f"restore a.tif -o b.tif --psf {psf} --noise {noise}")
    assert type(io.read("b.tif").record.recipe.psf).__name__ == "Moffat"


def test_errors_are_one_line(surelet, save):
    save("a.tif")
    assert surelet("psf b.tif", status=1).stderr.startswith("Error: b.tif: there is no such file")
    assert "nothing to estimate" in surelet("psf a.tif --psf gaussian:fwhm=3", status=1).stderr
    assert "overwrite an input" in surelet("psf a.tif -o a.tif --overwrite", status=2).stderr
