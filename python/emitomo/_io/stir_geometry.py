"""STIR's detector and collimator files for pinhole SPECT.

They are in cm and are read by position: a value follows each colon, and other lines are comments.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from emitomo._core.arrays import FWHM_PER_SIGMA, positive_numbers
from emitomo._core.errors import GeometryError, InputError, warn
from emitomo._spect.camera import Detector, Pinhole, PinholeCollimator
from emitomo._spect.geometry import SpectGeometry
from emitomo._spect.orbit import Orbit

from .projections import Projections
from .text import naming, parse_integer, parse_number, read_text

_MM_PER_CM = 10.0
_HOLE_FIELDS = (
    *("view", "x", "y", "z", "shape", "size x", "size z"),
    *("tilt x", "tilt z", "acceptance x", "acceptance z"),
)


@dataclass(frozen=True)
class Ring:
    views: int
    start_deg: float
    step_deg: float
    axial_offset_mm: float


@dataclass(frozen=True)
class DetectorFile:
    intrinsic_sigma_mm: float
    crystal_thickness_mm: float
    crystal_attenuation_per_mm: float
    rings: list[Ring]


@dataclass(frozen=True)
class Hole:
    view: int  # from 0
    x: float  # in cm, or for a cylindrical collimator the angle around it in degrees
    y_cm: float
    z_cm: float
    shape: str
    size_cm: tuple[float, float]
    tilt_deg: tuple[float, float]
    acceptance_deg: tuple[float, float]


@dataclass(frozen=True)
class CollimatorFile:
    cylindrical: bool
    radius_mm: float
    holes: list[Hole]


class _Values:
    def __init__(self, path: Path) -> None:
        lines = enumerate(read_text(path).split("\n"), 1)
        # A colon at the end of a line, as in a title, has no value to go with it.
        found = ((number, line.partition(":")[2].split()) for number, line in lines)
        self.lines: Iterator[tuple[int, list[str]]] = (each for each in found if each[1])

    def word(self, name: str) -> tuple[str, str]:
        """The next value, and what to call it in a message."""
        for number, words in self.lines:
            return words[0], f"{name} on line {number}"
        raise InputError(f"ends before {name}")

    def number(self, name: str) -> float:
        return parse_number(*self.word(name))

    def count(self, name: str) -> int:
        return parse_integer(*self.word(name), least=1)


def read_detector(path: Path) -> DetectorFile:
    values = _Values(path)
    with naming(path):
        rings = values.count("the number of rings")
        detector = DetectorFile(
            _MM_PER_CM * values.number("the intrinsic sigma"),
            _MM_PER_CM * values.number("the crystal's thickness"),
            values.number("the crystal's attenuation") / _MM_PER_CM,
            [
                Ring(
                    values.count("the number of angles"),
                    values.number("the first angle"),
                    values.number("the angle's increment"),
                    _MM_PER_CM * values.number("z0"),
                )
                for _ in range(rings)
            ],
        )
        if extra := next(values.lines, None):
            raise InputError(f"line {extra[0]} has a value after the last of its {rings} ring(s)")
        return detector


def read_collimator(path: Path) -> CollimatorFile:
    values = _Values(path)
    with naming(path):
        model, where = values.word("the model")
        if model.lower() not in ("cyl", "pol"):
            raise InputError(f"{where} must be cyl or pol, not {model[:40]!r}")
        radius = _MM_PER_CM * values.number("the collimator's radius")
        values.number("the wall's thickness")
        count = values.count("the number of holes")
        holes = [_parse_hole(words, number) for number, words in values.lines]
        if len(holes) != count:
            raise InputError(f"announces {count} holes, but lists {len(holes)}")
        return CollimatorFile(model.lower() == "cyl", radius, holes)


def _parse_hole(words: list[str], line: int) -> Hole:
    if len(words) < len(_HOLE_FIELDS):
        raise InputError(f"the hole on line {line} needs these values: {', '.join(_HOLE_FIELDS)}")
    x, y, z, width, height, tilt_x, tilt_z, accept_x, accept_z = (
        parse_number(word, f"{name} on line {line}")
        for name, word in zip(_HOLE_FIELDS, words, strict=False)
        if name not in ("view", "shape")
    )
    view = parse_integer(words[0], f"the view on line {line}", least=1) - 1
    shape = words[4].lower()
    return Hole(view, x, y, z, shape, (width, height), (tilt_x, tilt_z), (accept_x, accept_z))


def read_geometry(
    detector_path: Path, collimator_path: Path, parts: list[Projections], axes: str
) -> SpectGeometry:
    camera, plate = read_detector(detector_path), read_collimator(collimator_path)
    views, described = sum(len(part.counts) for part in parts), sum(r.views for r in camera.rings)
    if described != views:
        raise GeometryError(f"{detector_path} has {described} angles, for {views} projections")
    _compare_angles(camera.rings[0], parts[0], detector_path)

    detectors, detection_radii = [], []
    for part in parts:
        part.check("radii_mm")
        part.check("pixel_mm")
        assert part.radii_mm is not None
        with naming(detector_path):
            detector = Detector(
                shape=part.counts.shape[1:],
                intrinsic_fwhm_mm=FWHM_PER_SIGMA * camera.intrinsic_sigma_mm,
                crystal_thickness_mm=camera.crystal_thickness_mm,
                crystal_attenuation_per_mm=camera.crystal_attenuation_per_mm,
                **part.detector_table(),
            )
        detectors += [detector] * len(part.counts)
        detection_radii += (part.radii_mm + camera.crystal_thickness_mm / 2).tolist()

    with naming(collimator_path):
        radius = float(positive_numbers(plate.radius_mm, "the collimator's radius", 1)[0])
        if radius >= min(detection_radii):
            raise InputError(
                f"the collimator's radius, {radius:g} mm, reaches the detector, "
                f"whose 'radius' is in {parts[0].path.name}; this file is in cm"
            )
        angles = [r.start_deg + r.step_deg * view for r in camera.rings for view in range(r.views)]
        collimators = [
            PinholeCollimator(focal_length_mm=detection - radius, pinholes=pinholes)
            for detection, pinholes in zip(detection_radii, _pinholes(plate, angles), strict=True)
        ]
    orbits = [
        Orbit.circular(
            ring.views,
            radius_mm=radius,
            start_deg=ring.start_deg,
            step_deg=ring.step_deg,
            axial_offset_mm=ring.axial_offset_mm,
        )
        for ring in camera.rings
    ]
    return SpectGeometry(orbits, collimators, detectors, axes=axes)


def _pinholes(plate: CollimatorFile, angles_deg: list[float]) -> list[list[Pinhole]]:
    pinholes: list[list[Pinhole]] = [[] for _ in angles_deg]
    for hole in plate.holes:
        if hole.view >= len(pinholes):
            raise InputError(f"has a hole for view {hole.view + 1}, of {len(pinholes)} views")
        x, y = _MM_PER_CM * hole.x, _MM_PER_CM * hole.y_cm
        if plate.cylindrical:
            angle, radius = math.radians(hole.x - angles_deg[hole.view]), plate.radius_mm + y
            x, y = radius * math.sin(angle), radius * math.cos(angle) - plate.radius_mm
        pinholes[hole.view].append(
            Pinhole(
                diameter_mm=[_MM_PER_CM * size for size in hole.size_cm],
                shape=hole.shape,
                offset_mm=np.round([x, y, _MM_PER_CM * hole.z_cm], 9).tolist(),
                tilt_deg=hole.tilt_deg,
                acceptance_deg=hole.acceptance_deg,
                flush=True,
            )
        )
    if [] in pinholes:
        raise InputError(f"has no hole for view {pinholes.index([]) + 1}")
    return pinholes


def _compare_angles(ring: Ring, part: Projections, path: Path) -> None:
    """The detector file decides, as it does in STIR, but the user should know of a conflict."""
    conflicts = []
    if (
        part.start_deg is not None
        and abs(math.remainder(part.start_deg - ring.start_deg, 360)) > 0.1
    ):
        conflicts.append("'start angle'")
    if part.extent_deg is not None and ring.views == len(part.counts):
        arcs = (abs(ring.step_deg) * steps for steps in (ring.views, ring.views - 1))
        if part.clockwise != (ring.step_deg < 0):
            conflicts.append("'direction of rotation'")
        if min(abs(arc - abs(part.extent_deg)) for arc in arcs) > 0.5:
            conflicts.append("'extent of rotation'")
    if conflicts:
        warn(f"{path} contradicts {' and '.join(conflicts)} in {part.path}, and is followed")
