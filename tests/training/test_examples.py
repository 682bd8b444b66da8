"""The examples for training, which the product's own code prepares. They need no torch."""

import numpy as np
import pytest

import planes.examples
import stacks.examples
from napari_surelet.networks.catalog import ARCHITECTURES
from simulator import camera, scenes
from simulator.canvas import Canvas, splat


def records(examples):
    fields = [(name, array.dtype, array.shape) for name, array in examples[0].items()]
    return np.array([tuple(example.values()) for example in examples], fields)


def test_a_planes_noise_is_as_strong_as_its_example_says():
    stored = records(planes.examples.shard(0, 40))
    batch = planes.examples.batch(np.random.default_rng(0), [stored])
    assert all(np.isfinite(array).all() for array in batch.values())
    blurred = np.fft.irfft2(np.fft.rfft2(batch["truth"]) * np.fft.rfft2(batch["kernel"]))
    errors = np.median(abs(batch["pixels"] - blurred) / batch["deviation"], axis=(1, 2, 3))
    # That of a normal variable. The PSF's own error adds to it in the brightest examples.
    assert np.quantile(errors, 0.25) == pytest.approx(0.674, rel=0.1)


def test_a_batch_of_stacks_fits_the_network():
    stored = records(stacks.examples.shard(6, 2))
    batch = stacks.examples.batch(np.random.default_rng(0), [stored])
    network = ARCHITECTURES["stack-1"]
    assert all(np.isfinite(array).all() for array in batch.values())
    _, channels, *sides = batch["features"].shape
    assert (channels, batch["context"].shape[1]) == (network.inputs, network.context)
    assert not np.mod(sides, network.lattice).any()


@pytest.mark.parametrize(
    ("kind", "shape"),
    [(kind, (48, 48)) for kind in scenes.IN_PLANES]
    + [(kind, (12, 32, 32)) for kind in scenes.IN_VOLUMES],
)
def test_each_kind_of_object_is_light_with_some_contrast(kind, shape):
    image = kind(Canvas(np.random.default_rng(0), shape, width=3, step=2))
    assert image.shape == shape
    assert 0 <= image.min() < image.max() < np.inf


@pytest.mark.parametrize("place", [(3.25, 4.5), (2.75, 3.25, 4.5)])
def test_a_point_keeps_its_flux_and_its_centroid(place):
    image = splat(np.array([place]), np.array([2.0]), (8,) * len(place))
    assert image.sum() == pytest.approx(2)
    assert [(index * image).sum() / 2 for index in np.indices(image.shape)] == pytest.approx(place)


@pytest.mark.parametrize("colour", planes.examples.COLOURS)
def test_a_frame_has_the_variance_of_its_photons_and_its_read_noise(colour):
    cameras = camera.Cameras(gaussian=0, colours={colour: 1})
    frame = camera.record(np.random.default_rng(0), cameras, np.full((16, 64, 64), 40.0), 10, 3)
    assert frame.variance == pytest.approx(49)
    assert frame.pixels.var() == pytest.approx(49, rel=0.1)
