"""Phantoms as shapes, which belong to no grid."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike, NDArray

from emitomo._core.arrays import (
    Doubles,
    Floats,
    Mask,
    finite_numbers,
    non_negative_number,
    positive_number,
)
from emitomo._core.assignment import Assignable, immutable
from emitomo._core.errors import InputError
from emitomo._core.grid import Grid, affine_along
from emitomo._core.image import Image, as_grid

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

    def _from_centre(self, points: Points) -> Points:
        return points - np.array(self.centre_mm, points.dtype)[:, None]


@immutable
@dataclass(frozen=True, kw_only=True)
class Sphere(_Shape):
    """A ball of uniform activity `value` and attenuation `mu_per_cm`."""

    def _half_sides(self) -> Doubles:
        return np.full(3, float(self.radius_mm))

    def _coverage(self, x: Doubles, y: Doubles, z: Doubles, voxel: Doubles) -> Doubles:
        return _within_radius(self.radius_mm, (x, y, z), voxel)

    def _contains(self, points: Points) -> Mask:
        return (self._from_centre(points) ** 2).sum(axis=0) < self.radius_mm**2

    def _chord(self, starts: Points, directions: Points) -> Points:
        return _through_ball(self._from_centre(starts), directions, self.radius_mm)


@immutable
@dataclass(frozen=True, kw_only=True)
class Cylinder(_Shape):
    """A cylinder along z, of uniform activity `value` and attenuation `mu_per_cm`."""

    length_mm: float

    def __post_init__(self) -> None:
        super().__post_init__()
        positive_number(self.length_mm, "length_mm")

    def _half_sides(self) -> Doubles:
        return np.array([self.radius_mm, self.radius_mm, self.length_mm / 2])

    def _coverage(self, x: Doubles, y: Doubles, z: Doubles, voxel: Doubles) -> Doubles:
        half_length, half_voxel = self.length_mm / 2, voxel[2] / 2
        overlap = np.minimum(z + half_voxel, half_length) - np.maximum(z - half_voxel, -half_length)
        along: Doubles = np.maximum(overlap, 0) / voxel[2]
        return _within_radius(self.radius_mm, (x, y), voxel) * along

    def _contains(self, points: Points) -> Mask:
        x, y, z = self._from_centre(points)
        return (x * x + y * y < self.radius_mm**2) & (np.abs(z) < self.length_mm / 2)

    def _chord(self, starts: Points, directions: Points) -> Points:
        offsets = self._from_centre(starts)
        around = _through_ball(offsets[:2], directions[:2], self.radius_mm)
        along = _through_ball(offsets[2:], directions[2:], self.length_mm / 2)
        enter = np.maximum(around[0], along[0])
        return np.array([enter, np.maximum(np.minimum(around[1], along[1]), enter)])


def _through_ball(offsets: Points, directions: Points, radius: float) -> Points:
    """How far along they enter and leave it, in any number of dimensions."""
    square, towards = (
        np.maximum((directions**2).sum(axis=0), 1e-20),
        (offsets * directions).sum(axis=0),
    )
    half = np.sqrt(np.maximum(towards**2 + square * (radius**2 - (offsets**2).sum(axis=0)), 0))
    return np.array([-towards - half, -towards + half]) / square


def seeded(seed: int) -> np.random.Generator:
    if not isinstance(seed, int | np.integer) or seed < 0:
        raise InputError(f"seed must be a whole number that is not negative, not {seed!r}")
    return np.random.default_rng(seed)


def _within_radius(radius: float, offsets: tuple[Doubles, ...], voxel: Doubles) -> Doubles:
    """Roughly how much of each voxel is inside, from the distance of its centre to the surface."""
    distance = np.sqrt(sum(offset**2 for offset in offsets)) + 1e-12
    across = np.sqrt(sum((o * side) ** 2 for o, side in zip(offsets, voxel, strict=False)))
    thickness = np.maximum(across / distance, voxel[: len(offsets)].min())
    return np.clip(0.5 + (radius - distance) / thickness, 0, 1)


class Phantom(Assignable):
    """Shapes in scanner coordinates. Each replaces those before it where they overlap."""

    def __init__(self, shapes: Sequence[Sphere | Cylinder]) -> None:
        self.shapes = tuple(shapes)
        if not self.shapes or not all(isinstance(each, _Shape) for each in self.shapes):
            raise InputError("a phantom needs at least one Sphere or Cylinder")

    def scaled(self, factor: float) -> "Phantom":
        """The same shapes, with every value multiplied."""
        return Phantom([replace(shape, value=factor * shape.value) for shape in self.shapes])

    def image(self, grid: Grid, *, axes: str | None = None, centre_mm: ArrayLike = 0.0) -> Image:
        """The activity in voxels.

        The phantom's x, y and z run along `axes`, by default the grid's own, from `centre_mm`.
        """
        return Image(self._voxels("value", grid, axes, centre_mm), as_grid(grid))

    def attenuation(
        self, grid: Grid, *, axes: str | None = None, centre_mm: ArrayLike = 0.0
    ) -> Image:
        """The attenuation map, placed as by `image`."""
        return Image(self._voxels("mu_per_cm", grid, axes, centre_mm), as_grid(grid), unit="1/cm")

    def _voxels(self, quantity: str, grid: Grid, axes: str | None, centre_mm: ArrayLike) -> Floats:
        grid = as_grid(grid, images=8)
        affine = affine_along(grid, axes or grid.axes)
        to_index, voxel = np.linalg.inv(affine), np.linalg.norm(affine[:3, :3], axis=1)
        coordinates = grid.coordinates(axes)
        data = np.zeros(grid.shape, np.float32)
        for shape in self.shapes:
            place = finite_numbers(centre_mm, "centre_mm", 3) + shape.centre_mm
            middle = (to_index @ [*place, 1])[:3]
            reach = np.abs(to_index[:3, :3]) @ shape._half_sides() + 2
            low, high = (np.maximum(middle + sign * reach, 0).astype(int) for sign in (-1, 1))
            box = tuple(map(slice, low, high))
            x, y, z = (
                _crop(each, box) - centre for each, centre in zip(coordinates, place, strict=True)
            )
            covered = _mean_coverage(shape, x, y, z, voxel)
            data[box] = data[box] * (1 - covered) + getattr(shape, quantity) * covered
        return data

    @cached_property
    def _absorbers(self) -> list[Sphere | Cylinder]:
        """The shapes that change the attenuation."""
        kept: list[Sphere | Cylinder] = []
        for shape in self.shapes:
            signs = 2 * np.indices((2, 2, 2)).reshape(3, 8).T - 1
            corners = (shape.centre_mm + signs * shape._half_sides()).T
            alike = kept and kept[-1].mu_per_cm == shape.mu_per_cm
            if (kept or shape.mu_per_cm) and not (alike and kept[-1]._contains(corners).all()):
                kept.append(shape)
        return kept

    def _depths(self, starts: Points, directions: Points, *, both_ways: bool) -> Points:
        """The mean free paths along unit rays [xyz, n]."""
        if not (shapes := self._absorbers):
            return np.zeros(starts.shape[1], starts.dtype)
        chords = np.array([shape._chord(starts, directions) for shape in shapes])
        chords = chords if both_ways else np.maximum(chords, 0)
        ends = (
            np.sort(chords.reshape(-1, starts.shape[1]), axis=0) if len(shapes) > 1 else chords[0]
        )
        middles = (ends[:-1] + ends[1:]) / 2
        mu = np.zeros_like(middles)
        for shape, (enter, leave) in zip(shapes, chords, strict=True):
            mu[(middles > enter) & (middles < leave)] = shape.mu_per_cm / 10
        return (mu * np.diff(ends, axis=0)).sum(axis=0)

    def _bounds(self) -> tuple[Doubles, Doubles]:
        """The lowest and the highest corner."""
        centres = np.array([shape.centre_mm for shape in self.shapes])
        half_sides = np.array([shape._half_sides() for shape in self.shapes])
        return (centres - half_sides).min(axis=0), (centres + half_sides).max(axis=0)


def _mean_coverage(
    shape: Sphere | Cylinder, x: Doubles, y: Doubles, z: Doubles, voxel: Doubles
) -> Doubles:
    """Voxels are split until the shape's surface is nearly flat across each part."""
    parts = np.minimum(np.ceil(8 * voxel / shape.radius_mm), 8).astype(int)
    if isinstance(shape, Cylinder):
        parts[2] = 1
    shifts = ((np.indices(tuple(parts)).reshape(3, -1).T + 0.5) / parts - 0.5) * voxel
    covered = sum(shape._coverage(x + a, y + b, z + c, voxel / parts) for a, b, c in shifts)
    return np.asarray(covered) / len(shifts)


def _crop(coordinate: Doubles, box: tuple[slice, ...]) -> Doubles:
    sides = zip(box, coordinate.shape, strict=True)
    return coordinate[tuple(part if side > 1 else slice(None) for part, side in sides)]
