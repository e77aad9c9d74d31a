"""Reading emitomo's geometry files. docs/geometry.md describes them."""

from collections.abc import Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, fields, replace
from pathlib import Path
from typing import Any

import numpy as np

from emitomo._core.arrays import finite_numbers, positive_integer, real_array
from emitomo._core.errors import InputError, warn
from emitomo._io.projections import Projections
from emitomo._io.tables.toml_table import Schema, Table, read_toml, required, within
from emitomo._io.text import naming
from emitomo._spect.camera import (
    Collimator,
    Detector,
    ParallelHoleCollimator,
    Pinhole,
    PinholeCollimator,
)
from emitomo._spect.catalogue import COLLIMATORS, full_name
from emitomo._spect.geometry import SpectGeometry
from emitomo._spect.orbit import Orbit

FORMAT_VERSION = 1

_PINHOLE: Schema = {
    **dict.fromkeys(("diameter_mm", "offset_mm", "tilt_deg", "acceptance_deg"), list),
    "shape": str,
    "flush": bool,
}
_PINHOLES: Schema = {
    "focal_length_mm": float,
    "attenuation_per_mm": float,
    **_PINHOLE,
    "pinhole": [_PINHOLE],
}
_PARALLEL: Schema = {field.name: float for field in fields(ParallelHoleCollimator)} | {
    "name": str,
    "material": str,
    "blur_tails": list,
}
_COLLIMATOR: Schema = {"type": str, **_PINHOLES, **_PARALLEL}
_DETECTOR: Schema = {
    **dict.fromkeys(("rows", "columns"), int),
    **dict.fromkeys(("pixel_mm", "offset_mm"), list),
    **dict.fromkeys(("flip_columns", "flip_rows", "depth_of_interaction"), bool),
    **dict.fromkeys(
        ("intrinsic_fwhm_mm", "crystal_thickness_mm", "crystal_attenuation_per_mm"), float
    ),
}
_CIRCLE: Schema = {
    **dict.fromkeys(("radius_mm", "axial_offset_mm"), list),
    **dict.fromkeys(("start_deg", "step_deg", "pitch_mm", "lateral_offset_mm"), float),
    **dict.fromkeys(("head_tilt_deg", "head_twist_deg"), float),
}
_MOVE: Schema = {"tilt_deg": float, "rotation_deg": list, "translation_mm": list}
_ORBIT: Schema = {
    **dict.fromkeys(("views", "head"), int),
    **_CIRCLE,
    **_MOVE,
    **dict.fromkeys(("poses", "view_seconds", "start_seconds"), list),
    "poses_file": str,
    "collimator": _COLLIMATOR,
    "detector": _DETECTOR,
}
_FILE: Schema = {
    "axes": str,
    "centre_mm": list,
    "collimator": _COLLIMATOR,
    "detector": _DETECTOR,
    "orbit": [_ORBIT],
    "calibration": dict,  # a report, which nothing reads
}
_POSE_COLUMNS = (
    *(f"{axis}_mm" for axis in "xyz"),
    *(f"{n}_{axis}" for n in ("column", "row") for axis in "xyz"),
)

# A header's radius is to the crystal's face, and the plane of detection is within the crystal.
_RADIUS_TOLERANCE_MM = 13.0
_MOST_VIEWS = 10**6


@dataclass(frozen=True)
class GeometryFile:
    path: Path
    axes: str | None
    centre_mm: list[float] | None
    orbits: list[Table]  # each with the file's "collimator" and "detector" merged into its own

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
        return cls(path, content.get("axes"), content.get("centre_mm"), orbits)

    def matched_to(self, parts: Sequence[Projections]) -> "GeometryFile":
        """With one orbit for each part, where the heads and rotations of a file share one."""
        files = np.cumsum([part.head == part.rotation == 0 for part in parts]) - 1
        if len(self.orbits) == len(parts):
            return self
        if len(self.orbits) == files[-1] + 1:
            return replace(self, orbits=[self.orbits[file] for file in files])
        with naming(self.path):
            raise InputError(
                f"has {len(self.orbits)} [[orbit]] table(s) for {files[-1] + 1} projection "
                "file(s); it needs one for each, in order"
            )

    def geometry(self, parts: Sequence[Projections | None], axes: str) -> SpectGeometry:
        """What the file leaves out comes from `parts`, of which there is one for each orbit."""
        orbits, collimators, detectors, heads = [], [], [], []
        for number, (table, part) in enumerate(zip(self.orbits, parts, strict=True), 1):
            with self._within("[collimator]", part):
                collimators.append(_collimator(table.get("collimator", {}), part))
            with self._within("[detector]", part):
                detectors.append(_detector(table.get("detector", {}), part))
            with self._within(f"[[orbit]] {number}", part):
                if "poses" in table or "poses_file" in table:
                    orbits.append(_free_orbit(table, part, self.path.parent))
                else:
                    orbits.append(_circle(table, part, collimators[-1], detectors[-1]))
            heads.append(table.get("head", part.head + 1 if part else 1) - 1)
        centre = self.centre_mm or (parts[0] and parts[0].centre_mm) or 0.0
        with naming(self.path):
            return SpectGeometry(
                orbits, collimators, detectors, axes=axes, centre_mm=centre, heads=heads
            )

    def _within(self, table: str, part: Projections | None) -> AbstractContextManager[None]:
        """Without a geometry file, `path` is that of the projections, which errors name already."""
        return nullcontext() if part and part.path == self.path else within(f"{self.path}: {table}")


