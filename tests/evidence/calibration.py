"""How often a wrong PSF or noise is found out. Run it for the table in benchmarks.md."""

import itertools
import sys
import warnings
from collections import Counter
from pathlib import Path

import numpy as np

import napari_surelet as sl

# The stated width and noise deviation, as multiples of the true ones.
MODELS = [(1, 1), (0.7, 1), (1.25, 1), (1.6, 1), (10, 1), (1, 0.5), (1, 2)]
FINDINGS = ("psf-too-wide", "noise-understated", "noise-overstated", "reliable")

if __name__ == "__main__":
    sys.path.append(str(Path(__file__).parents[1]))
    import simulated as sim

    warnings.simplefilter("ignore", sl.ReliabilityWarning)
    counts = {model: Counter() for model in MODELS}
    scenes = (sim.stars, sim.filaments, sim.photograph)
    for seed, (scene, fwhm, gain) in enumerate(itertools.product(scenes, (2.5, 4), (1, 30))):
        rng = np.random.default_rng(seed)
        light = sim.blurred(scene(rng, (240, 240)), sim.gaussian(fwhm))[24:-24, 24:-24]
        image = rng.poisson(gain * light)
        for width, noise in MODELS:
            result = sl.deconvolve(image, sl.Gaussian(width * fwhm), noise=sl.Noise(0, noise**2))
            counts[width, noise].update([*sim.codes(result), *["reliable"] * result.reliable])
    print(FINDINGS)
    for model, count in counts.items():
        print(model, [count[code] for code in FINDINGS])
