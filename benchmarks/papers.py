"""Print our PSNR beside the published tables, for the standard test images in a folder.

Usage: python benchmarks/papers.py FOLDER [--draws 10]

FOLDER holds any of cameraman and house (256 x 256) and bridge (512 x 512), as 8-bit grey PNG or
TIFF files of those names. As in the papers, the blur is periodic and the noise is white.
"""

import argparse
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import skimage
from scipy import ndimage

import common
import napari_surelet as sl

PEAK, METHODS = 255, ("adaptive", "multi-wiener")
SIDES = {"cameraman": 256, "house": 256, "bridge": 512}

# Xue, Luisier and Blu, "Multi-Wiener SURE-LET deconvolution" (2013): PSNR in dB by noise level.
SIGMAS = (1, 5, 10, 30, 50, 100)
KNOWN_PSF = {
    # Table III, periodic borders, which has only the first noise level.
    ("cameraman", "rational"): (30.91,),
    ("cameraman", "separable"): (30.83,),
    ("cameraman", "uniform 9"): (27.40,),
    ("house", "rational"): (35.33,),
    ("house", "separable"): (36.40,),
    ("house", "uniform 9"): (32.97,),
    # Table IV.
    ("cameraman", "Gaussian 3"): (23.97, 23.01, 22.52, 21.50, 20.91, 19.80),
    ("house", "Gaussian 3"): (29.27, 27.81, 27.00, 25.20, 24.10, 22.35),
    ("bridge", "Gaussian 3"): (23.90, 22.95, 22.44, 21.54, 20.95, 20.01),
    # Table V.
    ("bridge", "rational"): (28.87, 25.10, 23.81, 22.12, 21.32, 20.19),
    ("bridge", "separable"): (29.37, 27.00, 25.70, 23.50, 22.52, 21.04),
    ("bridge", "uniform 5"): (28.65, 25.55, 24.43, 22.78, 22.00, 20.78),
    ("bridge", "uniform 9"): (26.10, 23.79, 22.95, 21.71, 21.10, 20.13),
}
# Xue and Blu, "A novel SURE-based criterion for parametric PSF estimation" (2015), table III:
# PSNR in dB by blurred signal-to-noise ratio, for a Gaussian of 2 px standard deviation.
BSNRS = (40, 30, 20, 10)
BLIND = {
    "cameraman": (26.30, 25.40, 24.45, 23.16),
    "house": (31.81, 31.03, 29.79, 28.15),
    "bridge": (26.10, 25.29, 24.34, 23.12),
}


def squared_radius(reach):
    offsets = np.arange(-reach, reach + 1)
    return np.add.outer(offsets**2, offsets**2)


BLURS = {
    "rational": 1 / (1 + squared_radius(7)),
    "separable": np.outer([1, 4, 6, 4, 1], [1, 4, 6, 4, 1]),
    "uniform 5": np.ones((5, 5)),
    "uniform 9": np.ones((9, 9)),
    "Gaussian 2": np.exp(-squared_radius(10) / (2 * 2**2)),
    "Gaussian 3": np.exp(-squared_radius(15) / (2 * 3**2)),
}


def read_images(folder):
    images = {}
    for path in sorted(folder.iterdir()):
        name = path.stem.lower()
        if name in SIDES and path.suffix.lower() in (".png", ".tif", ".tiff"):
            image, side = skimage.io.imread(path), SIDES[name]
            if image.shape == (side, side) and image.dtype == np.uint8:
                images[name] = image.astype(float)
            else:
                print(f"Leaving out {path.name}: the papers' is {side} x {side}, 8-bit grey.")
    return images


def blur(truth, name):
    return ndimage.convolve(truth, BLURS[name] / BLURS[name].sum(), mode="wrap")


def mean_psnrs(truth, blurred, sigma, draws, **options):
    """For each of `METHODS`."""

    def psnr(seed, method):
        observed = blurred + np.random.default_rng(seed).normal(0, sigma, truth.shape)
        result = sl.deconvolve(
            observed, boundary="periodic", resolution=0, method=method, **options
        )
        return 10 * np.log10(PEAK**2 / np.mean((result.image - truth) ** 2))

    return np.mean([[psnr(seed, method) for method in METHODS] for seed in range(draws)], axis=0)


def known_psf_rows(images, draws):
    for (name, kernel), figures in KNOWN_PSF.items():
        if name in images:
            truth, sigmas = images[name], SIGMAS[: len(figures)]
            given = partial(mean_psnrs, truth, blur(truth, kernel), draws=draws, psf=BLURS[kernel])
            yield f"{name}, {kernel}", figures, [given(it, noise=sl.Noise(it)) for it in sigmas]


def blind_rows(images, draws):
    for name, truth in images.items():
        blurred = blur(truth, "Gaussian 2")
        sigmas = (blurred.std() / 10 ** (bsnr / 20) for bsnr in BSNRS)
        ours = [mean_psnrs(truth, blurred, it, draws, psf="gaussian") for it in sigmas]
        yield f"{name}, Gaussian 2", BLIND[name], ours


def print_table(title, cases):
    """A row for each image and blur, with the means over its levels of noise."""
    rows, differences = [], []
    for label, published, ours in cases:
        differences.extend(gains := np.subtract(ours, np.array(published)[:, None]))
        means = (f"{gain:+.2f}" for gain in gains.mean(axis=0))
        rows.append([label, len(published), f"{np.mean(published):.2f}", *means])
    for label, summary in (("**Mean**", np.mean), ("**Worst single case**", np.min)):
        rows.append([label, "", "", *(f"{it:+.2f}" for it in summary(differences, axis=0))])
    print()
    common.print_table([title, "Noise levels", "Paper (dB)", *METHODS], rows)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path, help="holds cameraman, house or bridge")
    parser.add_argument("--draws", type=int, default=10, help="noise draws for each figure")
    arguments = parser.parse_args()
    if arguments.draws < 1:
        parser.error("draws must be at least 1")
    images = read_images(arguments.folder) if arguments.folder.is_dir() else {}
    if not images:
        parser.error(f"found none of {', '.join(SIDES)} as PNG or TIFF in {arguments.folder}")

    # A doubted estimate is scored like any other.
    warnings.simplefilter("ignore", sl.ReliabilityWarning)
    print_table("PSF and noise given, 2013 paper", known_psf_rows(images, arguments.draws))
    print_table("Blind, 2015 paper", blind_rows(images, arguments.draws))


if __name__ == "__main__":
    main()
