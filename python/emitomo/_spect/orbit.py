"""The poses of a camera head, one for each view."""

from typing import Any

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
from emitomo._core.assignment import immutable
from emitomo._core.errors import GeometryError

# Directions typed to three decimal places pass.
_RIGHT_ANGLE_TOLERANCE = 2e-3


@immutable
class Orbit:
    """The position and the direction of a camera head in each view.

    `Orbit.circular` and `Orbit.helical` make the usual orbits, and the constructor takes any poses.
    Each argument has a row (x, y, z) for each view, in scanner coordinates. The head looks against
    `outward`, which is the cross product of the row and the column direction.

    Args:
        positions_mm: The position of the collimator's centre, in mm.
        column_directions: The direction in which the detector's column index grows.
        row_directions: The direction in which its row index grows, at a right angle to that.

    Example:
        >>> orbit = emitomo.Orbit.circular(60, radius_mm=250)
        >>> orbit.positions_mm.shape
        (60, 3)
    """

    def __init__(
        self, positions_mm: ArrayLike, column_directions: ArrayLike, row_directions: ArrayLike
    ) -> None:
        self._recipe: dict[str, Any] | None = None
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
        pitch_mm: float = 0.0,
        axial_offset_mm: ArrayLike = 0.0,
        lateral_offset_mm: float = 0.0,
        head_tilt_deg: float = 0.0,
        head_twist_deg: float = 0.0,
        tilt_deg: float = 0.0,
        rotation_deg: ArrayLike = 0.0,
        translation_mm: ArrayLike = 0.0,
    ) -> "Orbit":
        """Make an orbit around the z axis.

        At the angle t, the head lies in the direction (-sin t, cos t, 0). All lengths are in mm,
        and all angles in degrees.

        Args:
            views: The number of views.
            radius_mm: The distance from the axis to the collimator. A value for each view makes any
                contour.
            start_deg: The angle t of the first view.
            step_deg: The angle from one view to the next. By default the views go once around in
                equal steps.
            pitch_mm: The head's travel along z in each turn of a helix, which is centred on z = 0.
            axial_offset_mm: A further shift along z, for all views or for each.
            lateral_offset_mm: A shift of the head along its own x.
            head_tilt_deg: A turn of the head about its own x, taking its outward axis towards z.
            head_twist_deg: A turn after that about its outward axis, taking its z towards its x.
            tilt_deg: A turn of the whole orbit about the scanner's x, taking +y towards +z.
            rotation_deg: A vector about which the whole orbit is then turned, by the vector's
                length.
            translation_mm: A shift (x, y, z) of the whole orbit, which comes last.
        """
        count = positive_integer(views, "views")
        step = 360 / count if step_deg is None else step_deg
        numbers = {
            "start_deg": start_deg,
            "step_deg": step,
            "pitch_mm": pitch_mm,
            "tilt_deg": tilt_deg,
        }
        numbers |= {
            "lateral_offset_mm": lateral_offset_mm,
            "head_tilt_deg": head_tilt_deg,
            "head_twist_deg": head_twist_deg,
        }
        recipe: dict[str, Any] = {
            "views": count,
            "radius_mm": positive_numbers(radius_mm, "radius_mm", count),
            **{name: finite_number(value, name) for name, value in numbers.items()},
            "axial_offset_mm": finite_numbers(axial_offset_mm, "axial_offset_mm", count),
            "rotation_deg": finite_numbers(rotation_deg, "rotation_deg", 3),
            "translation_mm": finite_numbers(translation_mm, "translation_mm", 3),
        }
        angles = np.deg2rad(start_deg + step * np.arange(count))
        columns = np.column_stack([np.cos(angles), np.sin(angles), np.zeros(count)])
        rows = np.tile([0.0, 0.0, 1.0], (count, 1))
        frames = np.stack([columns, np.cross(rows, columns), rows], axis=1)
        travel = pitch_mm * abs(step) / 360 * (np.arange(count) - (count - 1) / 2)
        positions = recipe["radius_mm"][:, None] * frames[:, 1] + lateral_offset_mm * columns
        positions[:, 2] = recipe["axial_offset_mm"] + travel
        frames = (_rotation([head_tilt_deg, 0, 0]) @ _rotation([0, head_twist_deg, 0])).T @ frames
        tilted = cls(positions, frames[:, 0], frames[:, 2]).moved(rotation_deg=[tilt_deg, 0, 0])
        orbit: Orbit = tilted.moved(rotation_deg=rotation_deg, translation_mm=translation_mm)
        orbit._recipe = recipe
        return orbit

    @classmethod
    def helical(cls, views: int, *, turns: float, pitch_mm: float, **circle: Any) -> "Orbit":
        """Make an orbit of equal steps along a helix about the z axis.

        Args:
            views: The number of views.
            turns: The number of turns. A negative number goes clockwise.
            pitch_mm: The head's travel along z in each turn, in mm.
            **circle: Other arguments of `circular`, which must include `radius_mm`.
        """
        step = 360 * finite_number(turns, "turns") / positive_integer(views, "views")
        return cls.circular(views, step_deg=step, pitch_mm=pitch_mm, **circle)

    def moved(self, *, rotation_deg: ArrayLike = 0.0, translation_mm: ArrayLike = 0.0) -> "Orbit":
        """Return the whole orbit turned and then shifted.

        Args:
            rotation_deg: A vector to turn about, whose length is the angle in degrees.
            translation_mm: The shift (x, y, z), in mm.
        """
        turn = _rotation(finite_numbers(rotation_deg, "rotation_deg", 3)).T
        positions = self.positions_mm @ turn + finite_numbers(translation_mm, "translation_mm", 3)
        return Orbit(positions, self.column_directions @ turn, self.row_directions @ turn)

    @property
    def positions_mm(self) -> Doubles:
        """The position (x, y, z) of the collimator's centre in each view, in mm."""
        return self._positions

    @property
    def column_directions(self) -> Doubles:
        """The unit vector along which the column index grows, in each view."""
        return self._frames[:, 0]

    @property
    def outward(self) -> Doubles:
        """The unit vector from the collimator towards the detector, in each view."""
        return self._frames[:, 1]

    @property
    def row_directions(self) -> Doubles:
        """The unit vector along which the row index grows, in each view."""
        return self._frames[:, 2]

    def __len__(self) -> int:
        return len(self._positions)

    def __repr__(self) -> str:
        return f"<Orbit of {len(self)} views>"


def recipe_of(orbit: Orbit) -> dict[str, Any] | None:
    """The arguments of `circular`, if it made this orbit."""
    return orbit._recipe  # noqa: SLF001


def head_axes(orbit: Orbit) -> Doubles:
    """For each view, the head's x, y and z axes as rows."""
    return np.stack([orbit.column_directions, orbit.outward, orbit.row_directions], axis=1)


def _rotation(vector_deg: ArrayLike) -> Doubles:
    """Rodrigues's formula. Importing SciPy for it would take longer than many reconstructions."""
    vector = np.deg2rad(np.asarray(vector_deg, float))
    turns, cross = np.linalg.norm(vector) / np.pi, np.cross(np.eye(3), vector)
    return np.eye(3) + np.sinc(turns) * cross + np.sinc(turns / 2) ** 2 / 2 * cross @ cross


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
