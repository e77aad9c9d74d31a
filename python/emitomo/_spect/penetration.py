"""The photons that pass through the septa of parallel holes, as Gaussians around the core.

What passes depends only on a ray's direction. So the whole response grows in proportion to the
distance from the crystal, and one fit against the rays' slope serves every distance.
"""

import math
from functools import lru_cache
from itertools import combinations

import numpy as np

from emitomo._core.arrays import Doubles

_NEGLIGIBLE_PATHS = 5.0  # mean free paths on the shortest way through one septum
_NEGLIGIBLE_SHARE, _GOOD_MISFIT = 0.025, 0.01  # of the counts within a ring
_STEEPEST = 2.0  # slope; a steeper ray seldom meets the detector
_RAYS, _MOST_STEPS = 1024, 2000
_RINGS, _WIDTHS, _MOST_TAILS = 40, 14, 3
_EVEN_STEPS = 1.2207440846 ** -np.arange(1.0, 4)  # points that step by these fill a cube evenly


@lru_cache(64)
def penetration_tails(
    holes_mm: tuple[float, float, float],
    per_mm: float,
    crystal_paths: float,
    core: tuple[float, float],
) -> tuple[tuple[float, float], ...]:
    """For each tail, its counts over the core's, and the slope of its sigma against distance.

    `holes_mm` are the diameter, the septa and the length. `crystal_paths` is the crystal's depth in
    mean free paths, or 0 if it stops all. `core` is the core's geometric efficiency and its slope.
    """
    diameter, septa, length = holes_mm
    if per_mm * septa * length / (2 * diameter + septa) > _NEGLIGIBLE_PATHS:
        return ()
    slopes, passing = _transmission(diameter, septa, length, per_mm)
    cosines = 1 / np.sqrt(1 + slopes**2)
    if crystal_paths:
        passing *= np.expm1(-crystal_paths / cosines) / math.expm1(-crystal_paths)
    density = passing * cosines**3 * slopes / 2  # of the emitted photons, per unit of slope
    within = np.append(0, np.cumsum((density[1:] + density[:-1]) / 2 * np.diff(slopes))) / core[0]

    # The core stands for all that lies within three of its sigmas.
    rings = np.geomspace(min(3 * core[1], _STEEPEST / 2), _STEEPEST, _RINGS)
    whole = np.interp(rings, slopes, within)
    return _fit(rings, whole - _encircled(rings, core[1]), whole, 1.5 * core[1])


def _transmission(
    diameter: float, septa: float, length: float, per_mm: float
) -> tuple[Doubles, Doubles]:
    """Slopes, and the share of the rays at each that passes, over all places and azimuths."""
    step = max(min(septa / 2.5, diameter / 16), _STEEPEST * length / _MOST_STEPS)
    across = np.arange(0, _STEEPEST * length + step, step)  # how far a ray has moved sideways
    pitch = diameter + septa
    u, v, turn = ((np.arange(_RAYS)[:, None] + 0.5) * _EVEN_STEPS % 1).T[..., None]
    x = pitch * u + across * np.cos(turn * np.pi / 6)
    y = pitch * math.sqrt(3) * v + across * np.sin(turn * np.pi / 6)
    depth = _from_nearest_centre(x, y, pitch) - diameter / 2  # positive within the metal
    low, high = np.minimum(depth[:, 1:], depth[:, :-1]), np.maximum(depth[:, 1:], depth[:, :-1])
    in_metal = np.clip(high / np.maximum(high - low, 1e-12), 0, 1)  # of each step
    shares = in_metal.cumsum(axis=1) / np.arange(1, len(across))
    slopes = across / length
    passing = np.exp(-per_mm * length * np.sqrt(1 + slopes[1:] ** 2) * shares).mean(axis=0)
    return slopes, np.append(passing[0], passing)


def _from_nearest_centre(x: Doubles, y: Doubles, pitch: float) -> Doubles:
    """Half the width of the hexagon, about the nearest hole's centre, that the point lies on."""
    height = pitch * math.sqrt(3)
    x, y = np.abs(x - pitch * np.rint(x / pitch)), np.abs(y - height * np.rint(y / height))
    slanted = x / 2 + y * (math.sqrt(3) / 2)
    return np.minimum(np.maximum(x, slanted), np.maximum(pitch / 2 - x, pitch - slanted))


def _encircled(radii: Doubles, sigma: float | Doubles) -> Doubles:
    return -np.expm1(-0.5 * (radii / sigma) ** 2)


def _fit(
    rings: Doubles, excess: Doubles, whole: Doubles, narrowest: float
) -> tuple[tuple[float, float], ...]:
    """The fewest Gaussians that hold the excess within each ring, to a hundredth of the whole."""
    widths = np.geomspace(narrowest, max(_STEEPEST / 2, 2 * narrowest), _WIDTHS)
    columns, target = _encircled(rings[:, None], widths) / whole[:, None], excess / whole
    least = float(np.abs(target).max())
    tails: list[tuple[float, float]] = []
    for count in range(1, _MOST_TAILS + 1):
        if least < (_GOOD_MISFIT if tails else _NEGLIGIBLE_SHARE):
            break
        for chosen in map(list, combinations(range(_WIDTHS), count)):
            shares = np.linalg.lstsq(columns[:, chosen], target, rcond=None)[0]
            misfit = float(np.abs(columns[:, chosen] @ shares - target).max())
            if shares.min() > 0 and misfit < 0.98 * least:
                least, tails = misfit, list(zip(shares, widths[chosen], strict=True))
    # Rounding keeps the bits of a result apart from those of LAPACK.
    return tuple((float(f"{share:.4g}"), float(f"{slope:.4g}")) for share, slope in tails)
