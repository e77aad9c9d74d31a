"""The poses of a camera head, one for each view."""

import numpy as np
from numpy.typing import ArrayLike

from emitomo._core.arrays import (
    Doubles,
    finite_number,
    finite_numbers,
    positive_integer,
    positive_numbers,
    read_only,
    real_array,
)
from emitomo._core.errors import GeometryError

# Directions typed to three decimal places pass.
_RIGHT_ANGLE_TOLERANCE = 2e-3


class Orbit:
    """A free pose for each view, in scanner coordinates.

    A pose is the position of the collimator's centre, and the directions in which the detector's
    column and row indices grow. Each argument has one row (x, y, z) for each view. The head looks
    against `outward`, which is the cross product of the row and column directions.
    """

    def __init__(
        self, positions_mm: ArrayLike, column_directions: ArrayLike, row_directions: ArrayLike
    ) -> None:
        self._positions = read_only(_vectors(positions_mm, "positions_mm"))
        columns = _directions(column_directions, "column_directions", len(self))
        rows = _directions(row_directions, "row_directions", len(self))
        cosines = (columns * rows).sum(axis=1)
        if np.abs(cosines).max() > _RIGHT_ANGLE_TOLERANCE:
            view = np.abs(cosines).argmax()
            raise GeometryError(f"the rows and columns of view {view} are not at right angles")
        rows = _directions(rows - cosines[:, None] * columns, "row_directions", len(self))
        self._frames = read_only(np.stack([columns, np.cross(rows, columns), rows], axis=1))

    @classmethod
    def circular(
        cls,
        views: int,
        *,
        radius_mm: ArrayLike,
        start_deg: float = 0.0,
        step_deg: float | None = None,
        tilt_deg: float = 0.0,
        axial_offset_mm: ArrayLike = 0.0,
    ) -> "Orbit":
        """Views around the z axis, by default in equal steps once around.

        At angle t the head lies towards (-sin t, cos t, 0). `radius_mm` runs from the axis to the
        collimator; it and `axial_offset_mm` may have a value for each view. `tilt_deg` then turns
        the whole orbit about x, taking +y towards +z.
        """
        count = positive_integer(views, "views")
        step = 360 / count if step_deg is None else finite_number(step_deg, "step_deg")
        angles = np.deg2rad(finite_number(start_deg, "start_deg") + step * np.arange(count))
        columns = np.column_stack([np.cos(angles), np.sin(angles), np.zeros(count)])
        rows = np.tile([0.0, 0.0, 1.0], (count, 1))
        positions = positive_numbers(radius_mm, "radius_mm", count)[:, None] * np.cross(
            rows, columns
        )
        positions[:, 2] = finite_numbers(axial_offset_mm, "axial_offset_mm", count)
        return cls(positions, columns, rows).tilted(tilt_deg)

    def tilted(self, tilt_deg: float) -> "Orbit":
        """The whole orbit turned about x, taking +y towards +z."""
        angle = np.deg2rad(finite_number(tilt_deg, "tilt_deg"))
        cos, sin = np.cos(angle), np.sin(angle)
        turn = np.array([[1, 0, 0], [0, cos, sin], [0, -sin, cos]])
        return Orbit(
            self.positions_mm @ turn, self.column_directions @ turn, self.row_directions @ turn
        )

    @property
    def positions_mm(self) -> Doubles:
        return self._positions

    @property
    def column_directions(self) -> Doubles:
        return self._frames[:, 0]

    @property
    def outward(self) -> Doubles:
        """From the collimator towards the detector."""
        return self._frames[:, 1]

    @property
    def row_directions(self) -> Doubles:
        return self._frames[:, 2]

    def __len__(self) -> int:
        return len(self._positions)

    def __repr__(self) -> str:
        return f"<Orbit of {len(self)} views>"


def _vectors(values: ArrayLike, name: str) -> Doubles:
    vectors = np.atleast_2d(real_array(values, name)).astype(np.float64)
    if vectors.shape[1:] != (3,) or not vectors.size or not np.isfinite(vectors).all():
        raise GeometryError(f"{name} must have a row of three finite numbers for each view")
    return vectors


def _directions(values: ArrayLike, name: str, count: int) -> Doubles:
    vectors = _vectors(values, name)
    if len(vectors) not in (1, count):
        raise GeometryError(f"{name} has {len(vectors)} rows for {count} views")
    lengths = np.linalg.norm(vectors, axis=1, keepdims=True)
    if not lengths.all():
        raise GeometryError(f"{name} holds a vector of length zero")
    return np.broadcast_to(vectors / lengths, (count, 3))
