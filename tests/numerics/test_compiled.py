import errno
import os
import sys
from types import ModuleType

import numba
import pytest
from numba.core import event

import first_run
from napari_surelet.numerics.compiled import compiled


def test_a_kernel_runs_where_it_cannot_be_cached():
    """A function with no source file has nowhere to keep a cache, like a read-only container."""
    names = {}
    exec("def double(x): return 2 * x", names)
    assert compiled(names["double"])(4) == 8


def test_the_process_that_compiles_and_one_that_reads_the_cache_give_the_same_bits(compiled_once):
    cache = compiled_once / "cache"
    stored = {file: file.stat().st_mtime_ns for file in cache.rglob("*.nb?")}
    digests = first_run.digests(cache)
    assert len(set(digests.split())) == 7
    assert digests == (compiled_once / "digests").read_text()
    assert stored
    assert stored == {file: file.stat().st_mtime_ns for file in cache.rglob("*.nb?")}


KERNELS = """
from napari_surelet.numerics.compiled import compiled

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
