"""Convex polygons, many at once."""

import numpy as np

from emitomo._core.arrays import Doubles, Mask


def rectangle(first: Doubles, second: Doubles) -> Doubles:
    """[..., corner, (first, second, 1)] in turn, from the two ends along each side."""
    a, b = first[..., [0, 1, 1, 0]], second[..., [0, 0, 1, 1]]
    return np.stack([a, b, np.ones_like(a)], axis=-1)


def within_band(corners: Doubles, low: Doubles, high: Doubles) -> tuple[Doubles, Mask]:
    """The ends of the parts of a polygon's edges whose first coordinate is from low to high.

    `corners` is [..., corner, coordinate]. The mask says which of the ends exist.
    """
    edges = np.roll(corners, -1, axis=-2) - corners
    start, rise = corners[..., 0], np.where(np.abs(edges[..., 0]) < 1e-12, 1e-12, edges[..., 0])
    a, b = (low[..., None] - start) / rise, (high[..., None] - start) / rise
    enter, leave = np.maximum(np.minimum(a, b), 0), np.minimum(np.maximum(a, b), 1)
    exists = (enter <= leave) & (low <= high)[..., None]
    ends = [corners + (at * exists)[..., None] * edges for at in (enter, leave)]
    return np.concatenate(ends, axis=-2), np.concatenate([exists, exists], axis=-1)


def extent(values: Doubles, exists: Mask) -> tuple[Doubles, Doubles]:
    """Along the last axis. Where there is nothing, the low end is above the high one."""
    return np.where(exists, values, 1e9).min(axis=-1), np.where(exists, values, -1e9).max(axis=-1)
