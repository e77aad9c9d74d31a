"""The geometry that STIR's detector and collimator files describe."""

import math
from pathlib import Path

import numpy as np

from emitomo._core.arrays import FWHM_PER_SIGMA, positive_numbers
from emitomo._core.errors import GeometryError, InputError, warn
from emitomo._io.projections import Projections
from emitomo._io.text import naming
from emitomo._spect.camera import Detector, Pinhole, PinholeCollimator
from emitomo._spect.geometry import SpectGeometry
from emitomo._spect.orbit import Orbit

from .stir_files import MM_PER_CM, CollimatorFile, Ring, read_collimator, read_detector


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
                f"whose 'radius' is in {parts[0].path.name}; without a unit, this file is in cm"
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
        x, y = MM_PER_CM * hole.x, MM_PER_CM * hole.y_cm
        if plate.cylindrical:
            angle, radius = math.radians(hole.x - angles_deg[hole.view]), plate.radius_mm + y
            x, y = radius * math.sin(angle), radius * math.cos(angle) - plate.radius_mm
        pinholes[hole.view].append(
            Pinhole(
                diameter_mm=[MM_PER_CM * size for size in hole.size_cm],
                shape=hole.shape,
                offset_mm=np.round([x, y, MM_PER_CM * hole.z_cm], 9).tolist(),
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
