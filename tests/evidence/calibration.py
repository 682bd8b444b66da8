"""How often the residual's verdict finds a fault. Run it for the table in evidence.md."""

import itertools
import sys
from collections import Counter
from pathlib import Path

import numpy as np

import napari_surelet as sl
from napari_surelet.evidence import residual

# The stated width and noise deviation, as multiples of the true ones.
MODELS = [(1, 1), (0.7, 1), (1.25, 1), (1.6, 1), (1, 0.5), (1, 2)]
FINDINGS = ("seems", "understated", "overstated", "off by", "cautious", "level of the noise")

if __name__ == "__main__":
    sys.path.append(str(Path(__file__).parents[1]))
    import simulated as sim

    counts = {model: Counter() for model in MODELS}
    scenes = (sim.stars, sim.filaments, sim.photograph)
    for seed, (scene, fwhm, gain) in enumerate(itertools.product(scenes, (2.5, 4), (1, 30))):
        rng = np.random.default_rng(seed)
        light = sim.blurred(scene(rng, (240, 240)), sim.gaussian(fwhm))[24:-24, 24:-24]
        image = rng.poisson(gain * light)
        for width, noise in MODELS:
            result = sl.deconvolve(image, sl.Gaussian(width * fwhm), noise=sl.Noise(0, noise**2))
            verdict = residual(image, result).verdict
            counts[width, noise].update(words for words in FINDINGS if words in verdict)
    print(FINDINGS)
    for model, count in counts.items():
        print(model, [count[words] for words in FINDINGS])
