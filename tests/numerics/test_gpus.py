"""On a stand-in for torch. `benchmarks/device.py` checks a real GPU."""

import sys
from concurrent.futures import ThreadPoolExecutor
from threading import Event
from types import SimpleNamespace

import numpy as np
import pytest

import napari_surelet as sl
from napari_surelet.numerics import gpus
from napari_surelet.numerics.devices import CPU

LARGE = 64 * 512 * 512


@pytest.fixture
def torch(monkeypatch):
    """It has one CUDA device with 10 GB free, on which another program has switched on TF32."""

    def zeros(_, device):
        if device not in module.devices:
            raise RuntimeError("invalid device ordinal. Compile with debugging to learn more.")
        return SimpleNamespace(device=SimpleNamespace(type="cuda"))

    module = SimpleNamespace(
        __version__="2.9",
        devices=["cuda"],
        free=10**10,
        emptied=[],
        zeros=zeros,
        OutOfMemoryError=MemoryError,
        backends=SimpleNamespace(
            cuda=SimpleNamespace(matmul=SimpleNamespace(fp32_precision="tf32"))
        ),
        cuda=SimpleNamespace(
            mem_get_info=lambda _: (module.free, 10**11),
            memory_reserved=lambda _: 0,
            empty_cache=lambda: module.emptied.append(True),
        ),
    )
    monkeypatch.setitem(sys.modules, "torch", module)
    monkeypatch.setitem(sys.modules, "array_api_compat", SimpleNamespace(torch=module))
    gpus.named.cache_clear()
    yield module
    gpus.named.cache_clear()


def refusal(device):
    """The error, which comes before any report of progress."""
    with pytest.raises(sl.InputError) as refused:
        sl.deconvolve(np.ones((8, 8, 8)), axes="ZYX", device=device, progress=pytest.fail)
    return str(refused.value)


@pytest.mark.parametrize("module", [None, SimpleNamespace(__version__="2.5")])
def test_a_device_without_a_recent_torch_names_the_extra(torch, monkeypatch, module):
    monkeypatch.setitem(sys.modules, "torch", module)
    assert refusal("mps") == (
        'device "mps" needs torch 2.9 or later; install the extra "gpu", or pass device="cpu"'
    )
    assert gpus.chosen("auto", LARGE) == "cpu"


def test_a_device_that_torch_lacks_is_refused_with_its_reason(torch):
    assert refusal("cuda:3").startswith('torch finds no device "cuda:3" (invalid device ordinal); ')


def test_an_unknown_device_gets_the_choices():
    assert refusal("gpu").endswith('pass "auto", "cpu", "cuda", "cuda:1" and so on, or "mps"')


def test_a_cuda_device_leaves_some_of_its_free_memory_free(torch):
    assert 5e9 < gpus.named(gpus.checked_name(" CUDA")).memory < 9e9


def test_auto_takes_a_gpu_for_a_large_stack(torch):
    assert gpus.named(gpus.chosen("auto", LARGE)) is gpus.named("cuda")


@pytest.mark.parametrize("lack", [{"devices": []}, {"free": 10**8}])
def test_auto_is_the_cpu_without_room_on_a_gpu(torch, lack):
    vars(torch).update(lack)
    assert gpus.chosen("auto", LARGE) == "cpu"


def test_a_worker_without_a_gpu_takes_the_tiles_of_a_client_that_has_one(torch):
    name = gpus.chosen("auto", LARGE)
    gpus.named.cache_clear()
    torch.devices.clear()
    assert gpus.named(name) is CPU


@pytest.mark.parametrize("shape", [(8, 32, 32), (2100, 2100)])
def test_small_stacks_and_planes_do_not_start_torch(torch, shape):
    torch.zeros = pytest.fail
    image, axes = np.random.default_rng(0).poisson(50, shape), "ZYX"[-len(shape) :]
    result = sl.deconvolve(image, sl.Gaussian(2), noise=sl.Noise(7), axes=axes, lazy=True)
    assert result.part((0,) * len(shape)) == pytest.approx(50, abs=10)


def test_a_job_runs_in_full_precision_and_leaves_the_setting_as_it_was(torch):
    matmul = torch.backends.cuda.matmul
    assert gpus.named("cuda").run(lambda _: matmul.fp32_precision) == "ieee"
    assert matmul.fp32_precision == "tf32"


def test_a_job_that_finds_no_room_goes_to_the_cpu(torch):
    def job(device):
        if device is not CPU:
            raise torch.OutOfMemoryError
        return "done"

    assert gpus.named("cuda").run(job) == "done"


def test_jobs_take_turns_and_only_the_last_gives_the_memory_back(torch):
    device, go, running = gpus.named("cuda"), Event(), []

    def job(_):
        running.append(True)
        go.wait()
        return len(running), running.clear()

    with ThreadPoolExecutor(3) as pool:
        jobs = [pool.submit(device.run, job) for _ in range(3)]
        while len(device.queue) < 3:
            go.wait(0.001)
        go.set()
    assert ([it.result()[0] for it in jobs], torch.emptied) == ([1, 1, 1], [True])
