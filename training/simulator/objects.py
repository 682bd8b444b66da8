"""The kinds of thing that scenes are made of. All but the last three draw on volumes too."""

import math

import numpy as np
from scipy import spatial

from napari_surelet.numerics.arrays import Floats
from simulator.canvas import Canvas, between, turned


def cloud(canvas: Canvas) -> Floats:
    """A nebula, a cytoplasm or a smooth slope."""
    rng = canvas.rng
    grain = canvas.width * between(rng, 0.2, 4) * (rng.random() < 0.4)
    return np.exp(rng.uniform(0.1, 1.4) * canvas.field(grain=grain))


def spots(canvas: Canvas) -> Floats:
    """Puncta, some of them just resolved."""
    rng, count = canvas.rng, canvas.count(2, 1000 / canvas.width)
    fluxes = np.exp(rng.uniform(0, 1.3) * rng.normal(size=count))
    return _thickened(canvas, canvas.drawn(canvas.places(count), fluxes))


def beads(canvas: Canvas) -> Floats:
    """A few points of about one brightness, on a coverslip near the middle of a volume."""
    rng, places = canvas.rng, canvas.places(canvas.count(1, 10))
    places[:, 0] = canvas.size[0] * rng.normal(0.5, 0.05)
    return canvas.drawn(places, np.exp(rng.uniform(0, 0.5) * rng.normal(size=len(places))))


def filaments(canvas: Canvas) -> Floats:
    """Curves of any stiffness and thickness, which are sometimes parallel."""
    rng, count, ndim = canvas.rng, canvas.count(1, 50), canvas.ndim
    # Three samples to a pixel of length.
    samples = round(3 * canvas.shape[-1] * between(rng, 0.25, 2.5))
    first = rng.uniform(0, 7, 2) + rng.choice([0.2, 9, 9]) * rng.normal(size=(count, 1, 2))
    bends = between(rng, 0.002, 0.08) * rng.normal(size=(count, samples, 2))
    azimuth, elevation = (first + np.cumsum(bends + rng.normal(0, 0.005, first.shape), 1)).T
    # In a volume most of them lie rather flat.
    rise = between(rng, 0.15, 1.2) * np.sin(elevation)
    headings = np.array([rise, np.sin(azimuth), np.cos(azimuth)][-ndim:]).T
    headings /= np.linalg.norm(headings, axis=2, keepdims=True)
    paths = canvas.places(count)[:, None] + headings.cumsum(axis=1) / 3
    fluxes = np.exp(rng.uniform(0, 0.9) * rng.normal(size=count)).repeat(samples)
    image = canvas.drawn(paths.reshape(-1, ndim), fluxes)
    return _thickened(canvas, image) * canvas.texture()


def bodies(canvas: Canvas) -> Floats:
    """Nuclei, vesicles and rods of one size: full, hollow or both, with sharp or soft surfaces."""
    rng, image = canvas.rng, np.zeros(canvas.shape)
    radius = min(canvas.room * canvas.width * between(rng, 0.25, 5), 35)
    count = np.prod(canvas.size / radius) / 4 * between(rng, 0.015, 0.6)
    full, hollow = [(1, 0), (1, 0), (0, 1), (between(rng, 0.05, 1), 1)][rng.integers(4)]
    edge, wall = between(rng, 0.2, max(radius / 2 / canvas.room, 1)), between(rng, 0.5, 2)
    stretch, spread = rng.choice([1, 1.3, 3]), rng.uniform(0.1, 1)
    sizes = 1.4
    if not canvas.soft:
        edge, wall, sizes = 0.3, between(rng, 0.4, 1), rng.uniform(1, 1.5)
    roughness = canvas.field(0, radius / 2) * radius * rng.uniform(0, 0.15)
    # Droplets, beads and round cells are even, and much like the image of a point out of focus.
    if even := rng.random() < 0.3:
        stretch, sizes, roughness = rng.choice([1, 1, 1.3]), rng.uniform(1, 1.25), 0 * roughness
        full, hollow = 1, 0
    for centre in canvas.places(round(np.clip(count, 1, 50 * canvas.room * canvas.crowd))):
        size, length = radius * between(rng, 1 / sizes, sizes), rng.uniform(1, stretch)
        box, (*depth, u, v) = _around(canvas, centre, 1.4 * size * length + 3 * (edge + wall))
        squared = sum((z * rng.uniform(0.8, 1.3)) ** 2 for z in depth) + (u / length) ** 2 + v**2
        inside = size - np.sqrt(squared) + roughness[box]
        body = full * (1 + np.tanh(inside / edge)) / 2 + hollow * np.exp(
            -((inside / wall) ** 2) / 2
        )
        image[box] = np.maximum(image[box], np.exp(spread * rng.normal()) * body)
    return image if even else image * canvas.texture()


