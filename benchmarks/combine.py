"""How exactly frames are registered and matched, and the time and memory that a night takes.

Usage: python benchmarks/combine.py [FRAMES ...]
The frames are written to the temporary folder, at 32 MiB each.
"""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from astropy.io import fits
from scipy import ndimage, signal

import common
import napari_surelet as sl
from napari_surelet.numerics.gaussian import smoothed
from napari_surelet.series.frames.projection import affine, mapped, resampled, turned

SIDE, SMALL, STARS = 4096, 384, 40_000


def pose(rng, number, count, side):
    """From the first frame to another: a dither, a slow rotation, and a flip after two thirds."""
    middle = np.full(2, (side - 1) / 2)
    angle = np.radians(10 * number / count + 180 * (3 * number >= 2 * count))
    return turned(angle, middle, middle + (number > 0) * rng.uniform(-0.1, 0.1, 2) * side)


def scenes(rng, side=2 * SMALL):
    stars = np.zeros((side, side))
    np.add.at(stars, tuple(rng.integers(0, side, (2, 1200))), 10 ** rng.uniform(2, 4.8, 1200))
    octaves = 2.0 ** np.arange(-1, 5)
    rough = sum(it * ndimage.gaussian_filter(rng.normal(size=stars.shape), it) for it in octaves)
    y, x = np.indices(stars.shape) - side / 2
    disc = np.clip(1 - (y / 70) ** 2 - (x / 75) ** 2, 0, 1) ** 0.3
    planet = 2000 * disc * (1 + 0.15 * np.sin(y / 7 + 1) + 0.1 * rough)
    return {"stars": stars, "surface": 800 * np.exp(rough), "planet": planet}


def accuracy(rng, count=16):
    """Under Moffat seeing of 2.5 to 6 px, with a satellite in one frame."""
    places = np.moveaxis(np.mgrid[-50:51:25, -50:51:25], 0, -1) + SMALL / 2
    y, x = np.indices((SMALL, SMALL))
    for name, scene in scenes(rng).items():
        widths, scales = np.exp(rng.uniform(*np.log([2.5, 6]), count)), rng.uniform(0.6, 1, count)
        poses = [pose(rng, number, count, SMALL) for number in range(count)]
        blurred = [signal.fftconvolve(scene, sl.Moffat(it, 3).kernel(), "same") for it in widths]
        frames = []
        for image, scale, own in zip(blurred, scales, poses, strict=True):
            back = affine(1, (SMALL // 2,) * 2) @ np.linalg.inv(own)
            light = ndimage.affine_transform(image, back, output_shape=y.shape, order=5)
            frames.append(common.counted(scale * light + 200, rng))
        frames[3] += 300 * np.exp(-((y - 0.7 * x - 40) ** 2) / 6)
        combined = sl.combine(frames)
        found = combined.frames
        pairs = zip(found, poses, strict=True)
        gaps = [mapped(np.array(it.transform), places) - mapped(own, places) for it, own in pairs]
        ideal = np.average(blurred, 0, [it.weight for it in found])[(np.s_[SMALL // 2 :],) * 2]
        ideal = scales[0] * ideal[:SMALL, :SMALL] + 200
        # Where only some frames reach, the PSF is that of those.
        misfit = ((combined.image - ideal) / np.sqrt(combined.variance))[combined.coverage == count]
        errors = (
            np.array([it.scale for it in found]) * scales[0] / scales - 1,
            np.array([it.fwhm for it in found]) / widths - 1,
        )
        yield (
            name,
            f"{np.sqrt(2 * np.mean(np.square(gaps))):.3f}",
            *(f"{np.sqrt(np.mean(it**2)):.1%}" for it in errors),
            f"{misfit.std():.2f}",
        )


def write_night(folder, count, rng):
    stars, fluxes = rng.uniform(-0.2, 1.2, (STARS, 2)) * SIDE, 1e3 * (1 + rng.pareto(0.9, STARS))
    for number in range(count):
        light, places = np.zeros((SIDE, SIDE), "f"), mapped(pose(rng, number, count, SIDE), stars)
        inside = ((places > 0) & (places < SIDE - 1)).all(axis=1)
        corner, rest = np.divmod(places[inside], 1)
        for offset in np.ndindex(2, 2):
            shares = np.where(offset, rest, 1 - rest).prod(axis=1)
            np.add.at(light, tuple((corner + offset).astype(int).T), shares * fluxes[inside])
        light = smoothed(light, [rng.uniform(2.6, 4.5)] * 2) * np.float32(rng.uniform(0.7, 1)) + 500
        light += np.sqrt(light) * rng.standard_normal(light.shape, "f")
        light[tuple(rng.integers(0, SIDE, (2, 2000)))] += 2000
        fits.writeto(folder / f"{number:03}.fits", light.clip(0, 65535).astype(np.uint16))


def from_disk_to_disk(files, output):
    """The seconds and the peak resident memory of the whole command, which restores too."""
    command = [Path(sys.executable).with_name("surelet"), "combine", "-q", "-o", output, *files]
    start, process = time.perf_counter(), subprocess.Popen(command)
    _, status, usage = os.wait4(process.pid, 0)
    process.returncode = status
    assert status == 0
    seconds = time.perf_counter() - start
    return len(files), f"{seconds:.0f}", f"{seconds / len(files):.2f}", usage.ru_maxrss // 1024


def resampling(rng):
    """How many times as long scipy's splines take."""
    image, matrix = rng.random((2048, 2048), "f"), turned(0.1, (1024, 1024), (1020.3, 1024.6))
    jobs = [lambda: resampled(image, matrix, (slice(0, 2048),) * 2)]
    jobs += [lambda it=it: ndimage.affine_transform(image, matrix, order=it) for it in (3, 5)]
    own, *others = (min(common.seconds(job) for _ in range(3)) for job in jobs)
    yield [f"{it / own:.1f}" for it in others]


if __name__ == "__main__":
    common.print_machine()
    counts, rng = list(map(int, sys.argv[1:])) or [25, 200], np.random.default_rng(0)
    heads = ["Scene", "Position, px", "Brightness", "FWHM", "Error over the stated noise"]
    common.print_table(heads, accuracy(rng))
    common.print_table(["Cubic spline", "Quintic spline"], resampling(rng))
    with tempfile.TemporaryDirectory() as name:
        write_night(folder := Path(name), max(counts), rng)
        files = sorted(folder.iterdir())
        rows = (
            from_disk_to_disk(files[:: max(counts) // it], folder / f"deep{it}.fits")
            for it in counts
        )
        common.print_table(["Frames", "Seconds", "For each", "Peak MiB"], rows)
