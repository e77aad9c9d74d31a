"""Phantoms as shapes, which belong to no grid."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from emitomo._core.arrays import (
    Doubles,
    Floats,
    finite_numbers,
)
from emitomo._core.assignment import Assignable
from emitomo._core.errors import InputError
from emitomo._core.grid import Grid, affine_along
from emitomo._core.image import ARBITRARY_UNIT, Image, as_grid

from ._shapes import Cylinder, Points, Sphere, chord_ends, contains, covered_fraction, half_sides_mm


def seeded(seed: int) -> np.random.Generator:
    if not isinstance(seed, int | np.integer) or seed < 0:
        raise InputError(f"seed must be a whole number that is not negative, not {seed!r}")
    return np.random.default_rng(seed)


class Phantom(Assignable):
    """An object to scan in a simulation, made of spheres and cylinders.

    Args:
        shapes: A list of `Sphere` and `Cylinder` objects, in scanner coordinates. Each replaces
            those before it where they overlap.

    Example:
        >>> body = simulate.Cylinder(radius_mm=50, length_mm=80, mu_per_cm=0.15)
        >>> lesion = simulate.Sphere(radius_mm=15, value=4, mu_per_cm=0.15)
        >>> image = simulate.Phantom([body, lesion]).image(emitomo.Grid.centred(24, voxel_mm=5))
        >>> round(float(image.data.max()))
        4
    """

    def __init__(self, shapes: Sequence[Sphere | Cylinder]) -> None:
        self.shapes = tuple(shapes)
        if not self.shapes or not all(isinstance(each, Sphere | Cylinder) for each in self.shapes):
            raise InputError("a phantom needs at least one Sphere or Cylinder")

    def scaled(self, factor: float) -> "Phantom":
        """Return the same shapes, with every activity multiplied by `factor`."""
        return Phantom([replace(shape, value=factor * shape.value) for shape in self.shapes])

    def image(
        self,
        grid: Grid,
        *,
        axes: str | None = None,
        centre_mm: ArrayLike = 0.0,
        unit: str = ARBITRARY_UNIT,
    ) -> Image:
        """Return the phantom's activity as an `Image`.

        Args:
            grid: The grid of the image.
            axes: Where the phantom's x, y and z point in the patient. By default they are the
                grid's own axes.
            centre_mm: The position of the phantom's origin along those axes, in mm.
            unit: The unit of the shapes' values. Simulated scans take them as "Bq/mL".
        """
        return Image(self._voxels("value", grid, axes, centre_mm), as_grid(grid), unit=unit)

    def attenuation(
        self, grid: Grid, *, axes: str | None = None, centre_mm: ArrayLike = 0.0
    ) -> Image:
        """Return the phantom's attenuation map in 1/cm, placed by the arguments of `image`."""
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
            reach = np.abs(to_index[:3, :3]) @ half_sides_mm(shape) + 2
            low, high = (np.maximum(middle + sign * reach, 0).astype(int) for sign in (-1, 1))
            box = tuple(map(slice, low, high))
            x, y, z = (
                _crop(each, box) - centre for each, centre in zip(coordinates, place, strict=True)
            )
            covered = _mean_coverage(shape, x, y, z, voxel)
            data[box] = data[box] * (1 - covered) + getattr(shape, quantity) * covered
        return data


def _mean_coverage(
    shape: Sphere | Cylinder, x: Doubles, y: Doubles, z: Doubles, voxel: Doubles
) -> Doubles:
    """Voxels are split until the shape's surface is nearly flat across each part."""
    parts = np.minimum(np.ceil(8 * voxel / shape.radius_mm), 8).astype(int)
    if isinstance(shape, Cylinder):
        parts[2] = 1
    shifts = ((np.indices(tuple(parts)).reshape(3, -1).T + 0.5) / parts - 0.5) * voxel
    covered = sum(covered_fraction(shape, x + a, y + b, z + c, voxel / parts) for a, b, c in shifts)
    return np.asarray(covered) / len(shifts)


def _crop(coordinate: Doubles, box: tuple[slice, ...]) -> Doubles:
    sides = zip(box, coordinate.shape, strict=True)
    return coordinate[tuple(part if side > 1 else slice(None) for part, side in sides)]


def absorbers(phantom: Phantom) -> list[Sphere | Cylinder]:
    """The shapes that change the attenuation."""
    kept: list[Sphere | Cylinder] = []
    for shape in phantom.shapes:
        signs = 2 * np.indices((2, 2, 2)).reshape(3, 8).T - 1
        corners = (shape.centre_mm + signs * half_sides_mm(shape)).T
        alike = kept and kept[-1].mu_per_cm == shape.mu_per_cm
        if (kept or shape.mu_per_cm) and not (alike and contains(kept[-1], corners).all()):
            kept.append(shape)
    return kept


def free_paths(phantom: Phantom, starts: Points, directions: Points, *, both_ways: bool) -> Points:
    """The mean free paths along unit rays [xyz, n]."""
    if not (shapes := absorbers(phantom)):
        return np.zeros(starts.shape[1], starts.dtype)
    chords = np.array([chord_ends(shape, starts, directions) for shape in shapes])
    chords = chords if both_ways else np.maximum(chords, 0)
    ends = np.sort(chords.reshape(-1, starts.shape[1]), axis=0) if len(shapes) > 1 else chords[0]
    middles = (ends[:-1] + ends[1:]) / 2
    mu = np.zeros_like(middles)
    for shape, (enter, leave) in zip(shapes, chords, strict=True):
        mu[(middles > enter) & (middles < leave)] = shape.mu_per_cm / 10
    return (mu * np.diff(ends, axis=0)).sum(axis=0)


def bounding_box(phantom: Phantom) -> tuple[Doubles, Doubles]:
    """The lowest and the highest corner."""
    centres = np.array([shape.centre_mm for shape in phantom.shapes])
    half_sides = np.array([half_sides_mm(shape) for shape in phantom.shapes])
    return (centres - half_sides).min(axis=0), (centres + half_sides).max(axis=0)
