import errno
import os
import subprocess
import sys
from types import ModuleType

import numba
import pytest
from numba.core import event

from napari_surelet.compiled import compiled

RESTORE = """
import hashlib
import numpy as np
import napari_surelet as sl

image = np.random.default_rng(0).poisson(np.add.outer(*[np.arange(96) % 24] * 2) ** 2)
for quality in "standard", "best":
    result = sl.deconvolve(image, sl.Gaussian(3), quality=quality)
    print(hashlib.sha256(result.image).hexdigest())
"""


def test_a_kernel_runs_where_it_cannot_be_cached():
    """A function with no source file has nowhere to keep a cache, like a read-only container."""
    names = {}
    exec("def double(x): return 2 * x", names)
    assert compiled(names["double"])(4) == 8


def test_the_process_that_compiles_and_one_that_reads_the_cache_give_the_same_bits(tmp_path):
    command, env = [sys.executable, "-c", RESTORE], os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
    first, second = (subprocess.check_output(command, env=env).split() for _ in range(2))
    assert list(tmp_path.rglob("*.nbi"))
    assert len(first) == 2
    assert first == second


KERNELS = """
from napari_surelet.compiled import compiled

@compiled
def double(x):
    return 2 * x

@compiled
def quadruple(x):
    return double(double(x))
"""


@pytest.fixture
def new_process(tmp_path, monkeypatch):
    """Calls a kernel as a new process would, and tells whether that had to compile it."""
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path / "cache"))
    (source := tmp_path / "kernels.py").write_text(KERNELS)

    def compiles():
        monkeypatch.setitem(sys.modules, "kernels", module := ModuleType("kernels"))
        exec(compile(KERNELS, source, "exec"), vars(module))
        with event.install_recorder("numba:compile") as recorder:
            assert [module.quadruple(it) for it in (3, 0.5, 4)] == [12, 2, 16]
        return bool(recorder.buffer)

    return compiles


@pytest.mark.parametrize("suffix", ["nbi", "nbc"])
@pytest.mark.parametrize("spoil", [lambda _: b"", lambda it: it[:40], lambda it: bytes(len(it))])
def test_a_damaged_cache_is_made_anew(tmp_path, new_process, suffix, spoil):
    assert [new_process(), new_process()] == [True, False]
    for file in tmp_path.rglob(f"*.{suffix}"):
        file.write_bytes(spoil(file.read_bytes()))
    assert [new_process(), new_process()] == [True, False]


def test_a_kernel_runs_when_the_disk_is_full(new_process, monkeypatch):
    def full(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(os, "replace", full)
    assert [new_process(), new_process()] == [True, True]


def test_a_kernel_runs_when_its_cache_cannot_be_read(tmp_path, new_process):
    new_process()
    for index in list(tmp_path.rglob("*.nbi")):
        index.unlink()
        index.mkdir()
    assert new_process()
