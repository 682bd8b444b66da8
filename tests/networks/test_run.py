"""The runtime against its plain twin, on random architectures."""

import math

import numpy as np
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from scipy import ndimage

import plain_networks
from napari_surelet.networks.architecture import INPUT, OUTPUT, Architecture, Layer
from napari_surelet.networks.run import NetworkRun
from napari_surelet.networks.weights import conditioned
from napari_surelet.numerics.threads import threads


def random_arrays(architecture, rng):
    arrays = {"encoder": rng.normal(size=(architecture.code, architecture.context + 1))}
    for name, layer in architecture.layers.items():
        rows, inputs = (architecture.stages, layer.channels), architecture.source_channels[name]
        kernel = rng.normal(size=(*rows, inputs, *layer.taps))
        arrays[f"{name}.kernel"] = kernel / math.sqrt(kernel[0, 0].size)
        for part in "bias", "gain":
            arrays[f"{name}.{part}"] = rng.normal(0, 0.2, (*rows, architecture.code + 1))
    return arrays


def stage_output(run, weights, inputs):
    run.feed(weights, inputs.astype(np.float32))
    run.hidden_layers(weights)
    return run.outputs(weights)


@st.composite
def u_nets(draw, ndim):
    def sizes(most):
        return draw(st.tuples(*[st.integers(1, most)] * ndim))

    def layer(source, target, channels, **settings):
        taps = (*[1] * (ndim - 2), 3, 3) if draw(st.booleans()) else sizes(4)
        dilation, relu = draw(st.integers(1, 3)), draw(st.booleans())
        return Layer(source, target, channels, taps, dilation=dilation, relu=relu, **settings)

    fine, coarse, hidden = (draw(st.sampled_from([3, 16, 20, 32])) for _ in range(3))
    first, second, transposed = (
        (*sizes(3)[1:], draw(st.integers(1, 2))),
        sizes(3),
        {"transposed": True},
    )
    layers = {
        "enter": layer(INPUT, "fine", fine, stride=first, skip="last", skip_gain=0.5),
        "down": layer("fine", "coarse", coarse, stride=second),
        "widen": layer("coarse", "hidden", hidden),
        "narrow": layer("hidden", "coarse", coarse, skip="coarse", skip_gain=-0.7),
        "up": Layer("coarse", "fine", fine, second, stride=second, skip="fine", **transposed),
        "mix": layer("fine", "last", fine, skip="fine"),
        "leave": Layer(
            "last", OUTPUT, draw(st.integers(1, 7)), first, stride=first, relu=False, **transposed
        ),
    }
    return Architecture(
        draw(st.integers(1, 5)),
        layers,
        periodic=draw(st.booleans()),
        stages=draw(st.integers(1, 2)),
        context=draw(st.integers(0, 2)),
        code=draw(st.integers(0, 3)),
        gains=draw(st.booleans()),
    )


@pytest.mark.parametrize("ndim", [2, 3])
# Shrinking so many draws would take minutes.
@settings(max_examples=100, phases=[Phase.generate])
@given(data=st.data(), cores=st.integers(1, 3))
def test_any_u_net_equals_its_plain_twin(ndim, data, cores):
    architecture, rng = data.draw(u_nets(ndim)), np.random.default_rng(0)
    shape = data.draw(st.tuples(*[st.integers(1, 13)] * (ndim - 1), st.integers(1, 70)))
    origin = data.draw(st.tuples(*[st.integers(-9, 9)] * ndim))
    arrays, context = random_arrays(architecture, rng), rng.normal(size=architecture.context)
    run, maps = NetworkRun(architecture, shape, origin), {}
    for stage, weights in enumerate(conditioned(architecture, arrays, context)):
        inputs = rng.normal(size=(architecture.inputs, *shape))
        expected, maps = plain_networks.stage_output(
            architecture, arrays, context, stage, inputs, maps, origin
        )
        with threads(cores):
            output = stage_output(run, weights, inputs)
        np.testing.assert_allclose(output, expected, atol=2e-4)


