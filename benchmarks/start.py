"""Time a cold start: the first restoration, which compiles, and that of a later process.

Usage: python benchmarks/start.py
"""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

import common
from napari_surelet import samples

RESTORE = "import sys, numpy, napari_surelet as sl; sl.deconvolve(numpy.load(sys.argv[1]))"
LIBRARIES = "import dask.threaded, numba, scipy.fft, scipy.ndimage, scipy.optimize"
REPEATS = 7


def main():
    common.print_machine()
    with tempfile.TemporaryDirectory() as folder:
        np.save(image := Path(folder, "image.npy"), samples.star_field().observed[:256, :256])
        # An installed package has its bytecode.
        environment = {**os.environ, "NUMBA_CACHE_DIR": folder, "PYTHONDONTWRITEBYTECODE": ""}

        def seconds(code):
            command = [sys.executable, "-c", code, image]
            return common.seconds(lambda: subprocess.run(command, env=environment, check=True))

        first = seconds(RESTORE)
        later, bare = np.median([[seconds(RESTORE), seconds(LIBRARIES)] for _ in range(REPEATS)], 0)
    rows = {
        "The first restoration after installing": first,
        "A later one": later,
        "Only importing SciPy, numba and dask": bare,
    }
    common.print_table(["A new process", "Seconds"], [[it, f"{rows[it]:.1f}"] for it in rows])


if __name__ == "__main__":
    main()
