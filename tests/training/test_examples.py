"""The examples for training, which the product's own code prepares. They need no torch."""

import numpy as np
import pytest

import haze.examples
import inspection.blurred
import inspection.outliers
import inspection.planes
import inspection.stacks
import planes.examples
import stacks.examples
from napari_surelet.networks.catalog import ARCHITECTURES
from napari_surelet.noise.outliers import Outlier
from napari_surelet.psf.model import half_peak_widths
from simulator import camera, detectors, focus, processing, scenes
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


def test_a_batch_of_hazy_planes_fits_the_network(monkeypatch):
    monkeypatch.setattr(haze.examples, "VIEWS", 2)
    monkeypatch.setattr(haze.examples, "CANVAS", (8, 256, 256))
    batch = haze.examples.batch(np.random.default_rng(0), [records(haze.examples.shard(0, 2))])
    network = ARCHITECTURES["haze-1"]
    assert all(np.isfinite(array).all() for array in batch.values())
    assert batch["features"].shape[1] == network.inputs
    assert batch["elements"].shape[1] == network.layers["leave"].channels
    assert ((batch["plane"] - batch["truth"]).mean(axis=(1, 2, 3)) > 0).all()


def test_a_simulated_objective_has_its_width_and_loses_no_light():
    rng, point = np.random.default_rng(0), np.zeros((9, 128, 128))
    point[4, 64, 64] = 1
    objective = focus.Objective.drawn(rng, Canvas(rng, point.shape, step=6), 5)
    views = [objective.observe(np.fft.rfft2(point), plane) for plane in (4, 0)]
    assert [sum(map(np.sum, view)) for view in views] == pytest.approx([1, 1], abs=1e-4)
    assert views[0][0].sum() == pytest.approx(1, abs=1e-4)
    assert half_peak_widths(views[0][0][1:, 1:]) == pytest.approx([5, 5], rel=0.06)


def test_a_batch_of_stacks_fits_the_network():
    stored = records(stacks.examples.shard(6, 2))
    batch = stacks.examples.batch(np.random.default_rng(0), [stored])
    network = ARCHITECTURES["stack-2"]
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


@pytest.fixture(scope="module")
def blurred_planes():
    return [records(inspection.blurred.shard(0, 12))]


def test_a_batch_of_pixels_fits_the_network_and_has_every_kind(blurred_planes):
    batches = [
        inspection.outliers.batch(np.random.default_rng(n), blurred_planes) for n in range(8)
    ]
    features, kinds = (np.hstack([it[name] for it in batches]) for name in ("features", "kind"))
    assert features.shape == (ARCHITECTURES["outliers-1"].inputs, len(kinds))
    assert np.isfinite(features).all()
    assert set(kinds) == set(Outlier)


@pytest.mark.parametrize("kind", ["plane", "stack"])
def test_a_batch_of_patches_fits_the_trunk_and_the_head(blurred_planes, kind):
    task = inspection.planes if kind == "plane" else inspection.stacks
    shards = blurred_planes if kind == "plane" else [records(task.shard(0, 3))]
    batch = task.batch(np.random.default_rng(0), shards)
    trunk, head = (ARCHITECTURES[f"{kind}-{part}-1"] for part in ("trunk", "head"))
    assert all(np.isfinite(array).all() for array in batch.values())
    assert batch["maps"].shape[1] == trunk.inputs
    assert batch["summary"].shape[1] + trunk.layers["leave"].channels == head.inputs


@pytest.mark.parametrize("seed", range(12))
def test_every_detector_has_the_mean_and_the_variance_that_it_states(seed):
    pixels, variance = detectors.detected(np.random.default_rng(seed), np.full((200, 200), 12.0))
    assert pixels.mean() == pytest.approx(12, abs=0.15)
    assert pixels.var() == pytest.approx(variance.mean(), rel=0.06)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("step", [processing.enlarged, processing.smoothed, processing.registered])
def test_a_step_of_processing_states_how_wide_it_leaves_a_point(step, seed):
    squares = (np.arange(512) - 119.0) ** 2
    point = np.outer(*[16.0 ** -(squares / 25)] * 2)
    shot = step(np.random.default_rng(seed), processing.Shot(point, point, 25 * np.eye(2)))
    assert half_peak_widths(shot.mean) == pytest.approx(shot.outline.diagonal() ** 0.5, rel=0.06)
