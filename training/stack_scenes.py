"""Periodic volumes of the things that microscopes see, and the PSFs that they are seen with."""

import numpy as np
from numpy.random import Generator
from scipy import fft, ndimage, spatial

import napari_surelet as sl
from napari_surelet.numerics.arrays import Floats, Shape
from napari_surelet.psf.parametric import changed
from scenes import between


class Volume:
    """Lengths are in pixels, and planes are `step` of them apart. `unit` is a typical width."""

    def __init__(self, rng: Generator, shape: Shape, step: float, unit: float) -> None:
        self.rng, self.shape, self.unit = rng, shape, unit
        self.voxel = np.array([step, 1, 1])
        self.size = self.voxel * shape

    def field(self, size: float, slope: float = 0) -> Floats:
        """Random, of deviation 1, and smooth within `size`."""
        axes = [*map(fft.fftfreq, self.shape[:2], self.voxel[:2]), fft.rfftfreq(self.shape[2])]
        squared = sum((2 * np.pi * each).astype(np.float32) ** 2 for each in np.ix_(*axes))
        response = np.exp(-squared * size**2 / 2) * (squared + 0.003) ** (-slope / 2)
        noise = self.rng.standard_normal(self.shape, np.float32)
        field = fft.irfftn(fft.rfftn(noise) * response.astype(np.float32), self.shape)
        return (field - field.mean()) / field.std()

    def texture(self) -> Floats | float:
        if self.rng.random() < 0.4:
            return 1.0
        field = self.field(self.unit * between(self.rng, 0.3, 2.5), self.rng.uniform(0, 1.2))
        return np.exp(self.rng.uniform(0.1, 0.8) * field)

    def splat(self, places: Floats, fluxes: Floats) -> Floats:
        """Points, each shared among the eight voxels around it."""
        corner, fraction = np.divmod(places / self.voxel, 1)
        volume = np.zeros(self.shape, np.float32)
        for offset in np.ndindex(2, 2, 2):
            share = np.where(offset, fraction, 1 - fraction).prod(axis=1)
            np.add.at(volume, tuple(((corner + offset).astype(int) % self.shape).T), share * fluxes)
        return volume

    def softened(self, volume: Floats, size: float) -> Floats:
        return ndimage.gaussian_filter(volume, size / self.voxel, mode="wrap")

    def spots(self) -> Floats:
        rng = self.rng
        count = round(between(rng, 15, 3000 / self.unit))
        fluxes = np.exp(rng.uniform(0, 1.3) * rng.normal(size=count))
        volume = self.splat(rng.random((count, 3)) * self.size, fluxes)
        return self.softened(volume, self.unit * between(rng, 0.1, 0.9) * (rng.random() < 0.4))

    def filaments(self) -> Floats:
        rng = self.rng
        count, length = round(between(rng, 5, 150)), round(between(rng, 60, 600))
        flat = [between(rng, 0.15, 1.2), 1, 1]
        bends = rng.normal(size=(count, length, 3)).cumsum(axis=1) * between(rng, 0.005, 0.08)
        headings = (rng.normal(size=(count, 1, 3)) + bends) * flat
        paths = (0.5 * headings / np.linalg.norm(headings, axis=2, keepdims=True)).cumsum(axis=1)
        paths += rng.random((count, 1, 3)) * self.size
        fluxes = np.exp(rng.uniform(0, 0.8) * rng.normal(size=count)).repeat(length)
        volume = self.splat(paths.reshape(-1, 3), fluxes) * self.texture()
        return self.softened(volume, self.unit * between(rng, 0.1, 0.8) * (rng.random() < 0.4))

    def bodies(self) -> Floats:
        """Ellipsoids with rough surfaces: full, hollow or both."""
        rng, volume = self.rng, np.zeros(self.shape, np.float32)
        radius = min(self.unit * between(rng, 1, 12), 35)
        rough = self.field(radius / 2) * radius * rng.uniform(0, 0.15)
        wall, edge = between(rng, 0.5, 2), between(rng, 0.2, 1)
        full, hollow = [(1, 0), (0, 1), (between(rng, 0.05, 1), 1)][rng.integers(3)]
        count = min(np.prod(self.size) / (4 * radius**3) * between(rng, 0.01, 0.4), 150)
        for _ in range(int(count) + 2):
            radii = radius * rng.uniform(0.7, 1.3) * rng.uniform(0.75, 1.25, 3)
            centre, reach = rng.random(3) * self.shape, (1.4 * radii + 4) / self.voxel
            reach = np.minimum(reach, np.array(self.shape) / 2 - 1)
            lines = [
                np.arange(int(c - r), int(c + r) + 1) for c, r in zip(centre, reach, strict=True)
            ]
            box = np.ix_(*(line % size for line, size in zip(lines, self.shape, strict=True)))
            axes = zip(np.ix_(*lines), centre, self.voxel / radii, strict=True)
            depth = (np.sqrt(sum(((a - c) * s) ** 2 for a, c, s in axes)) - 1) * radii.mean()
            depth = depth + rough[box]
            inside, shell = 1 - np.tanh(depth / edge), np.exp(-((depth / wall) ** 2) / 2)
            volume[box] += rng.uniform(0.4, 1) * (full * inside / 2 + hollow * shell)
        return volume * self.texture()

    def walls(self) -> Floats:
        """The membranes of a tissue."""
        rng = self.rng
        seeds = rng.random((round(between(rng, 8, 120)), 3)) * self.size
        places = np.indices(self.shape).reshape(3, -1).T * self.voxel
        near = spatial.KDTree(seeds, boxsize=self.size).query(places, 2)[0]
        depth = (near[:, 1] - near[:, 0]).reshape(self.shape) / 2
        return np.exp(-((depth / between(rng, 0.6, 2)) ** 2) / 2) * self.texture()

    def sponge(self) -> Floats:
        """Chromatin, or the tubes and sheets of organelles."""
        field = self.field(self.unit * between(self.rng, 0.6, 4), self.rng.uniform(0, 1))
        return (1 + np.tanh((field - self.rng.uniform(-1, 2)) * 6)) * self.texture()

    def cloud(self) -> Floats:
        field = self.field(self.unit * between(self.rng, 0.2, 4), self.rng.uniform(1, 2.2))
        return np.exp(self.rng.uniform(0.2, 1.2) * field)

    def scene(self) -> Floats:
        """Up to three kinds of thing on a background, with the mean 1."""
        rng, total = self.rng, np.zeros(self.shape)
        kinds = [self.spots, self.filaments, self.bodies, self.walls, self.sponge, self.cloud]
        odds = np.array([5, 5, 7, 1, 1.5, 1.5])
        for kind in rng.choice(6, rng.integers(1, 4), replace=False, p=odds / odds.sum()):
            part = kinds[kind]()
            total += part / part.mean() * between(rng, 0.1, 1)
        if rng.random() < 0.35:
            middle, half = rng.normal(0.5, 0.07) * self.shape[0], between(rng, 2, 15)
            depth = abs(np.arange(self.shape[0]) - middle)[:, None, None] + self.field(15)
            total *= 1 + np.tanh((half - depth) / between(rng, 0.3, 3))
        if rng.random() < 0.06:
            total = total.mean() / (total.mean() + between(rng, 0.05, 1) * total)
        total = total / total.mean() + between(rng, 0.01, 3) * (rng.random() < 0.7)
        if rng.random() < 0.6:
            total = ndimage.gaussian_filter(total, rng.uniform(0.3, 0.85), mode="wrap")
        return total / total.mean()


