"""DICOM NM projections. Their angles are in the patient's own axes, so the scanner's are LPI."""

from collections.abc import Sequence
from dataclasses import replace
from datetime import datetime
from pathlib import Path
from typing import Any

import numpy as np

from emitomo._core.arrays import Doubles, Floats, Indices
from emitomo._core.errors import InputError, warn
from emitomo._core.isotopes import Window, energies_kev

from . import dicom
from .dicom import Dataset, item, number, numbers
from .projections import Projections, choose_window

_KEYS = {
    "start_deg": "StartAngle",
    "extent_deg": "AngularStep",
    "clockwise": "RotationDirection",
    "radii_mm": "RadialPosition",
    "pixel_mm": "PixelSpacing",
    "view_seconds": "ActualFrameDuration",
    "started": "AcquisitionTime",
}
_COLLIMATORS = {"PARA": "parallel", "PINH": "pinhole"}
_CLOCKWISE = {"CW": True, "CC": False, "CCW": False}
_PLAUSIBLE_WIDTH_MM = (20, 1300)


def energy_windows(header: Dataset) -> list[Window | None]:
    windows: list[Window | None] = []
    for index in range(int(_vector(header, "EnergyWindowVector").max()) + 1):
        window = item(header, "EnergyWindowInformationSequence", index)
        limits = [
            (
                number("EnergyWindowLowerLimit", each) or 0,
                number("EnergyWindowUpperLimit", each) or 0,
            )
            for each in window.get("EnergyWindowRangeSequence") or []
        ]
        windows.append([(lower, upper) for lower, upper in limits if upper > lower] or None)
    return windows


def isotope_name(header: Dataset) -> str | None:
    code = item(item(header, "RadiopharmaceuticalInformationSequence"), "RadionuclideCodeSequence")
    return str(code.get("CodeMeaning") or "") or None


def read_projections(
    path: Path, window: int | None, energies: Sequence[float]
) -> list[Projections]:
    """One for each head in each rotation."""
    header = dicom.read_header(path)
    with dicom.reading(path):
        if not dicom.holds_projections(header):
            raise InputError("holds an image, where projections are needed")
        if _vector(header, "TimeSlotVector").any():
            raise InputError("holds gated SPECT, which is not supported")
        windows = energy_windows(header)
        chosen = choose_window(windows, window, energies or energies_kev(isotope_name(header)))
        counts = dicom.read_frames(path, header)
        in_window = _vector(header, "EnergyWindowVector") == chosen
        if not in_window.any():
            raise InputError(f"has no frames in energy window {chosen + 1}")
        rotations, parts = _vector(header, "RotationVector"), []
        for index in np.unique(rotations[in_window]).tolist():
            rotation = item(header, "RotationInformationSequence", index)
            heads = _frames_by_head(
                header, rotation, np.flatnonzero(in_window & (rotations == index))
            )
            for head, frames in enumerate(heads.items()):
                parts.append(_read_head(path, header, counts, index, head, *frames, len(heads)))
        shared = {"window_kev": windows[chosen], **_placement(path, header, parts)}
        return [replace(part, **shared) for part in parts]


def _vector(header: Dataset, keyword: str) -> Indices:
    """A number for each frame, counted from 0."""
    frames, values = dicom.frame_shape(header)[0], numbers(keyword, header)
    if frames > 10**6:
        raise InputError(f"NumberOfFrames is {frames}, which is too many")
    if values is not None and (len(values) != frames or values.min() < 1):
        raise InputError(f"{keyword} must have a number from 1 up for each of the {frames} frames")
    return np.zeros(frames, np.intp) if values is None else values.astype(np.intp) - 1


def _frames_by_head(header: Dataset, rotation: Dataset, frames: Indices) -> dict[int, Indices]:
    """By the detector's index, each in the order of its views."""
    detectors, views = (
        _vector(header, f"{name}Vector")[frames] for name in ("Detector", "AngularView")
    )
    step, arc = abs(number("AngularStep", rotation) or 0), number("ScanArc", rotation) or 0
    # Some cameras write two heads as one that goes twice around.
    if not detectors.any() and len(frames) % 2 == 0 and max(arc, step * len(frames)) > 700:
        detectors = np.arange(len(frames)) // (len(frames) // 2)
    heads = {}
    for detector in np.unique(detectors).tolist():
        order = np.argsort(own := views[detectors == detector], kind="stable")
        if "AngularViewVector" in header and (np.diff(own[order]) != 1).any():
            raise InputError(
                f"AngularViewVector skips or repeats a view of detector {detector + 1}"
            )
        heads[detector] = frames[detectors == detector][order]
    return heads


