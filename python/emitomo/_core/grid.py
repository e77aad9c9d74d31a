"""Where the voxels of an image lie."""

import math
from collections.abc import Sequence
from typing import cast

import numpy as np
from numpy.typing import ArrayLike

from .arrays import (
    Doubles,
    finite_numbers,
    format_shape,
    positive_integers,
    positive_numbers,
    read_only,
    real_array,
)
from .assignment import immutable
from .axes import DEFAULT_AXES, axes_matrix, nearest_axes
from .errors import InputError

# Files keep positions as float32 or as a few decimal places.
_SAME_POSITION_VOXELS = 1e-3


@immutable
class Grid:
    """A shape, and an affine from the voxel index (i, j, k) to patient coordinates.

    Patient coordinates are NIfTI's: mm towards the right, anterior and superior. Their origin is
    the centre of the scanner, unless a geometry puts that elsewhere.
    """

    def __init__(self, shape: Sequence[int], affine: ArrayLike) -> None:
        self._shape = cast(tuple[int, int, int], positive_integers(shape, "shape", 3))
        matrix = real_array(affine, "affine").astype(np.float64)
        if matrix.shape != (4, 4) or not np.isfinite(matrix).all():
            raise InputError("affine must be a 4 x 4 matrix of finite numbers")
        if np.linalg.matrix_rank(matrix[:3, :3]) < 3 or not np.allclose(matrix[3], [0, 0, 0, 1]):
            raise InputError("affine must be invertible, with a last row of 0, 0, 0, 1")
        self._affine = read_only(matrix)

    @classmethod
    def centred(
        cls,
        shape: int | Sequence[int],
        voxel_mm: float | Sequence[float],
        *,
        axes: str = DEFAULT_AXES,
        centre_mm: ArrayLike = 0.0,
    ) -> "Grid":
        """A grid whose indices run along `axes`, with its centre at `centre_mm` along them.

        With the `axes` of a geometry, the indices run along the scanner's x, y and z.
        """
        sides = positive_integers(shape, "shape", 3)
        voxel = positive_numbers(voxel_mm, "voxel_mm", 3)
        affine = np.diag([*voxel, 1.0])
        middle = (np.array(sides, float) - 1) / 2
        affine[:3, 3] = finite_numbers(centre_mm, "centre_mm", 3) - voxel * middle
        return cls(sides, axes_matrix(axes) @ affine)

    @property
    def shape(self) -> tuple[int, int, int]:
        return self._shape

    @property
    def affine(self) -> Doubles:
        return self._affine

    @property
    def size(self) -> int:
        """The number of voxels."""
        return math.prod(self.shape)

    @property
    def voxel_mm(self) -> tuple[float, float, float]:
        x, y, z = np.linalg.norm(self.affine[:3, :3], axis=0).tolist()
        return x, y, z

    @property
    def voxel_ml(self) -> float:
        return abs(float(np.linalg.det(self.affine[:3, :3]))) / 1000

    @property
    def axes(self) -> str:
        """The patient directions nearest to those of the indices, such as 'LPI'."""
        return nearest_axes(self.affine)

    @property
    def centre_mm(self) -> Doubles:
        """The middle of the array, along its own `axes`."""
        middle = [*((np.array(self.shape, float) - 1) / 2), 1.0]
        return (affine_along(self, self.axes) @ middle)[:3] + 0.0

    def coordinates(self, axes: str | None = None) -> tuple[Doubles, Doubles, Doubles]:
        """The voxel centres in mm along `axes`, by default the grid's own.

        The three arrays broadcast to the grid's shape, and are no larger than they need to be.
        """
        indices = np.indices(self.shape, float, sparse=True)
        x, y, z = (
            sum((step * i for step, i in zip(row, indices, strict=False) if step), start=row[3])
            for row in affine_along(self, axes or self.axes)[:3]
        )
        return x, y, z

    def __eq__(self, other: object) -> bool:
        """Whether the voxels coincide, to a thousandth of their size."""
        if not isinstance(other, Grid):
            return NotImplemented
        distance = np.abs(corner_indices(self) @ (self.affine - other.affine).T).max()
        return self.shape == other.shape and distance < _SAME_POSITION_VOXELS * min(self.voxel_mm)

    def __hash__(self) -> int:
        return hash(self.shape)

    def __repr__(self) -> str:
        voxel = format_shape(np.round(self.voxel_mm, 5).tolist())
        return f"<Grid of {format_shape(self.shape)} voxels of {voxel} mm, axes {self.axes}>"


def affine_along(grid: Grid, axes: str) -> Doubles:
    return axes_matrix(axes).T @ grid.affine


def shifted_grid(grid: Grid, by_mm: Doubles, axes: str) -> Grid:
    affine = grid.affine.copy()
    affine[:3, 3] += axes_matrix(axes)[:3, :3] @ by_mm
    return Grid(grid.shape, affine)


def corner_indices(grid: Grid) -> Doubles:
    """The corners of the outer voxels, as rows (i, j, k, 1)."""
    corners = np.indices((2, 2, 2)).reshape(3, 8).T * np.array(grid.shape, float) - 0.5
    return np.column_stack([corners, np.ones(8)])


def is_oblique(grid: Grid) -> bool:
    return grid != Grid.centred(grid.shape, grid.voxel_mm, axes=grid.axes, centre_mm=grid.centre_mm)
