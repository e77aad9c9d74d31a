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
    """The number of voxels in an image, and where each lies in the patient.

    Patient coordinates are those of NIfTI: mm towards the right, anterior and superior. Their
    origin is the centre of the scanner, unless a geometry puts that elsewhere. `Grid.centred` is
    the easiest way to make a grid.

    Args:
        shape: The number of voxels along each of the three axes.
        affine: A 4 x 4 matrix that takes the voxel index (i, j, k, 1) to patient coordinates in mm.

    Example:
        >>> grid = emitomo.Grid.centred((64, 64, 32), voxel_mm=2)
        >>> grid.shape, grid.voxel_mm, grid.axes
        ((64, 64, 32), (2.0, 2.0, 2.0), 'LPI')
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
        """Make a grid from its shape, its voxel size and the position of its centre.

        Args:
            shape: The number of voxels, as one value or one for each axis.
            voxel_mm: The size of a voxel in mm, as one value or one for each axis.
            axes: Where the indices point in the patient, such as 'LPI' for left, posterior and
                inferior. With a geometry's `axes`, they run along the scanner's x, y and z.
            centre_mm: The position of the grid's centre along those axes, in mm.
        """
        sides = positive_integers(shape, "shape", 3)
        voxel = positive_numbers(voxel_mm, "voxel_mm", 3)
        affine = np.diag([*voxel, 1.0])
        middle = (np.array(sides, float) - 1) / 2
        affine[:3, 3] = finite_numbers(centre_mm, "centre_mm", 3) - voxel * middle
        return cls(sides, axes_matrix(axes) @ affine)

    @property
    def shape(self) -> tuple[int, int, int]:
        """The number of voxels along each axis."""
        return self._shape

    @property
    def affine(self) -> Doubles:
        """The 4 x 4 matrix that takes a voxel's index to patient coordinates in mm."""
        return self._affine

    @property
    def size(self) -> int:
        """The number of voxels."""
        return math.prod(self.shape)

    @property
    def voxel_mm(self) -> tuple[float, float, float]:
        """The size of a voxel along each axis, in mm."""
        x, y, z = np.linalg.norm(self.affine[:3, :3], axis=0).tolist()
        return x, y, z

    @property
    def voxel_ml(self) -> float:
        """The volume of a voxel, in mL."""
        return abs(float(np.linalg.det(self.affine[:3, :3]))) / 1000

    @property
    def axes(self) -> str:
        """The patient directions nearest to those of the indices, such as 'LPI'."""
        return nearest_axes(self.affine)

    @property
    def centre_mm(self) -> Doubles:
        """The position of the grid's centre along its own `axes`, in mm."""
        middle = [*((np.array(self.shape, float) - 1) / 2), 1.0]
        return (affine_along(self, self.axes) @ middle)[:3] + 0.0

    def coordinates(self, axes: str | None = None) -> tuple[Doubles, Doubles, Doubles]:
        """Return the coordinates of the voxels' centres, in mm.

        Args:
            axes: The directions of the coordinates, such as 'RAS'. By default they are the grid's
                own.

        Returns:
            Three arrays that broadcast to the grid's shape, and are no larger than they need to be.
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