def _collimator(given: Table, part: Projections | None) -> Collimator:
    stated = dict(part.collimator) if part else {}
    implied = "pinhole" if given.keys() - _PARALLEL.keys() else stated.get("type", "parallel")
    kind = given.get("type", implied).lower()
    table = (stated if stated.get("type") == kind else {}) | given
    table.pop("type", None)
    if kind not in ("pinhole", "parallel"):
        source = f"of {part.path} " if part and "type" not in given else ""
        raise InputError(
            f"the collimator {source}has the type {kind!r}; 'pinhole' and 'parallel' are supported"
        )
    if foreign := table.keys() - (_PINHOLES if kind == "pinhole" else _PARALLEL).keys():
        raise InputError(f"{min(foreign)} does not apply to the type '{kind}'")
    if kind == "parallel":
        if "name" in table:  # a name outranks the header's sizes, and the file's own outrank it
            sizes = COLLIMATORS[full_name(table["name"], part.camera if part else None)]
            table = {"material": "lead", **sizes._asdict(), **given}
        return ParallelHoleCollimator(**{k: table[k] for k in table.keys() - {"name", "type"}})
    if not table and part:
        raise InputError(f"{part.path} is from a pinhole collimator, which needs `geometry`")
    shared = {key: value for key, value in table.items() if key in _PINHOLE}
    holes = [shared | hole for hole in table.get("pinhole") or [{}]]
    for hole in holes:
        required(hole, "diameter_mm")
    return PinholeCollimator(
        focal_length_mm=required(table, "focal_length_mm"),
        pinholes=[Pinhole(**hole) for hole in holes],
        attenuation_per_mm=table.get("attenuation_per_mm"),
    )


def _count(table: Table, key: str, part: Projections | None, axis: int) -> int:
    if part is None:
        return positive_integer(required(table, key), key)
    if table.get(key, count := part.counts.shape[axis]) != count:
        raise InputError(f"{key} is {table[key]}, but {part.path} has {count}")
    return int(count)


def _detector(given: Table, part: Projections | None) -> Detector:
    shape = _count(given, "rows", part, 1), _count(given, "columns", part, 2)
    table = (part.detector_table() if part else {}) | given
    if part and "pixel_mm" not in given:
        part.check("pixel_mm")
    required(table, "pixel_mm")
    return Detector(shape=shape, **{k: v for k, v in table.items() if k not in ("rows", "columns")})


def _free_orbit(table: Table, part: Projections | None, folder: Path) -> Orbit:
    if len(clashing := [key for key in ("poses", "poses_file", *_CIRCLE) if key in table]) > 1:
        raise InputError(f"{clashing[1]} cannot go with {clashing[0]}")
    if "poses" in table:
        poses = real_array(table["poses"], "poses")
    else:
        from emitomo._io.tables.text_table import TextTable  # slow to import, and seldom needed

        listed = TextTable.with_columns(folder / table["poses_file"], _POSE_COLUMNS)
        poses = listed.numbers(_POSE_COLUMNS)
    if poses.shape[1:] != (9,):
        raise InputError("each pose must be 9 numbers: position, column direction, row direction")
    if (views := _count({"views": len(poses)} | table, "views", part, 0)) != len(poses):
        raise InputError(f"has {len(poses)} poses for {views} views")
    move = {key: table[key] for key in _MOVE if key in table}
    tilt = [move.pop("tilt_deg", 0), 0, 0]
    return Orbit(poses[:, :3], poses[:, 3:6], poses[:, 6:]).moved(rotation_deg=tilt).moved(**move)


def _circle(
    table: Table, part: Projections | None, collimator: Collimator, detector: Detector
) -> Orbit:
    if (views := _count(table, "views", part, 0)) > _MOST_VIEWS:
        raise InputError(f"views must be at most {_MOST_VIEWS:,}")
    circle = {key: value for key, value in table.items() if key in (*_CIRCLE, *_MOVE)}
    if part is not None:
        parallel = isinstance(collimator, ParallelHoleCollimator)
        if parallel and part.convention is None and "start_deg" not in circle:
            warn(f"{part.path}: taking STIR's convention for angles (`convention` overrides)")
        circle = {"radius_mm": _radii(circle, part, collimator, detector)} | circle
        if "start_deg" not in circle:
            circle["start_deg"] = part.scanner_start_deg()
        if "step_deg" not in circle:
            circle["step_deg"] = part.scanner_step_deg()
        if "lateral_offset_mm" not in circle:
            part.check("axis_offset_mm")
        if part.axis_offset_mm and "offset_mm" not in table.get("detector", {}):
            towards_x = -1 if detector.flip_columns else 1
            circle.setdefault("lateral_offset_mm", -towards_x * part.axis_offset_mm)
    required(circle, "radius_mm")
    return Orbit.circular(views, **circle)


def _radii(circle: Table, part: Projections, collimator: Collimator, detector: Detector) -> Any:
    """To the collimator, as the header has them."""
    given, behind = circle.get("radius_mm"), 0.0
    if isinstance(collimator, PinholeCollimator):
        behind = collimator.focal_length_mm - detector.crystal_thickness_mm / 2
    elif part.radii_mm is None and not (collimator.hole_diameter_mm or collimator.blur_slope):
        return detector.shape[1] * detector.pixel_mm[0] / 2  # without blur, any radius will do
    if given is None:
        part.check("radii_mm")
    if part.radii_mm is None:
        return None
    if given is not None:
        given = finite_numbers(given, "radius_mm", len(part.counts))
        # Some pinhole cameras record the radius of the collimator instead.
        if (
            min(np.abs(given + mm - part.radii_mm).max() for mm in (behind, 0))
            > _RADIUS_TOLERANCE_MM
        ):
            warn(
                f"{part.path} has a '{part.keys['radii_mm']}' of {part.radii_mm.mean():g} mm, but "
                f"the geometry file, which is followed, gives {given.mean() + behind:g}"
            )
    return part.radii_mm - behind
