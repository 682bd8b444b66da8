"""Whole scenes: a few kinds of object, with stars, dust, haze or a background."""

import math
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from napari_surelet.numerics.arrays import Floats
from simulator import objects
from simulator.canvas import Canvas, between, one_of, splat

# The odds of each kind of object.
IN_PLANES = {
    objects.filaments: 4.5,
    objects.leaves: 4.5,
    objects.cloud: 3,
    objects.bodies: 7,
    objects.galaxies: 2.5,
    objects.ripples: 1.5,
    objects.tissue: 1.2,
    objects.sponge: 0.8,
    objects.planet: 1.2,
}
IN_VOLUMES = {
    objects.bodies: 7,
    objects.nucleus: 3,
    objects.spots: 5,
    objects.filaments: 5,
    objects.sponge: 1.5,
    objects.cloud: 1.5,
    objects.tissue: 1,
}


@dataclass(frozen=True)
class PlaneScene:
    """Light that is spread over pixels, and points of light with their places in pixels."""

    diffuse: Floats
    places: Floats
    fluxes: Floats

    def on_pixels(self) -> Floats:
        return self.diffuse + splat(self.places, self.fluxes, self.diffuse.shape)


def plane(canvas: Canvas) -> PlaneScene:
    """A scene whose blurred peak is of the order of 1."""
    rng, width, softened = canvas.rng, canvas.width, canvas.softened

    def peak_at_one(image: Floats) -> Floats:
        return image / max(softened(image, width).max(), 1e-30)

    def layer() -> Floats:
        return peak_at_one(one_of(rng, IN_PLANES)(canvas))

    starry, diffuse = rng.random() < 0.46, np.zeros(canvas.shape)
    for number in range(rng.choice([0, 0, 1, 1, 1, 1, 2] if starry else [1, 1, 1, 2, 2, 3])):
        diffuse += layer() * (between(rng, 0.05, 1) if number else 1)
    if rng.random() < (0.08 if starry else 0.27):
        # Dust, or a specimen in transmitted light.
        lamp = diffuse if diffuse.any() and rng.random() < 0.5 else 1.0
        diffuse = lamp * np.exp(-between(rng, 0.1, 2.5) * layer())
    if canvas.soft and rng.random() < 0.4:
        diffuse = softened(diffuse, width * between(rng, 0.2, 0.9))
    if rng.random() < 0.2:
        # Haze from out of focus.
        diffuse += between(rng, 0.1, 3) * softened(diffuse, width * between(rng, 1.5, 6))
    diffuse = peak_at_one(diffuse)
    if not starry:
        return PlaneScene(diffuse, np.zeros((0, 2)), np.zeros(0))
    (places, fluxes), share = _stars(canvas, diffuse), between(rng, 0.003, 3)
    diffuse, fluxes = diffuse * min(share, 1), fluxes / max(share, 1)
    # Few real objects are points: these are just resolved.
    resolved = rng.random(len(fluxes)) < one_of(rng, {0: 55, 0.5: 15, 1: 30})
    if canvas.soft and resolved.any():
        blobs = splat(places[resolved], fluxes[resolved], canvas.shape)
        size, wings = rng.uniform(0.25, 0.9) * width, rng.choice([0, 0.1, 0.3])
        diffuse += (1 - wings) * softened(blobs, size) + wings * softened(blobs, 2.5 * size)
        places, fluxes = places[~resolved], fluxes[~resolved]
    return PlaneScene(diffuse, places, fluxes)


def _stars(canvas: Canvas, diffuse: Floats) -> tuple[Floats, Floats]:
    """From one star to a crowded field. The brightest has a blurred peak of about 1."""
    rng, width = canvas.rng, canvas.width
    count = canvas.count(1, 12) if rng.random() < 0.5 else canvas.count(8, 2500 / width)
    places = canvas.places(count)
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


def volume(canvas: Canvas) -> Floats:
    """Up to three layers of objects on a background, or a slide of beads."""
    rng, depth, total = canvas.rng, canvas.shape[0], np.full(canvas.shape, 1e-9)
    if rng.random() < 0.06:
        return objects.beads(canvas)
    for _ in range(rng.choice([1, 1, 2, 2, 3])):
        layer = one_of(rng, IN_VOLUMES)(canvas)
        total += layer / max(layer.mean(), 1e-30) * between(rng, 0.1, 1)
    if rng.random() < 0.35:
        # A thin sample with an uneven surface.
        middle, half = rng.normal(0.5, 0.07) * depth, between(rng, 2, 15)
        away = abs(np.arange(depth) - middle)[:, None, None] + canvas.field(0, 15)
        total *= 1.000001 + np.tanh((half - away) / between(rng, 0.3, 3))
    if rng.random() < 0.06:
        # Dark objects on a bright ground.
        total = total.mean() / (total.mean() + between(rng, 0.05, 1) * total)
    total = total / total.mean() + (between(rng, 0.01, 3) if rng.random() < 0.7 else 0)
    if canvas.soft and rng.random() < 0.6:
        total = ndimage.gaussian_filter(total, rng.uniform(0.3, 0.85), mode="wrap")
    return total / total.mean()


def bright_body(canvas: Canvas) -> Floats:
    """A large, even ellipsoid on a background that is far dimmer and mostly hidden by its haze."""
    rng, radius = canvas.rng, between(canvas.rng, 8, 26)
    radii = radius * np.exp(rng.normal(0, 0.15, 3)) / canvas.voxel
    axes = zip(np.indices(canvas.shape, sparse=True), canvas.shape, radii, strict=True)
    inside = sum(((line - size / 2) / own) ** 2 for line, size, own in axes) < 1
    body = inside * (canvas.texture() if rng.random() < 0.5 else 1.0)
    total = ndimage.gaussian_filter(body, rng.uniform(0, 0.8)) + between(rng, 0.003, 0.2)
    return total / total.mean()
