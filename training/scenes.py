"""Random scenes on a periodic square. Every one is drawn by this code; no image is read."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.random import Generator
from scipy import fft

from napari_surelet.numerics.arrays import Floats

SIDE = 64
# Points lie on a grid this many times finer, so that they fall between pixels.
FINE = 4
OFFSETS = fft.fftfreq(SIDE) * SIDE
DOWN, ACROSS = fft.fftfreq(SIDE)[:, None], fft.rfftfreq(SIDE)[None]


@dataclass(frozen=True)
class Scene:
    """Light that is spread over pixels, and points of light with their places in pixels."""

    diffuse: Floats
    places: Floats
    fluxes: Floats

    def on_pixels(self) -> Floats:
        """Each point shared among its four pixels, which keeps its flux and its centroid."""
        return self.diffuse + splat(self.places, self.fluxes, SIDE)


def between(rng: Generator, low: float, high: float) -> float:
    """A number whose logarithm is uniform."""
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


def splat(places: Floats, fluxes: Floats, side: int) -> Floats:
    """Points shared bilinearly among the pixels of a periodic square."""
    corners, image = np.floor(places).astype(int), np.zeros(side * side)
    for step in np.ndindex(2, 2):
        rows, columns = ((corners + step) % side).T
        shares = np.prod(1 - abs(corners + step - places), axis=1)
        image += np.bincount(rows * side + columns, fluxes * shares, side * side)
    return image.reshape(side, side)


def softened(image: Floats, fwhm: float) -> Floats:
    line = np.exp(-4 * np.log(2) * (OFFSETS / max(fwhm, 1e-3)) ** 2)
    response = fft.fft(line / line.sum()).real
    spectrum = fft.rfft2(image) * np.outer(response, response[: SIDE // 2 + 1])
    return np.maximum(fft.irfft2(spectrum), 0)


def field(rng: Generator, slope: float | None = None) -> Floats:
    """A Gaussian random field of deviation 1, with a power law and often a grain."""
    angle, stretch = rng.uniform(0, np.pi), between(rng, 1, 4) if rng.random() < 0.4 else 1
    along, normal = turned(DOWN, ACROSS, angle)
    frequency = np.hypot(stretch * along, normal) + between(rng, 0.003, 0.05)
    return _noise_with(rng, frequency ** -(slope or rng.uniform(0.8, 2.6)))


def turned(y: Floats, x: Floats, angle: float) -> tuple[Floats, Floats]:
    return y * np.cos(angle) + x * np.sin(angle), x * np.cos(angle) - y * np.sin(angle)


def _noise_with(rng: Generator, amplitude: Floats) -> Floats:
    values = fft.irfft2(fft.rfft2(rng.normal(size=(SIDE, SIDE))) * amplitude)
    return (values - values.mean()) / max(values.std(), 1e-30)


def _around(rng: Generator) -> tuple[Floats, Floats]:
    """Coordinates about a random place, along random axes."""
    y, x = (OFFSETS - rng.uniform(0, SIDE, (2, 1)) + SIDE / 2) % SIDE - SIDE / 2
    return turned(y[:, None], x[None], rng.uniform(0, np.pi))


def cloud(rng: Generator, width: float) -> Floats:
    """A nebula, a cytoplasm or a smooth slope."""
    return np.exp(rng.uniform(0.1, 1.4) * field(rng))


def filaments(rng: Generator, width: float) -> Floats:
    """Curves of any stiffness and thickness, mostly even along their length."""
    count, length = round(between(rng, 1, 50)), round(3 * between(rng, 15, 150))
    first = rng.uniform(0, 7) + rng.normal(size=(count, 1)) * rng.choice([0.2, 9, 9])
    bends = between(rng, 0.002, 0.08) * rng.normal(size=(count, length))
    headings = first + np.cumsum(bends + 0.005 * rng.normal(size=(count, 1)), axis=1)
    steps = np.stack([np.sin(headings), np.cos(headings)], axis=-1) / 3
    places = rng.uniform(0, SIDE, (count, 1, 2)) + np.cumsum(steps, axis=1)
    fluxes = np.repeat(np.exp(rng.uniform(0, 0.9) * rng.normal(size=count)), length)
    image = splat(places.reshape(-1, 2), fluxes, SIDE)
    image = softened(image, width * between(rng, 0.15, 1.5)) if rng.random() < 0.5 else image
    return image * np.exp(rng.uniform(0, 0.7) ** 2 * field(rng))


def leaves(rng: Generator, width: float) -> Floats:
    """Shapes that hide each other, flat, shaded or textured, as in a photograph."""
    image, texture = np.full((SIDE, SIDE), rng.random()), field(rng, rng.uniform(0.2, 1.6))
    count, upright = round(between(rng, 2, 70)), rng.random() < 0.25
    sizes = np.sort(np.exp(rng.uniform(np.log(between(rng, 1, 8)), np.log(30), count)))[::-1]
    roughness, ragged = between(rng, 0.01, 0.25), rng.choice([0, 0, 1.5]) * field(rng, 1.8)
    for size in sizes:
        u, v = _around(rng)
        if upright:
            u, v = np.ix_(*(OFFSETS - rng.uniform(0, SIDE, (2, 1)) + SIDE / 2) % SIDE - SIDE / 2)
        narrow = size * (between(rng, 0.04, 1) if rng.random() < 0.5 else 1)
        depth = np.minimum(size - abs(u), narrow - abs(v))
        if rng.random() < 0.5:
            depth = narrow * (1 - np.hypot(u / size, v / narrow))
        cover = np.clip((depth + ragged) / rng.uniform(0.8, 2) + 0.5, 0, 1)
        shade = rng.normal(0, 0.15) * u / size + roughness * rng.exponential() * texture
        image += cover * (rng.uniform(0.03, 1) * np.exp(np.clip(shade, -1, 1)) - image)
    return image


def galaxies(rng: Generator, width: float) -> Floats:
    """Sersic profiles, some with arms or clumps."""
    image = np.zeros((SIDE, SIDE))
    for _ in range(round(between(rng, 1, 14))):
        (u, v), size = _around(rng), between(rng, 0.7, 16)
        radius = np.hypot(np.hypot(u, v / rng.uniform(0.2, 1)), 0.35) / size
        index = rng.choice([0.5, 1, 1, 1.5, 2, 4])
        light = np.exp(-(2 * index - 1 / 3) * radius ** (1 / index))
        arms = np.cos(2 * np.arctan2(u, v) + rng.normal(0, 5) * np.log(radius + 0.2))
        light *= 1 + rng.choice([0, 0, 0.7]) * arms * np.tanh(2 * radius)
        image += between(rng, 0.03, 1) * light / light.sum() * size
    return image * np.exp(rng.choice([0, 0, 0.2, 0.5]) * field(rng))


def tissue(rng: Generator, width: float) -> Floats:
    """Cells that touch, with bright walls and interiors of their own."""
    count, warp = round(between(rng, 3, 60)), rng.uniform(0, 2)
    seeds = rng.uniform(0, SIDE, (2, count, 1, 1))
    y, x = np.indices((SIDE, SIDE)) + warp * np.array([field(rng, 2.5), field(rng, 2.5)])
    dy, dx = (
        (at - seed + SIDE / 2) % SIDE - SIDE / 2 for at, seed in zip((y, x), seeds, strict=True)
    )
    distances = np.sqrt(dy**2 + dx**2)
    first, second = np.partition(distances, 1, axis=0)[:2]
    walls = np.exp(-(((second - first) / between(rng, 1, 5)) ** 2))
    inside = rng.uniform(0, between(rng, 0.02, 1), count)[distances.argmin(axis=0)]
    return (walls + inside * (1 - walls)) * np.exp(rng.uniform(0, 0.5) * field(rng))


def bodies(rng: Generator, width: float) -> Floats:
    """Nuclei, vesicles, rods and puncta: objects of one size, filled, hollow or soft."""
    radius, image = width * between(rng, 0.25, 5), np.zeros((SIDE, SIDE))
    count = round(np.clip(between(rng, 0.02, 0.7) * (SIDE / radius) ** 2 / 4, 1, 50))
    rim, edge = rng.choice([0, 0, 1, 4]), between(rng, 0.8, max(radius, 1))
    stretch, spread = rng.choice([1, 1.3, 3]), rng.uniform(0.1, 1)
    for _ in range(count):
        (u, v), size = _around(rng), radius * between(rng, 0.7, 1.4)
        depth = size - np.hypot(u / rng.uniform(1, stretch), v)
        body = (1 + np.tanh(2 * depth / edge)) / 2 + rim * np.exp(-((depth / edge) ** 2))
        image = np.maximum(image, np.exp(spread * rng.normal()) * body)
    return image * np.exp(rng.uniform(0, 0.7) ** 2 * field(rng, rng.uniform(0.5, 2)))


def pattern(rng: Generator, width: float) -> Floats:
    """Spots, mazes and ripples of one scale: a band of frequencies, often cut at a level."""
    centre, band = between(rng, 0.02, 0.25), between(rng, 0.1, 0.7)
    along, normal = turned(DOWN, ACROSS, rng.uniform(0, np.pi))
    away = (
        np.hypot(abs(along) - centre, normal)
        if rng.random() < 0.4
        else np.hypot(along, normal) - centre
    )
    waves = _noise_with(rng, np.exp(-((away / (band * centre + 0.01)) ** 2)))
    cut = 1 + np.tanh(between(rng, 0.3, 6) * (waves - rng.uniform(-0.5, 1.5)))
    return cut * np.exp(rng.uniform(0, 0.8) * field(rng, 2.5))


KINDS = {cloud: 3, filaments: 4.5, leaves: 4.5, galaxies: 2.5, tissue: 1.2, bodies: 3, pattern: 1.5}


def _layer(rng: Generator, width: float) -> Floats:
    """One kind of scene, scaled so that its blurred peak is 1."""
    odds = np.array([*KINDS.values()])
    image = [*KINDS][rng.choice(len(KINDS), p=odds / odds.sum())](rng, width)
    return image / max(softened(image, width).max(), 1e-30)


def _points(rng: Generator, width: float, diffuse: Floats) -> tuple[Floats, Floats]:
    """From one star to a crowded field. The brightest has a blurred peak of about 1."""
    count = round(between(rng, 1, 12) if rng.random() < 0.5 else between(rng, 8, 2500 / width))
    places = rng.uniform(0, SIDE, (count, 2))
    if rng.random() < 0.15:
        places = places[0] + between(rng, 3, 15) * rng.normal(size=(count, 2))
    elif diffuse.any() and rng.random() < 0.45:
        # Puncta on a structure, or with a high power the nucleus of a galaxy.
        odds = (diffuse / diffuse.max()).ravel() ** rng.choice([1, 3, 10, 100]) + 1e-12
        count = min(count, math.ceil(odds.sum() / width**2))
        chosen = np.unravel_index(rng.choice(odds.size, count, p=odds / odds.sum()), diffuse.shape)
        places = np.transpose(chosen) + rng.uniform(-0.5, 0.5, (count, 2))
    fluxes = rng.uniform(1e-4, 1, count) ** -rng.uniform(0.2, 2)
    if count < 12:
        fluxes = np.exp(rng.uniform(0, 7) * rng.random(count))
    return places.round() if rng.random() < 0.15 else places, fluxes / fluxes.max() * width**2


def draw(rng: Generator, width: float) -> Scene:
    """A scene whose blurred peak is of the order of 1, for a PSF of this FWHM."""
    starry = rng.random() < 0.46
    diffuse = np.zeros((SIDE, SIDE))
    for number in range(rng.choice([0, 0, 1, 1, 1, 1, 2] if starry else [1, 1, 1, 2, 2, 3])):
        diffuse += _layer(rng, width) * (between(rng, 0.05, 1) if number else 1)
    if rng.random() < (0.08 if starry else 0.27):
        # Dust, or a specimen in transmitted light.
        lamp = diffuse if diffuse.any() and rng.random() < 0.5 else 1.0
        diffuse = lamp * np.exp(-between(rng, 0.1, 2.5) * _layer(rng, width))
    if rng.random() < 0.4:
        diffuse = softened(diffuse, width * between(rng, 0.2, 0.9))
    if rng.random() < 0.2:
        # Haze from out of focus.
        diffuse += between(rng, 0.1, 3) * softened(diffuse, width * between(rng, 1.5, 6))
    diffuse /= max(softened(diffuse, width).max(), 1e-30)
    if not starry:
        return Scene(diffuse, np.zeros((0, 2)), np.zeros(0))
    (places, fluxes), share = _points(rng, width, diffuse), between(rng, 0.003, 3)
    diffuse, fluxes = diffuse * min(share, 1), fluxes / max(share, 1)
    # Few real objects are points: these are just resolved.
    resolved = rng.random(len(fluxes)) < rng.choice([0, 0.5, 1], p=[0.55, 0.15, 0.3])
    if resolved.any():
        blobs, size = (
            splat(places[resolved], fluxes[resolved], SIDE),
            rng.uniform(0.25, 0.9) * width,
        )
        wings = rng.choice([0, 0.1, 0.3])
        diffuse += (1 - wings) * softened(blobs, size) + wings * softened(blobs, 2.5 * size)
    return Scene(diffuse, places[~resolved], fluxes[~resolved])
