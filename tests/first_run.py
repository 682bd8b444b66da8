"""A program that calls the kernels in common use, and prints a digest of each result."""

import hashlib
import os
import subprocess
import sys


def digests(cache):
    """Run it in a new process, which compiles whatever the folder `cache` does not hold."""
    settings = os.environ | {"NUMBA_CACHE_DIR": str(cache)}
    return subprocess.check_output([sys.executable, __file__], env=settings, text=True)


def results():
    import numpy as np

    import napari_surelet as sl
    from napari_surelet import samples

    plane = samples.filaments().observed[:160, :160]
    yield sl.deconvolve(plane)
    yield sl.deconvolve(plane, sl.Gaussian(3), quality="best")
    yield sl.deconvolve(plane, sl.Gaussian(3), resolution=2, uncertainty=True)
    for method in "multi-wiener", "frame-sure", "stein-block":
        yield sl.deconvolve(plane[:64, :64], sl.Gaussian(3), method=method)
    stack = np.random.default_rng(0).poisson(np.tile(plane[:48, :48].clip(0), (16, 1, 1)))
    yield sl.deconvolve(stack, sl.Gaussian((3, 2, 2)), axes="ZYX")


if __name__ == "__main__":
    for result in results():
        print(hashlib.sha256(result.image).hexdigest())
