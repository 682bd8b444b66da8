"""Time a cold start: the import, the first restoration, which compiles, and a later process's.

Usage: python benchmarks/start.py
"""

import os
import subprocess
import sys
import tempfile

import common

FIRST_USE = """
import time
start = time.perf_counter()
import napari_surelet as sl
imported = time.perf_counter()
from napari_surelet.samples import star_field
image, begun = star_field().observed, time.perf_counter()
sl.deconvolve(image)
print(f"{imported - start:.3f} {time.perf_counter() - begun:.1f}")
"""


def main():
    common.print_machine()
    with tempfile.TemporaryDirectory() as cache:
        environment, command = (
            {**os.environ, "NUMBA_CACHE_DIR": cache},
            [sys.executable, "-c", FIRST_USE],
        )
        rows = [
            [label, *subprocess.check_output(command, env=environment, text=True).split()]
            for label in ("After installing", "Later")
        ]
    common.print_table(["Process", "Import (s)", "First restoration (s)"], rows)


if __name__ == "__main__":
    main()