def _read_head(
    path: Path,
    header: Dataset,
    counts: Floats,
    rotation_index: int,
    head: int,
    detector_index: int,
    frames: Indices,
    heads: int,
) -> Projections:
    rotation = item(header, "RotationInformationSequence", rotation_index)
    detector = item(header, "DetectorInformationSequence", detector_index)
    doubts = {}

    # A detector's own angle is that of the first rotation, and later ones start further on.
    start, first = (
        number("StartAngle", each)
        for each in (rotation, item(header, "RotationInformationSequence"))
    )
    if (own := number("StartAngle", detector)) is not None:
        start = own + (start - first if start is not None and first is not None else 0)
    elif head > 0:
        start, doubts["start_deg"] = None, f"gives no StartAngle for detector {detector_index + 1}"

    step, arc = abs(number("AngularStep", rotation) or 0), number("ScanArc", rotation) or 0
    arc /= heads if arc > 700 else 1
    extent = step * len(frames) or arc or None
    if (
        step
        and arc
        and min(abs(arc - step * n) for n in (len(frames), len(frames) - 1, heads * len(frames)))
        > step
    ):
        doubts["extent_deg"] = (
            f"has a ScanArc of {arc:g}, but its AngularStep, which is followed, gives {extent:g}"
        )

    radii = _radii(detector, rotation, head, len(frames), heads, doubts)
    spacing = numbers("PixelSpacing", header)
    pixel = (
        None if spacing is None or spacing.min() <= 0 else (float(spacing[-1]), float(spacing[0]))
    )
    if (
        pixel
        and not _PLAUSIBLE_WIDTH_MM[0]
        < (width := pixel[0] * counts.shape[2])
        < _PLAUSIBLE_WIDTH_MM[1]
    ):
        doubts["pixel_mm"] = f"has a PixelSpacing that makes the detector {width:g} mm wide"
    kind = str(detector.get("CollimatorType") or "")
    return Projections(
        path=path,
        counts=counts[frames],
        rotation=rotation_index,
        head=head,
        keys=_KEYS,
        convention="dicom",
        start_deg=start,
        extent_deg=extent,
        clockwise=_CLOCKWISE.get(str(rotation.get("RotationDirection")).upper()),
        radii_mm=radii,
        pixel_mm=pixel,
        collimator={"type": _COLLIMATORS.get(kind, kind)}
        if kind not in ("", "UNKN", "NONE")
        else {},
        view_seconds=(number("ActualFrameDuration", rotation, header) or 0) / 1000 or None,
        started=_started(header) if rotation_index == 0 else None,
        isotope=isotope_name(header),
        decay_corrected="DECY" in (header.get("CorrectedImage") or ""),
        axes="LPI",
        doubts=doubts,
    )


def _radii(
    detector: Dataset, rotation: Dataset, head: int, views: int, heads: int, doubts: dict[str, str]
) -> Doubles | None:
    radii = numbers("RadialPosition", detector, rotation)
    if radii is None or not radii.any():
        return None
    if len(radii) == heads * views:
        radii = radii.reshape(heads, views)[head]
    if len(radii) in (1, views) and radii.min() > 0:
        return np.broadcast_to(radii, views)
    doubts["radii_mm"] = f"has {len(radii)} values of RadialPosition for {views} views, or a zero"
    return None


def _placement(path: Path, header: Dataset, parts: list[Projections]) -> dict[str, Any]:
    """How the pixels lie and where the scanner's centre is, from the first view of the first head.

    Other heads are left out, as cameras repeat one orientation for all of them.
    """
    detector, first = item(header, "DetectorInformationSequence"), parts[0]
    cosines = numbers("ImageOrientationPatient", detector, header)
    if cosines is None or not cosines.any() or first.start_deg is None:
        return {}
    across, down = cosines.reshape(2, 3) * [1, 1, -1]
    angle = np.deg2rad(first.start_deg)
    outward, seen_from_outside = (
        np.array([np.sin(angle), np.cos(angle), 0]),
        np.array([-np.cos(angle), np.sin(angle), 0]),
    )
    feet_up = bool(down[2] < 0)
    if across @ seen_from_outside * (-1 if feet_up else 1) < -0.9:
        warn(
            f"{path}: ImageOrientationPatient is that of a mirrored view at StartAngle; taking the "
            "views as seen from the camera (flip_columns in a geometry file overrides)"
        )
    placement: dict[str, Any] = {
        "detector": {"flip_rows": True, "flip_columns": False} if feet_up else {}
    }
    corner = numbers("ImagePositionPatient", detector, header)
    if corner is not None and corner.any() and first.pixel_mm:
        half_sides = (np.array(first.counts.shape[:0:-1]) - 1) / 2 * first.pixel_mm
        middle = corner * [1, 1, -1] + half_sides @ [across, down]
        # Cameras differ in how far along the line of sight they put the picture.
        normal = np.cross(across, down) if abs(across @ outward) > 0.1 else outward
        placement["centre_mm"] = tuple((middle - (middle @ normal) * normal).round(4).tolist())
    return placement


def _started(header: Dataset) -> datetime | None:
    try:
        stamp = f"{header.get('AcquisitionDate')}{str(header.get('AcquisitionTime'))[:6]}"
        return datetime.strptime(stamp, "%Y%m%d%H%M%S")
    except ValueError:
        return None