def nucleus(canvas: Canvas) -> Floats:
    """One large body in the middle, with chromatin and perhaps spots."""
    rng, image = canvas.rng, np.zeros(canvas.shape)
    radii = between(rng, 7, 30) * np.exp(rng.normal(0, 0.2, canvas.ndim))
    box, offsets = _around(canvas, canvas.size / 2 + rng.normal(0, 3, canvas.ndim), radii.max() + 3)
    inside = 1 - np.sqrt(sum((it / radius) ** 2 for it, radius in zip(offsets, radii, strict=True)))
    image[box] = 1 + np.tanh(inside * radii.mean() / (between(rng, 0.3, 2) if canvas.soft else 0.3))
    more = (spots, sponge, cloud)[rng.integers(3)](canvas)
    return image * (canvas.texture() + between(rng, 0.01, 1) * more / more.mean())


def cells(canvas: Canvas) -> Floats:
    """Large round or irregular regions with a sharp edge: even, textured or with a bright wall."""
    rng, size = canvas.rng, between(canvas.rng, 10, 75)
    if rng.random() < 0.5:
        field = canvas.field(0, size / 2) - rng.uniform(0, 1.3)
        depth = field * size / 2
        shade = np.exp(rng.uniform(0, 0.4) * canvas.field(0, size))
    else:
        depth, shade = np.full(canvas.shape, -99.0), np.ones(canvas.shape)
        count = np.prod(np.maximum(canvas.size / size, 2)) * between(rng, 0.02, 0.15)
        for centre in canvas.places(min(math.ceil(count), 40)):
            radius, length = size * rng.uniform(0.6, 1.1), rng.uniform(1, 1.5)
            box, (*planes, u, v) = _around(canvas, centre, radius * length + 6)
            own = radius - np.sqrt(sum(z**2 for z in planes) * 2 + (u / length) ** 2 + v**2)
            shade[box] = np.where(own > depth[box], rng.uniform(0.3, 1), shade[box])
            depth[box] = np.maximum(depth[box], own)
    image = shade * np.clip(depth / between(rng, 0.7, 3 if canvas.soft else 1.2) + 0.5, 0, 1)
    image *= 1 + rng.choice([0, 0, 0, 3]) * np.exp(-((depth / 1.5) ** 2))
    return image if rng.random() < 0.35 else image * canvas.texture()


def tissue(canvas: Canvas) -> Floats:
    """Cells that touch, with bright walls and interiors of their own."""
    rng, seeds = canvas.rng, canvas.places(canvas.count(3, 50))
    warp = rng.uniform(0, 2) * np.stack([canvas.field(2.5) for _ in canvas.shape], -1)
    places = np.moveaxis(np.indices(canvas.shape), 0, -1) * canvas.voxel + warp
    distances, cells = spatial.KDTree(seeds, boxsize=canvas.size).query(places, 2)
    thickness = between(rng, 1, 5.5 if canvas.soft else 2)
    walls = np.exp(-(((distances[..., 1] - distances[..., 0]) / thickness) ** 2))
    interiors = rng.uniform(0, between(rng, 0.02, 1), len(seeds))[cells[..., 0]]
    return (walls + interiors * (1 - walls)) * canvas.texture()


def sponge(canvas: Canvas) -> Floats:
    """Chromatin, or the tubes and sheets of organelles."""
    rng = canvas.rng
    field = canvas.field(rng.uniform(-0.5, 0.5), canvas.width * between(rng, 0.6, 4))
    return (
        1 + np.tanh((6 if canvas.soft else 25) * (field - rng.uniform(-1, 2)))
    ) * canvas.texture()


def ripples(canvas: Canvas) -> Floats:
    """Spots, mazes and stripes of one scale: a band of frequencies, often cut at a level."""
    rng, (*others, along) = canvas.rng, canvas.frequencies()
    centre, band = between(rng, 0.02, 0.3), between(rng, 0.03, 0.7)
    across = np.sqrt(sum(other**2 for other in others))
    stripes = rng.random() < 0.4
    away = np.hypot(abs(along) - centre, across) if stripes else np.hypot(along, across) - centre
    waves = canvas.noise_with(np.exp(-((away / (band * centre + 0.005)) ** 2)))
    cut = 1 + np.tanh(between(rng, 0.3, 6) * (waves - rng.uniform(-0.5, 1.5)))
    return cut * np.exp(rng.uniform(0, 0.8) * canvas.field(2.5))


