import numpy as np
import pytest
from scipy import ndimage

import napari_surelet as sl
import simulated as sim

TREATMENTS = {
    "arcsinh": ("stretched", lambda x: np.arcsinh(100 * x)),
    "midtones": ("stretched", lambda x: x / (x + 0.02)),
    "gamma": ("stretched", lambda x: x.clip(0) ** 0.45),
    "unsharp": ("sharpened", lambda x: 3 * x - 2 * ndimage.gaussian_filter(x, 2.5)),
}


@pytest.mark.parametrize("fwhm", [3, 5])
@pytest.mark.parametrize("name", TREATMENTS)
def test_a_treated_image_is_told_so_and_gets_no_hollow_stars(name, fwhm):
    code, treat = TREATMENTS[name]
    light = sim.observed(sim.stars, sim.moffat(fwhm), 40)
    light -= np.percentile(light, 1)
    with pytest.warns(sl.ReliabilityWarning, match=code):
        result = sl.deconvolve(treat(light / light.max()))
    peaks = (light == ndimage.maximum_filter(light, 21)) & (light > 0.1 * light.max())
    assert peaks.sum() >= 3
    assert (result.image / ndimage.maximum_filter(result.image, 9))[peaks].min() > 0.97


def test_a_linear_image_is_not():
    assert sim.estimate(sim.observed(sim.stars, sim.moffat(4), 40)).reliable
