"""The parts of a camera head.

A head's own axes are x along the detector's columns, y outwards and z along its rows. Their origin
is the centre of the collimator.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from emitomo._core.arrays import (
    Doubles,
    finite_numbers,
    positive_integers,
    positive_number,
    positive_numbers,
)
from emitomo._core.errors import GeometryError
from emitomo._kernels import MAX_PIXELS


def _settle(part: object, **fields: Any) -> None:
    """Store checked values in a frozen dataclass, with arrays as tuples so that it hashes."""
    for name, value in fields.items():
        stored = tuple(value.tolist()) if isinstance(value, np.ndarray) else value
        object.__setattr__(part, name, stored)


class _Part:
    def _identity(self) -> str:
        """The values as text. Those that are zero or None are left out, as having no effect."""

        def text(value: Any) -> str:
            if isinstance(value, tuple):
                return f"({' '.join(map(text, value))})"
            if isinstance(value, _Part):
                return value._identity()
            return f"{round(value, 6) + 0.0:.6f}" if isinstance(value, float) else str(value)

        return " ".join(f"{k}={text(v)}" for k, v in sorted(vars(self).items()) if v)


@dataclass(frozen=True, kw_only=True, init=False)
class Detector(_Part):
    """A flat detector of `shape` = (rows, columns) pixels.

    `pixel_mm` and `offset_mm` are given along x, then z. The offset moves the middle of the pixel
    array away from the head's y axis.
    """

    shape: tuple[int, int]
    pixel_mm: tuple[float, float]
    offset_mm: tuple[float, float]

    def __init__(
        self,
        *,
        shape: int | Sequence[int],
        pixel_mm: float | Sequence[float],
        offset_mm: Sequence[float] = (0.0, 0.0),
    ) -> None:
        _settle(
            self,
            shape=positive_integers(shape, "shape", 2),
            pixel_mm=positive_numbers(pixel_mm, "pixel_mm", 2),
            offset_mm=finite_numbers(offset_mm, "offset_mm", 2),
        )
        if max(self.shape) > MAX_PIXELS:
            raise GeometryError(f"a detector has at most {MAX_PIXELS} pixels a side: {self.shape}")

    def _pixel_centres(self) -> tuple[Doubles, Doubles]:
        """The x of each column, and the z of each row."""
        x, z = (
            (np.arange(count) - (count - 1) / 2) * pixel + offset
            for count, pixel, offset in zip(
                self.shape[::-1], self.pixel_mm, self.offset_mm, strict=True
            )
        )
        return x, z


@dataclass(frozen=True, kw_only=True, init=False)
class Pinhole(_Part):
    """One aperture, at `offset_mm` = (x, y, z) from the collimator's centre.

    Pairs are given along x, then z. A pair of diameters makes an ellipse, or with `shape="rect"` a
    rectangle. A positive tilt turns the hole's outward axis towards that axis. `acceptance_deg` is
    the half-angle of a cone about the hole's axis, or a pair of them for a pyramid; without it,
    only the detector limits the view.
    """

    diameter_mm: tuple[float, float]
    shape: str
    offset_mm: tuple[float, float, float]
    tilt_deg: tuple[float, float]
    acceptance_deg: float | tuple[float, float] | None

    def __init__(
        self,
        *,
        diameter_mm: float | Sequence[float],
        shape: str = "round",
        offset_mm: Sequence[float] = (0.0, 0.0, 0.0),
        tilt_deg: Sequence[float] = (0.0, 0.0),
        acceptance_deg: float | Sequence[float] | None = None,
    ) -> None:
        if shape not in ("round", "rect"):
            raise GeometryError(f"a pinhole's shape is 'round' or 'rect', not {shape!r}")
        acceptance: Doubles | float | None = None
        if acceptance_deg is not None:
            angles = positive_numbers(acceptance_deg, "acceptance_deg", 2)
            if angles.max() > 90:
                raise GeometryError(f"acceptance_deg is a half-angle, up to 90: {acceptance_deg}")
            acceptance = angles if np.ndim(acceptance_deg) else float(angles[0])
        _settle(
            self,
            diameter_mm=positive_numbers(diameter_mm, "diameter_mm", 2),
            shape=shape,
            offset_mm=finite_numbers(offset_mm, "offset_mm", 3),
            tilt_deg=finite_numbers(tilt_deg, "tilt_deg", 2),
            acceptance_deg=acceptance,
        )
        if max(map(abs, self.tilt_deg)) >= 90:
            raise GeometryError(f"a pinhole's tilt_deg must be under 90, not {self.tilt_deg}")

    @property
    def area_mm2(self) -> float:
        width, height = self.diameter_mm
        return width * height * (np.pi / 4 if self.shape == "round" else 1.0)

    def _axis(self) -> Doubles:
        x, z = np.tan(np.deg2rad(self.tilt_deg))
        return np.array([x, 1.0, z]) / np.sqrt(1 + x * x + z * z)


@dataclass(frozen=True, kw_only=True, init=False)
class PinholeCollimator(_Part):
    """Pinholes, and the distance from the collimator's centre to the plane of detection.

    Give `diameter_mm`, and perhaps `acceptance_deg`, for one central hole, or else `pinholes`.
    """

    focal_length_mm: float
    pinholes: tuple[Pinhole, ...]

    def __init__(
        self,
        *,
        focal_length_mm: float,
        diameter_mm: float | None = None,
        acceptance_deg: float | None = None,
        pinholes: Sequence[Pinhole] = (),
    ) -> None:
        if diameter_mm is not None and not pinholes:
            pinholes = [Pinhole(diameter_mm=diameter_mm, acceptance_deg=acceptance_deg)]
        elif not pinholes or diameter_mm is not None or acceptance_deg is not None:
            raise GeometryError("give either diameter_mm and acceptance_deg, or pinholes")
        _settle(
            self,
            focal_length_mm=positive_number(focal_length_mm, "focal_length_mm"),
            pinholes=tuple(pinholes),
        )
        for pinhole in self.pinholes:
            if not isinstance(pinhole, Pinhole):
                raise GeometryError(f"pinholes must be Pinhole objects, not {pinhole!r}")
            if pinhole.offset_mm[1] >= self.focal_length_mm:
                raise GeometryError("a pinhole lies at or behind the plane of detection")
