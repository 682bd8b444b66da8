"""Settings shared by every test."""

import atexit
import gc
import os
import shutil
import tempfile
from pathlib import Path

import numba
import pytest
from hypothesis import settings

import first_run

# The same examples on every run, and no deadline: the first call of a kernel compiles it.
settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=25)
settings.load_profile("seeded")


def pytest_configure(config):
    """A parallel run compiles the kernels once, and afresh, before its workers start."""
    if hasattr(config, "workerinput"):
        # Numba does not lock a cache that two write to, so each worker takes a copy.
        cache = Path(os.environ["COMPILED_ONCE"], config.workerinput["workerid"])
        shutil.copytree(cache.with_name("cache"), cache)
        # A plug-in of pytest has already imported Numba, which has read the environment.
        os.environ["NUMBA_CACHE_DIR"] = numba.config.CACHE_DIR = str(cache)
    elif config.getoption("numprocesses"):
        compiled_once()


def compiled_once():
    """A folder with the `cache` of the first run, and the `digests` that this run printed."""
    if "COMPILED_ONCE" not in os.environ:
        folder = Path(tempfile.mkdtemp(prefix="compiled-"))
        atexit.register(shutil.rmtree, folder, ignore_errors=True)
        (folder / "digests").write_text(first_run.digests(folder / "cache"))
        os.environ["COMPILED_ONCE"] = str(folder)
    return Path(os.environ["COMPILED_ONCE"])


@pytest.fixture(name="compiled_once")
def compiled_once_fixture():
    return compiled_once()


def pytest_collection_finish():
    """napari collects garbage whenever a layer goes. That need not search the imported modules."""
    gc.collect()
    gc.freeze()


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """One worker runs a whole file, for its fixtures, and all windows, which share a clipboard."""
    for item in items:
        file = item.nodeid.partition("::")[0]
        item.add_marker(pytest.mark.xdist_group("plugin" if "/plugin/" in file else file))