def leaves(canvas: Canvas) -> Floats:
    """Shapes in a plane that hide each other, flat, shaded or textured, as in a photograph."""
    rng = canvas.rng
    image, texture = np.full(canvas.shape, rng.random()), canvas.field(rng.uniform(0.2, 1.6))
    count, upright = canvas.count(2, 70), rng.random() < 0.25
    sizes = np.sort(np.exp(rng.uniform(np.log(between(rng, 1, 8)), np.log(30), count)))[::-1]
    roughness, ragged = between(rng, 0.01, 0.25), rng.choice([0, 0, 1.5]) * canvas.field(1.8)
    for size, centre in zip(sizes, canvas.places(count), strict=True):
        box, (u, v) = _around(canvas, centre, 1.5 * size + 6, upright)
        narrow = size * (between(rng, 0.04, 1) if rng.random() < 0.5 else 1)
        depth = np.minimum(size - abs(u), narrow - abs(v))
        if rng.random() < 0.5:
            depth = narrow * (1 - np.hypot(u / size, v / narrow))
        edge = rng.uniform(0.8, 2 if canvas.soft else 1)
        cover = np.clip((depth + ragged[box]) / edge + 0.5, 0, 1)
        shade = rng.normal(0, 0.15) * u / size + roughness * rng.exponential() * texture[box]
        image[box] += cover * (rng.uniform(0.03, 1) * np.exp(shade.clip(-1, 1)) - image[box])
    return image


def galaxies(canvas: Canvas) -> Floats:
    """Sersic profiles in a plane, some with arms or clumps."""
    rng, image = canvas.rng, np.zeros(canvas.shape)
    for centre in canvas.places(canvas.count(1, 14)):
        size = between(rng, 0.7, 16) * rng.choice([1, 1, canvas.width / 2])
        box, (u, v) = _around(canvas, centre, 16 * size)
        radius = np.hypot(np.hypot(u, v / rng.uniform(0.2, 1)), 0.35) / size
        index = rng.choice([0.5, 1, 1, 1.5, 2, 4])
        light = np.exp(-(2 * index - 1 / 3) * radius ** (1 / index))
        arms = np.cos(2 * np.arctan2(u, v) + rng.normal(0, 5) * np.log(radius + 0.2))
        light *= 1 + rng.choice([0, 0, 0.7]) * arms * np.tanh(2 * radius)
        # Many have a nucleus that is a point.
        light[radius == radius.min()] += light.sum() * rng.choice([0, between(rng, 0.002, 0.1)])
        image[box] += between(rng, 0.03, 1) * light / light.sum() * size
    return image * np.exp(rng.choice([0, 0, 0.2, 0.5]) * canvas.field())


def planet(canvas: Canvas) -> Floats:
    """A disc with a sharp limb, darkened towards it, with bands or spots and perhaps a phase."""
    rng, image = canvas.rng, np.zeros(canvas.shape)
    radius = canvas.shape[0] * between(rng, 0.08, 0.45)
    box, (u, v) = _around(canvas, canvas.places(1)[0], radius + 2)
    distance = np.hypot(u, v * rng.uniform(1, 1.1))
    height, phase = np.sqrt(np.maximum(1 - (distance / radius) ** 2, 1e-3)), rng.normal(0, 0.4)
    lit = np.maximum(height * np.cos(phase) + u / radius * np.sin(phase), 0)
    image[box] = np.clip(radius - distance + 0.5, 0, 1) * lit ** rng.uniform(0, 1)
    return image * canvas.texture()


def _around(
    canvas: Canvas, centre: Floats, reach: float, upright: bool = False
) -> tuple[tuple[np.ndarray, ...], list[Floats]]:
    """The pixels within reach of a place, and their coordinates about it along random axes."""
    indices, offsets = [], []
    for middle, voxel, side in zip(centre, canvas.voxel, canvas.shape, strict=True):
        count = min(math.ceil(2 * reach / voxel) + 1, side)
        line = math.ceil(middle / voxel - count / 2) + np.arange(count)
        indices.append(line % side)
        offsets.append(line * voxel - middle)
    *depth, y, x = np.ix_(*offsets)
    return np.ix_(*indices), [*depth, *turned(y, x, 0 if upright else canvas.rng.uniform(0, np.pi))]


def _thickened(canvas: Canvas, image: Floats) -> Floats:
    if canvas.soft and canvas.rng.random() < 0.45:
        return canvas.softened(image, canvas.width * between(canvas.rng, 0.15, 1.8))
    return image
