import os
import subprocess
import sys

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
