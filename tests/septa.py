"""Photons from a point through hexagonal holes in metal, by clipping each ray to each hole."""

import numpy as np

_NORMALS = np.array([[np.cos(angle), np.sin(angle)] for angle in np.radians([0, 60, 120])])


def counted_within(radii_mm, holes, per_mm, distance_mm, *, rays=40_000, seed=0):
    """The share of the emitted photons that leave the collimator within each radius."""
    random = np.random.default_rng(seed)
    length, pitch = holes.hole_length_mm, holes.hole_diameter_mm + holes.septa_mm
    behind = distance_mm + length
    # Even in the logarithm of the radius, so that the core and the tails both get rays.
    nearest, span = 0.05, np.log(max(radii_mm) / 0.05)
    radius = nearest * np.exp(span * (np.arange(rays) + random.random(rays)) / rays)
    slope = radius / behind
    secant = np.sqrt(1 + slope**2)
    weight = 2 * np.pi * radius**2 * span / rays / (4 * np.pi * behind**2 * secant**3)
    azimuth = random.uniform(-np.pi / 6, np.pi / 6, rays)  # the lattice repeats beyond these
    way = np.column_stack([np.cos(azimuth), np.sin(azimuth)])
    entry = random.random((rays, 2)) * [pitch, pitch * np.sqrt(3)]
    across, in_air = slope * length, np.zeros(rays)

    # The holes stand in columns half a pitch apart, and a ray meets at most one of each column.
    for column in range(-2, int(2 * across.max() / pitch) + 5):
        x, lift = column * pitch / 2, column % 2 / 2
        y = entry[:, 1] + (x - entry[:, 0]) * np.tan(azimuth)
        y = (np.rint(y / (pitch * np.sqrt(3)) - lift) + lift) * pitch * np.sqrt(3)
        offset = (np.column_stack([np.full(rays, x), y]) - entry) @ _NORMALS.T
        walls = [
            (offset + side * holes.hole_diameter_mm / 2) / (way @ _NORMALS.T) for side in (-1, 1)
        ]
        first = np.maximum(np.minimum(*walls).max(axis=1), 0)
        last = np.minimum(np.maximum(*walls).min(axis=1), across)
        in_air += np.maximum(last - first, 0)
    passing = weight * np.exp(-per_mm * length * secant * (1 - in_air / across))
    return np.array([passing[radius < each].sum() for each in radii_mm])
