"""The networks that ship."""

from importlib import resources

import numpy as np
import pytest

from napari_surelet.networks.catalog import ARCHITECTURES, stored


def test_the_weights_are_under_3_mb_in_all():
    files = list((resources.files("napari_surelet.networks") / "trained").iterdir())
    assert {file.name for file in files} == {f"{name}.npz" for name in ARCHITECTURES}
    assert sum(len(file.read_bytes()) for file in files) < 3e6


@pytest.mark.parametrize("name", ARCHITECTURES)
def test_the_stored_arrays_are_finite_and_fit_their_architecture(name):
    architecture, arrays = ARCHITECTURES[name], stored(name)
    shapes = {"encoder": (architecture.code, architecture.context + 1)}
    for key, layer in architecture.layers.items():
        rows = architecture.stages, layer.channels
        shapes[f"{key}.kernel"] = (*rows, architecture.source_channels[key], *layer.taps)
        for part in ("bias", "gain") if architecture.gains else ("bias",):
            shapes[f"{key}.{part}"] = (*rows, architecture.code + 1)
    assert {key: array.shape for key, array in arrays.items()} == shapes
    assert all(np.isfinite(array).all() for array in arrays.values())
