"""Reading emitomo's geometry files. docs/geometry.md describes them."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from emitomo._core.arrays import finite_numbers, positive_integer, real_array
from emitomo._core.errors import InputError, warn
from emitomo._spect.camera import Detector, Pinhole, PinholeCollimator
from emitomo._spect.geometry import SpectGeometry
from emitomo._spect.orbit import Orbit

from .projections import Projections
from .text import naming
from .toml_table import Schema, Table, read_toml, required, within

FORMAT_VERSION = 1

_PINHOLE: Schema = {
    "diameter_mm": list,
    "shape": str,
    "offset_mm": list,
    "tilt_deg": list,
    "acceptance_deg": list,
}
_COLLIMATOR: Schema = {"type": str, "focal_length_mm": float, **_PINHOLE, "pinhole": [_PINHOLE]}
_DETECTOR: Schema = {
    "rows": int,
    "columns": int,
    "pixel_mm": list,
    "offset_mm": list,
    "flip_columns": bool,
    "flip_rows": bool,
}
_CIRCLE: Schema = {
    "radius_mm": list,
    "start_deg": float,
    "step_deg": float,
    "axial_offset_mm": list,
}
_ORBIT: Schema = {
    "views": int,
    **_CIRCLE,
    "poses": list,
    "tilt_deg": float,
    "view_seconds": list,
    "start_seconds": list,
    "collimator": _COLLIMATOR,
    "detector": _DETECTOR,
}
_FILE: Schema = {"axes": str, "collimator": _COLLIMATOR, "detector": _DETECTOR, "orbit": [_ORBIT]}

# A header's radius is to the crystal's face, and the plane of detection is within the crystal.
_RADIUS_TOLERANCE_MM = 13.0
_MOST_VIEWS = 10**6


@dataclass(frozen=True)
class GeometryFile:
    path: Path
    axes: str | None
    orbits: list[Table]  # each with its complete "collimator" and "detector"

    @classmethod
    def read(cls, path: Path) -> "GeometryFile":
        with naming(path):
            content = read_toml(path, _FILE, FORMAT_VERSION)
            if not content.get("orbit"):
                raise InputError("has no [[orbit]]")
        orbits = [
            orbit
            | {key: content.get(key, {}) | orbit.get(key, {}) for key in ("collimator", "detector")}
            for orbit in content["orbit"]
        ]
        return cls(path, content.get("axes"), orbits)

    def matched_to(self, parts: Sequence[Projections]) -> "GeometryFile":
        """With one orbit for each head, where the heads of a file share one."""
        files = np.cumsum([part.head == 0 for part in parts]) - 1
        if len(self.orbits) == len(parts):
            return self
        if len(self.orbits) == files[-1] + 1:
            return GeometryFile(self.path, self.axes, [self.orbits[file] for file in files])
        with naming(self.path):
            raise InputError(
                f"has {len(self.orbits)} [[orbit]] table(s) for {files[-1] + 1} projection "
                "file(s); it needs one for each, in order"
            )

    def geometry(self, parts: Sequence[Projections | None], axes: str) -> SpectGeometry:
        """What the file leaves out comes from `parts`, of which there is one for each orbit."""
        orbits, collimators, detectors = [], [], []
        with naming(self.path):
            for number, (table, part) in enumerate(zip(self.orbits, parts, strict=True), 1):
                with within("[collimator]"):
                    collimators.append(_collimator(table["collimator"]))
                with within("[detector]"):
                    detectors.append(_detector(table["detector"], part))
                with within(f"[[orbit]] {number}"):
                    orbits.append(_orbit(table, part, collimators[-1].focal_length_mm))
            return SpectGeometry(orbits, collimators, detectors, axes=axes)


def _collimator(table: Table) -> PinholeCollimator:
    if table.get("type", "pinhole").lower() != "pinhole":
        raise InputError(f"type is {table['type']!r}, but only 'pinhole' is supported")
    shared = {key: value for key, value in table.items() if key in _PINHOLE}
    holes = [shared | hole for hole in table.get("pinhole") or [{}]]
    for hole in holes:
        required(hole, "diameter_mm")
    return PinholeCollimator(
        focal_length_mm=required(table, "focal_length_mm"),
        pinholes=[Pinhole(**hole) for hole in holes],
    )


def _count(table: Table, key: str, part: Projections | None, axis: int) -> int:
    if part is None:
        return positive_integer(required(table, key), key)
    if table.get(key, count := part.counts.shape[axis]) != count:
        raise InputError(f"{key} is {table[key]}, but {part.path} has {count}")
    return int(count)


def _detector(table: Table, part: Projections | None) -> Detector:
    stated = {"pixel_mm": part.pixel_mm} if part and part.pixel_mm else {}
    return Detector(
        shape=(_count(table, "rows", part, 1), _count(table, "columns", part, 2)),
        pixel_mm=required(stated | table, "pixel_mm"),
        offset_mm=table.get("offset_mm", (0, 0)),
    )


def _orbit(table: Table, part: Projections | None, focal_length_mm: float) -> Orbit:
    if "poses" in table:
        return _free_orbit(table, part).tilted(table.get("tilt_deg", 0))
    if (views := _count(table, "views", part, 0)) > _MOST_VIEWS:
        raise InputError(f"views must be at most {_MOST_VIEWS:,}")
    circle = {key: value for key, value in table.items() if key in (*_CIRCLE, "tilt_deg")}
    if part is not None:
        circle = _from_header(circle, part, focal_length_mm) | circle
    required(circle, "radius_mm")
    return Orbit.circular(views, **circle)


def _free_orbit(table: Table, part: Projections | None) -> Orbit:
    if clashing := [key for key in _CIRCLE if key in table]:
        raise InputError(f"{clashing[0]} cannot go with poses")
    poses = real_array(table["poses"], "poses")
    if poses.shape[1:] != (9,):
        raise InputError("each pose must be 9 numbers: position, column direction, row direction")
    if (views := _count({"views": len(poses)} | table, "views", part, 0)) != len(poses):
        raise InputError(f"has {len(poses)} poses for {views} views")
    return Orbit(poses[:, :3], poses[:, 3:6], poses[:, 6:])


def _from_header(circle: Table, part: Projections, focal_length_mm: float) -> Table:
    stated: Table = {}
    if part.start_deg is not None:
        stated["start_deg"] = part.start_deg
    elif "start_deg" not in circle:
        warn(f"{part.path} gives no 'start angle'; taking 0 (start_deg in [[orbit]] overrides)")
    if "step_deg" not in circle:
        stated["step_deg"] = _step_deg(part)
    if part.radii_mm is not None:
        stated["radius_mm"] = part.radii_mm - focal_length_mm
        given = finite_numbers(
            circle.get("radius_mm", part.radii_mm), "radius_mm", len(part.counts)
        )
        # Some cameras record the radius of the collimator instead.
        gap = min(np.abs(given - radii).max() for radii in (stated["radius_mm"], part.radii_mm))
        if gap > _RADIUS_TOLERANCE_MM:
            warn(
                f"{part.path} has a 'radius' of {part.radii_mm.mean():g} mm, but radius_mm and "
                f"focal_length_mm, which are followed, add up to {given.mean() + focal_length_mm:g}"
            )
    return stated


def _step_deg(part: Projections) -> float:
    if part.extent_deg is None:
        raise InputError(
            f"{part.path} gives no 'extent of rotation'; add it, or give step_deg here"
        )
    views = len(part.counts)
    step, with_both_ends = part.extent_deg / views, part.extent_deg / max(views - 1, 1)
    if _is_round(with_both_ends) and not _is_round(step):
        warn(
            f"{part.path}: taking steps of {step:.4g} degrees; if 'extent of rotation' includes "
            f"both ends, put step_deg = {with_both_ends:g} in [[orbit]]"
        )
    return step


def _is_round(degrees: float) -> bool:
    return abs(degrees * 80 - round(degrees * 80)) < 1e-6  # 360 / 128 is round too
