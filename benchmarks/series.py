"""What remove_haze, across_time and align_channels gain and cost, beside the same call without.

Usage: python benchmarks/series.py
"""

import tempfile
import tracemalloc
from pathlib import Path

import dask.array as da
import numpy as np
import zarr
from scipy import ndimage

import common
import napari_surelet as sl
from napari_surelet import samples

FWHM_PER_SIGMA, FWHM, RESOLUTION, REPEATS = np.sqrt(8 * np.log(2)), 3, 1.8, 3
# In photons, how bright the objects under haze are.
LEVELS = 40.0, 200.0, 2000.0


def at_width(scene, fwhm, first=0):
    axes = tuple(range(first, scene.ndim))
    return ndimage.gaussian_filter(scene, fwhm / FWHM_PER_SIGMA, axes=axes)


def ratio(option, *arguments, **options):
    """Of the best times with and without the option, which take turns."""

    def seconds(on):
        return common.seconds(lambda: sl.deconvolve(*arguments, **options, **{option: on}))

    times = [[seconds(True), seconds(False)] for _ in range(REPEATS)]
    return f"{np.divide(*np.min(times, axis=0)):.1f}"


def haze(rng, side=384):
    """Objects on a haze of about 400 photons, whose own width is some 10 PSFs."""
    field = ndimage.gaussian_filter(rng.normal(size=(side, side)), 14)
    cloud, (y, x) = 400 * np.exp(0.3 * field / field.std()), np.indices(field.shape) - side // 2

    def kept(scene, measure):
        image = common.counted(at_width(scene, FWHM) + cloud, rng)
        result = sl.deconvolve(image, sl.Gaussian(FWHM), remove_haze=True)
        return f"{measure(result.image) / measure(result.image + result.haze - cloud):.0%}"

    for radius in (15, 45, 90, 120):
        disc, middle = np.hypot(y, x) < radius, np.hypot(y, x) < radius / 2
        shares = (kept(level * disc, lambda it, at=middle: it[at].mean()) for level in LEVELS)
        yield f"even disc, radius {radius} px", *shares
    # Their blurred peaks are the level.
    line, points = 3.2 * (y % 96 == 48), 10.2 * ((y % 48 == 24) & (x % 48 == 24))
    for name, scene in (("filaments", line), ("points", points)):
        near = ndimage.distance_transform_edt(scene == 0) <= FWHM
        shares = (kept(level * scene, lambda it, at=near: it[at].sum()) for level in LEVELS)
        yield name, *shares


def moving(scene, speed, rng, count):
    """Under a smooth flow of so many pixels a frame."""
    flow = ndimage.gaussian_filter(rng.normal(size=(scene.ndim, *scene.shape[-2:])), (0, 40, 40))
    flow = flow.reshape(scene.ndim, *[1] * (scene.ndim - 2), *scene.shape[-2:])
    flow *= speed / np.sqrt(np.mean(np.sum(flow**2, axis=0)))
    places = (np.indices(scene.shape) + (time - count // 2) * flow for time in range(count))
    return np.array([ndimage.map_coordinates(scene, it, mode="mirror") for it in places]).clip(0)


def time_lapses(rng):
    for shape, count in (((512, 512), 16), ((24, 96, 96), 8)):
        scene = common.filaments(shape, rng, 0.15 / shape[-1]) - 27
        axes, psf = "T" + "ZYX"[-len(shape) :], sl.Gaussian((FWHM,) * len(shape))
        options = {"axes": axes, "resolution": RESOLUTION}
        for photons in (3, 30):
            gains = []
            for speed in (0.2, 1, 5):
                truth = moving(scene * photons / scene.mean(), speed, rng, count)
                movie = common.counted(at_width(truth, FWHM, 1), rng)
                alone, together = (
                    np.var(result.image - at_width(truth, RESOLUTION, 1))
                    for on in (False, True)
                    for result in [sl.deconvolve(movie, psf, across_time=on, **options)]
                )
                gains.append(f"{10 * np.log10(alone / together):+.1f}")
            name = f"{count} × {' × '.join(map(str, shape))}, {photons} photons"
            yield name, *gains, ratio("across_time", movie, psf, **options)


def peak_memory(count):
    """In MiB, of a series of 512² from one Zarr array to another."""
    frames = np.tile(samples.time_lapse().observed[:8], (1, 2, 2))
    with tempfile.TemporaryDirectory() as folder:
        source, target = (
            zarr.create_array(
                Path(folder, it), shape=(count, 512, 512), chunks=(1, 512, 512), dtype="f4"
            )
            for it in "ab"
        )
        for time in range(count):
            source[time] = frames[time % len(frames)]
        result = sl.deconvolve(da.from_zarr(source), axes="TYX", across_time=True)
        tracemalloc.start()
        result.store(target)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
    return f"{peak / 2**20:.0f}"


def alignment(count=8):
    """The sample's shift is (1.8, -1.1) and its magnification 1.005."""
    slides = [samples.two_colour_beads(seed).observed for seed in range(count)]
    found = [sl.deconvolve(it, axes="CYX", align_channels=True).channels[1] for it in slides]
    errors = np.array([(*it.shift, it.magnification) for it in found]) - (1.8, -1.1, 1.005)
    shift, scale = np.sqrt(np.mean(errors[:, :2] ** 2)), np.sqrt(np.mean(errors[:, 2] ** 2))
    yield f"{shift:.3f}", f"{scale:.5f}", ratio("align_channels", slides[0], axes="CYX")


if __name__ == "__main__":
    common.print_machine()
    heads = ["Light kept", *(f"{level:.0f} photons" for level in LEVELS)]
    common.print_table(heads, haze(np.random.default_rng(0)))
    for tiles in (1, 4):
        plane = np.tile(samples.hazy_plane().observed, (tiles, tiles))
        print(f"remove_haze on {len(plane)}² takes {ratio('remove_haze', plane)} times as long")
    heads = ["dB gained", "0.2 px a frame", "1 px", "5 px", "Time"]
    common.print_table(heads, time_lapses(np.random.default_rng(0)))
    print(*(f"{count} frames: {peak_memory(count)} MiB" for count in (40, 400)), sep=", ")
    common.print_table(["Error of the shift, px", "Of the magnification", "Time"], alignment())