@pytest.mark.parametrize("periodic", [False, True])
@pytest.mark.parametrize("taps", [(3, 3), (5, 3), (1, 3, 3), (3, 3, 3)])
def test_a_layer_is_scipys_correlation(taps, periodic):
    rng, point, shape = np.random.default_rng(0), (1,) * len(taps), (7, 9, 11)[-len(taps) :]
    layers = {
        "copy": Layer(INPUT, "a", 1, point, relu=False),
        "filter": Layer("a", "b", 1, taps, relu=False),
        "leave": Layer("b", OUTPUT, 1, point, relu=False),
    }
    architecture, kernel = Architecture(1, layers, periodic=periodic), rng.normal(size=taps)
    arrays = {f"{name}.bias": np.zeros((1, 1, 1)) for name in layers} | {
        "encoder": np.zeros((0, 1))
    }
    arrays["copy.kernel"] = arrays["leave.kernel"] = np.ones((1, 1, 1, *point))
    arrays["filter.kernel"], image = kernel[None, None, None], rng.normal(size=shape)
    run = NetworkRun(architecture, shape, (0,) * len(shape))
    (output,) = stage_output(run, conditioned(architecture, arrays)[0], image[None])
    expected = ndimage.correlate(image, kernel, mode="wrap" if periodic else "constant")
    np.testing.assert_allclose(output, expected, atol=1e-4)


def test_a_classifier_gives_its_scores_as_a_map_of_one_voxel():
    layers = {
        "first": Layer(INPUT, "fine", 8, (3, 3, 3), stride=(1, 2, 2)),
        "second": Layer("fine", "coarse", 24, (3, 3, 3), stride=2),
        "scores": Layer("coarse", "scores", 2, (1, 1, 1), pooled=True, relu=False),
    }
    architecture, rng = Architecture(3, layers), np.random.default_rng(0)
    arrays, inputs = random_arrays(architecture, rng), rng.normal(size=(3, 10, 24, 28))
    run = NetworkRun(architecture, inputs.shape[1:], (0, 0, 0))
    (weights,) = conditioned(architecture, arrays)
    run.feed(weights, inputs.astype(np.float32))
    run.hidden_layers(weights)
    expected = plain_networks.stage_maps(architecture, arrays, (), 0, inputs, {})["scores"]
    np.testing.assert_allclose(run.map("scores"), expected.reshape(1, 1, 1, 2), atol=1e-5)


FIRST = Layer(INPUT, "a", 4, (2, 2), stride=2)


@pytest.mark.parametrize(
    ("layer", "fault"),
    [
        (Layer("b", "c", 4, (3, 3)), "cannot read the map 'b'"),
        (Layer(INPUT, "b", 4, (3, 3)), "cannot read the map 'input'"),
        (Layer("a", "a", 4, (3, 3)), "cannot write the map 'a'"),
        (Layer("a", "b", 4, (3, 3), stride=2, transposed=True), "taps must equal its stride"),
        (Layer("a", OUTPUT, 4, (3, 3), relu=False), "pointwise or transposed"),
        (Layer("a", OUTPUT, 4, (4, 4), stride=4, transposed=True, relu=False), "must be 1 or 2"),
        (Layer("a", OUTPUT, 4, (1, 1), relu=False), "more coarsely than the input"),
        (Layer("a", "b", 4, (2, 2), stride=2, skip="a"), "'a' does not have the shape"),
    ],
)
def test_what_the_kernels_cannot_run_is_refused(layer, fault):
    def evaluate():
        architecture = Architecture(1, {"first": FIRST, "second": layer})
        (weights,) = conditioned(
            architecture, random_arrays(architecture, np.random.default_rng(0))
        )
        stage_output(NetworkRun(architecture, (8, 8), (0, 0)), weights, np.ones((1, 8, 8)))

    with pytest.raises(ValueError, match=fault):
        evaluate()
