"""Compile the kernels, or load them, while the user is still looking at the panel."""

import threading

import numpy as np

import napari_surelet as sl
from napari_surelet import samples
from napari_surelet.numerics.progress import Progress

done = threading.Event()


def warm_up(progress: Progress) -> None:
    """Restore a small plane and a small stack, as the first click would."""
    sl.deconvolve(samples.star_field().observed[:192, :192], progress=progress)
    stack = np.random.default_rng(0).poisson(50, (16, 48, 48))
    sl.deconvolve(stack, sl.Gaussian(2.5), axes="ZYX", progress=progress)
    done.set()