def microscope(rng: Generator, depth: int) -> tuple[Floats, Floats, float]:
    """A kernel, the one that the restorer is told, and the step between planes in pixels."""
    lateral = between(rng, 1.6, 3.6) if rng.random() < 0.65 else between(rng, 1.1, 7)
    axial = float(np.clip(lateral * between(rng, 0.55, 2), 1.3, 8))
    wrong = rng.random() < 0.55
    errors = np.exp(wrong * (rng.normal(0, 0.04) + rng.normal(0, [0.07, 0.02])))
    errors *= rng.uniform(1.1, 1.3) if rng.random() < 0.1 else 1
    kind, aberration = rng.random(), rng.normal(0, 0.05) * (rng.random() < 0.4)
    if kind < 0.15:
        pair = [sl.Gaussian((axial * z, lateral * x, lateral * x)) for z, x in ((1, 1), errors)]
    else:
        index = rng.choice([1.0, 1.333, 1.518])
        model = sl.Widefield if kind < 0.7 else sl.SpinningDisk if kind < 0.76 else sl.Confocal
        own = {"reach": rng.integers(depth // 3, depth)} if kind < 0.7 else {}
        own = own or {"pinhole": between(rng, 0.6, 2)}
        optics = model(index * rng.uniform(0.6, 0.95), 0.5, immersion_index=index, **own)
        widths = np.array(changed(optics, pixel_size=(0.1, 0.1, 0.1)).fwhm) / 10
        voxel = widths / (axial, lateral, lateral)
        pair = [
            changed(optics, pixel_size=voxel, spherical=aberration),
            changed(
                optics,
                pixel_size=voxel / errors[[0, 1, 1]],
                spherical=aberration + wrong * rng.normal(0, 0.02),
            ),
        ]
        if kind > 0.76 and rng.random() < 0.1:
            pair[0] = sl.Gaussian((axial, lateral, lateral))
    radius, kernels = max(rng.integers(24, 45), round(6 * lateral)), []
    for kernel in (each.kernel() for each in pair):
        cut = max(kernel.shape[1] // 2 - radius, 0)
        kernel = kernel[:, cut : kernel.shape[1] - cut, cut : kernel.shape[2] - cut]
        kernels.append(kernel / kernel.sum())
    return *kernels, float(np.clip(between(rng, 1.7, 3.6) * lateral / axial, 1, 6))
