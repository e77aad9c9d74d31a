"""The shapes of a phantom, and what they hold of points, voxels and rays."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from emitomo._core.arrays import Doubles, Mask, finite_numbers, non_negative_number, positive_number
from emitomo._core.assignment import immutable

Points = NDArray[np.floating]  # [xyz, n]


@dataclass(frozen=True, kw_only=True)
class _Shape:
    radius_mm: float
    value: float = 1.0
    mu_per_cm: float = 0.0
    centre_mm: tuple[float, float, float] = (0.0, 0.0, 0.0)

    def __post_init__(self) -> None:
        positive_number(self.radius_mm, "radius_mm")
        non_negative_number(self.value, "value")
        non_negative_number(self.mu_per_cm, "mu_per_cm")
        centre = finite_numbers(self.centre_mm, "centre_mm", 3)
        object.__setattr__(self, "centre_mm", tuple(centre.tolist()))


@immutable
@dataclass(frozen=True, kw_only=True)
class Sphere(_Shape):
    """A uniform ball, as a part of a `Phantom`.

    Args:
        radius_mm: Its radius, in mm.
        value: Its concentration of activity, such as in Bq/mL.
        mu_per_cm: Its linear attenuation coefficient, in 1/cm.
        centre_mm: The position (x, y, z) of its centre in the scanner, in mm.

    Example:
        >>> lesion = simulate.Sphere(radius_mm=8, value=20000, centre_mm=(30, 0, -10))
        >>> phantom = simulate.Phantom([lesion])
    """


@immutable
@dataclass(frozen=True, kw_only=True)
class Cylinder(_Shape):
    """A uniform cylinder along z, as a part of a `Phantom`.

    Args:
        radius_mm: Its radius, in mm.
        value: Its concentration of activity, such as in Bq/mL.
        mu_per_cm: Its linear attenuation coefficient, in 1/cm.
        centre_mm: The position (x, y, z) of its centre in the scanner, in mm.
        length_mm: Its whole length, in mm.

    Example:
        >>> water = simulate.Cylinder(radius_mm=100, length_mm=200, value=5000, mu_per_cm=0.096)
        >>> phantom = simulate.Phantom([water])
    """

    length_mm: float

    def __post_init__(self) -> None:
        super().__post_init__()
        positive_number(self.length_mm, "length_mm")


def half_sides_mm(shape: Sphere | Cylinder) -> Doubles:
    """Of the box around it."""
    if isinstance(shape, Sphere):
        return np.full(3, float(shape.radius_mm))
    return np.array([shape.radius_mm, shape.radius_mm, shape.length_mm / 2])


def covered_fraction(
    shape: Sphere | Cylinder, x: Doubles, y: Doubles, z: Doubles, voxel: Doubles
) -> Doubles:
    """Of the voxels at these offsets from its centre."""
    if isinstance(shape, Sphere):
        return _within_radius(shape.radius_mm, (x, y, z), voxel)
    half_length, half_voxel = shape.length_mm / 2, voxel[2] / 2
    overlap = np.minimum(z + half_voxel, half_length) - np.maximum(z - half_voxel, -half_length)
    along: Doubles = np.maximum(overlap, 0) / voxel[2]
    return _within_radius(shape.radius_mm, (x, y), voxel) * along


def contains(shape: Sphere | Cylinder, points: Points) -> Mask:
    if isinstance(shape, Sphere):
        return (_from_centre(shape, points) ** 2).sum(axis=0) < shape.radius_mm**2
    x, y, z = _from_centre(shape, points)
    return (x * x + y * y < shape.radius_mm**2) & (np.abs(z) < shape.length_mm / 2)


def chord_ends(shape: Sphere | Cylinder, starts: Points, directions: Points) -> Points:
    """How far along each ray it is entered and left."""
    if isinstance(shape, Sphere):
        return _through_ball(_from_centre(shape, starts), directions, shape.radius_mm)
    offsets = _from_centre(shape, starts)
    around = _through_ball(offsets[:2], directions[:2], shape.radius_mm)
    along = _through_ball(offsets[2:], directions[2:], shape.length_mm / 2)
    enter = np.maximum(around[0], along[0])
    return np.array([enter, np.maximum(np.minimum(around[1], along[1]), enter)])


def _from_centre(shape: _Shape, points: Points) -> Points:
    return points - np.array(shape.centre_mm, points.dtype)[:, None]


def _through_ball(offsets: Points, directions: Points, radius: float) -> Points:
    """How far along they enter and leave it, in any number of dimensions."""
    square, towards = (
        np.maximum((directions**2).sum(axis=0), 1e-20),
        (offsets * directions).sum(axis=0),
    )
    half = np.sqrt(np.maximum(towards**2 + square * (radius**2 - (offsets**2).sum(axis=0)), 0))
    return np.array([-towards - half, -towards + half]) / square


def _within_radius(radius: float, offsets: tuple[Doubles, ...], voxel: Doubles) -> Doubles:
    """Roughly how much of each voxel is inside, from the distance of its centre to the surface."""
    distance = np.sqrt(sum(offset**2 for offset in offsets)) + 1e-12
    across = np.sqrt(sum((o * side) ** 2 for o, side in zip(offsets, voxel, strict=False)))
    thickness = np.maximum(across / distance, voxel[: len(offsets)].min())
    return np.clip(0.5 + (radius - distance) / thickness, 0, 1)
