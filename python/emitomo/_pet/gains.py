"""The share of the annihilations along a line that its crystals would count, if they were ideal.

Two crystals of area A at a distance L count A^2 cos a cos b / (2 pi L^2) of the line integral.
"""

from functools import lru_cache

import numpy as np

from emitomo._core.arrays import Doubles, Floats, Indices, read_only

from .layout import SinogramLayout, line_shape, lors_of, ring_pairs
from .scanner import Scanner, crystal_pitch_mm

_ML_PER_MM3 = 1e-3


def faces(scanner: Scanner) -> Doubles:
    """Normals, scaled so that a pair of crystals has |a . d| |b . d| / |d|^4, for d between."""
    outward = scanner.positions_mm * (1, 1, 0)
    size = np.prod(crystal_pitch_mm(scanner)) * np.sqrt(_ML_PER_MM3 / (2 * np.pi))
    return outward * (size / np.linalg.norm(outward, axis=1, keepdims=True))


def facing_gain(scanner: Scanner) -> float:
    """That of two crystals that face each other across the axis."""
    diameter = 2 * np.hypot(*scanner.positions_mm.T[:2]).mean()
    return float(_ML_PER_MM3 / (2 * np.pi) * (np.prod(crystal_pitch_mm(scanner)) / diameter) ** 2)


def pair_gains(scanner: Scanner, crystal_a: Indices, crystal_b: Indices) -> Floats:
    """In counts for each annihilation per mL and mm of line."""
    normals, places = faces(scanner).astype(np.float32), scanner.positions_mm.astype(np.float32)
    between = places[crystal_b] - places[crystal_a]
    a, b, square = (
        np.einsum("...a,...a", between, other)
        for other in (normals[crystal_a], normals[crystal_b], between)
    )
    return np.abs(a * b) / np.maximum(square, 1e-9) ** 2


@lru_cache(4)
def bin_gains(layout: SinogramLayout, *, summed: bool) -> Floats:
    """[plane, bin], in the same unit. Unless `summed`, all have that of one direct pair."""
    scanner, lines = layout.scanner, lors_of(layout)
    direct = _ML_PER_MM3 * np.pi / 2 * (scanner.ring_pitch_mm / scanner.crystals_per_ring) ** 2
    gains = np.zeros(line_shape(layout)[1:])
    if not summed:
        return read_only((gains + direct).astype(np.float32))
    first, second, planes = ring_pairs(layout)
    tangents = (second - first)[:, None] * scanner.ring_pitch_mm / (2 * lines.half_lengths_mm)
    np.add.at(gains, planes, direct * layout.mash / (1 + tangents**2) ** 2)
    if layout.bin_mm:
        gains *= layout.bin_mm / (np.pi * lines.half_lengths_mm / scanner.crystals_per_ring)
    return read_only(gains.astype(np.float32))


def pairs_per_plane(layout: SinogramLayout) -> Floats:
    return np.bincount(ring_pairs(layout)[2]).astype(np.float32)
