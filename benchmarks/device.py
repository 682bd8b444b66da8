"""Check a torch device's pixels, and time it beside the CPU and a plain Richardson-Lucy in torch.

Usage: python benchmarks/device.py DEVICE [--shape Z Y X]

It needs the extra "gpu". The device "cpu:0" is torch's own on the processor.
"""

import argparse
import os

import dask
import numpy as np
import torch

import common
import napari_surelet as sl

ITERATIONS = 50


def plain_lucy(image, kernel, device):
    """Periodic, with the copies to the device and back."""
    counts = torch.asarray(image, device=device)
    otf = torch.asarray(common.transfer(kernel, image.shape), device=device)
    estimate = torch.full_like(counts, counts.mean())

    def filtered(pixels, response):
        return torch.fft.irfftn(torch.fft.rfftn(pixels) * response, image.shape)

    for _ in range(ITERATIONS):
        estimate *= filtered(counts / filtered(estimate, otf).clamp(min=1e-6), otf.conj())
    return estimate.cpu().numpy()


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("device")
    parser.add_argument("--shape", type=int, nargs=3, default=(64, 1024, 1024))
    device, shape = (arguments := parser.parse_args()).device, arguments.shape
    common.print_machine()
    rng, results = np.random.default_rng(0), {}
    kernel = sl.Widefield(1.3, 0.55, pixel_size=(0.22, 0.09, 0.09), reach=15).kernel()
    image = common.counted(common.blurred(500 * common.cells(shape, rng), kernel), rng)
    recipe = sl.deconvolve(image, kernel, axes="ZYX", lazy=True).recipe
    tiles = recipe.apply(image, device=device, lazy=True).image.chunksize

    def applied(name, tile_shape=None):
        results[name] = recipe.apply(image, device=name, tile_shape=tile_shape).image

    def median(job, *arguments):
        return np.median([common.seconds(job, *arguments) for _ in range(3)])

    for name in ("cpu", device):
        recipe.apply(image[:, :128, :128], device=name)
    plain_lucy(image[:, :128, :128], kernel, device)
    with dask.config.set(num_workers=2):
        times = {"The CPU, on two cores": common.seconds(applied, "cpu")}
    times[f"The CPU, on {os.cpu_count()} cores"] = common.seconds(applied, "cpu")
    times[device] = median(applied, device)
    if device.startswith("cuda"):
        print(torch.cuda.get_device_name(device), "with torch", torch.__version__)
        print(f"The device held {torch.cuda.max_memory_allocated(device) / 2**30:.1f} GiB.")
    with dask.config.set(num_workers=2):
        times[f"{device}, beside two cores"] = common.seconds(applied, device)
    times[f"Richardson-Lucy, {ITERATIONS}"] = median(plain_lucy, image, kernel, device)
    first = next(iter(times.values()))
    rows = [[name, f"{time:.2f}", f"{first / time:.1f}"] for name, time in times.items()]
    common.print_table([" × ".join(map(str, shape)), "Seconds", "Speed-up"], rows)

    def print_change(where):
        change = abs(results[device] - results["cpu"]) / np.sqrt(image + 1)
        rms = np.sqrt(np.mean(change**2))
        print(f"{where}, voxels differ by {rms:.2g} σ of the noise, at most {change.max():.2g} σ.")

    print_change("In the default tiles of each")
    applied("cpu", tiles)
    print_change(f"In the same tiles of {tiles}")


if __name__ == "__main__":
    main()
