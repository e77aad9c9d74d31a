"""The orbits of a DICOM NM file: each head in each rotation, with its angles, radii and times."""

from contextlib import suppress
from dataclasses import dataclass
from datetime import datetime
from pathlib import Path
from typing import Any

import numpy as np

from emitomo._core.arrays import Doubles, Floats, Indices
from emitomo._core.errors import InputError, warn
from emitomo._io.projections import Projections
from emitomo._io.text import DAMAGE

from . import dataset as dicom
from .dataset import Dataset, item, number, numbers

KEYS = {
    "start_deg": "StartAngle",
    "extent_deg": "AngularStep",
    "clockwise": "RotationDirection",
    "radii_mm": "RadialPosition",
    "pixel_mm": "PixelSpacing",
    "view_seconds": "ActualFrameDuration",
    "started": "AcquisitionTime",
    "bed_mm": "TableTraverse",
    "axis_offset_mm": "CenterOfRotationOffset",
}
_COLLIMATORS = {"PARA": "parallel", "PINH": "pinhole"}
_CLOCKWISE = {"CW": True, "CC": False, "CCW": False}
_PLAUSIBLE_WIDTH_MM = (20, 1300)
_LEAST_SHARE_OF_FIELD = 0.5  # that the pixels cover, without their zoom
_SHORTEST_VIEW_SECONDS = 0.2
_ROTATIONS = "RotationInformationSequence"


@dataclass(frozen=True)
class _Orbit:
    """The frames of one head in one rotation, and the items that describe them."""

    frames: Indices  # in the order of the views
    rotation_number: int
    head: int
    heads: int
    detector: Dataset
    rotation: Dataset
    first_rotation: Dataset  # of this head
    owns_rotation: bool  # the item is this head's alone


def frame_vector(header: Dataset, keyword: str) -> Indices:
    """A number for each frame, counted from 0."""
    frames, values = dicom.frame_shape(header)[0], numbers(keyword, header)
    if frames > 10**6:
        raise InputError(f"NumberOfFrames is {frames}, which is too many")
    if values is not None and (len(values) != frames or values.min() < 1):
        raise InputError(f"{keyword} must have a number from 1 up for each of the {frames} frames")
    return np.zeros(frames, np.intp) if values is None else values.astype(np.intp) - 1


def find_orbits(header: Dataset, frames: Indices) -> list[_Orbit]:
    """By rotation, and then by head."""
    rotations, detectors = (
        frame_vector(header, f"{n}Vector")[frames] for n in ("Rotation", "Detector")
    )
    numbered = np.unique(detectors).tolist()
    # Some cameras give each head a rotation item of its own, which the frames may not point to.
    item_for_each = len(header.get(_ROTATIONS) or []) == len(numbered) > 1 and (
        not rotations.any() or np.array_equal(rotations, detectors)
    )
    if item_for_each:
        rotations = np.zeros_like(rotations)
    orbits = []
    for index in np.unique(rotations).tolist():
        heads = _frames_by_head(header, item(header, _ROTATIONS, index), frames[rotations == index])
        for head, (detector, own) in enumerate(heads.items()):
            described, first = (head, head) if item_for_each else (index, 0)
            orbit = _Orbit(
                frames=own,
                rotation_number=index,
                head=head,
                heads=len(heads),
                detector=item(header, "DetectorInformationSequence", detector),
                rotation=item(header, _ROTATIONS, described),
                first_rotation=item(header, _ROTATIONS, first),
                owns_rotation=item_for_each,
            )
            orbits.append(orbit)
    return orbits


def _frames_by_head(header: Dataset, rotation: Dataset, frames: Indices) -> dict[int, Indices]:
    """By the detector's index, each in the order of its views."""
    detectors, views = (
        frame_vector(header, f"{name}Vector")[frames] for name in ("Detector", "AngularView")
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


def read_orbit(path: Path, header: Dataset, counts: Floats, orbit: _Orbit) -> Projections:
    doubts: dict[str, str] = {}
    corrections = np.ravel(header.get("CorrectedImage") or []).tolist()
    offset_mm = 0 if "COR" in corrections else number("CenterOfRotationOffset", orbit.detector)
    kind = str(orbit.detector.get("CollimatorType") or "")
    if kind in ("", "UNKN", "PARA") and (focus := number("FocalDistance", orbit.detector)):
        warn(f"{path} has a FocalDistance of {focus:g} mm, where parallel holes have 0")
    radii = _radii(orbit, doubts)
    first = item(header, "DetectorInformationSequence")  # some cameras describe no other head
    if not orbit.detector and "COR" not in corrections and number("CenterOfRotationOffset", first):
        doubts["axis_offset_mm"] = (
            f"gives a CenterOfRotationOffset for detector 1 and none for {orbit.head + 1}; taking 0"
        )
    return Projections(
        path=path,
        counts=counts,
        rotation=orbit.rotation_number,
        head=orbit.head,
        keys=KEYS,
        convention="dicom",
        start_deg=_start_deg(header, orbit, doubts),
        extent_deg=_extent_deg(orbit, doubts),
        clockwise=_CLOCKWISE.get(str(orbit.rotation.get("RotationDirection")).upper()),
        radii_mm=None if radii is None else radii + _radius_offsets(header, orbit),
        axis_offset_mm=offset_mm or 0.0,
        bed_mm=_bed_mm(header, orbit),
        pixel_mm=stated_pixel_mm(header, doubts),
        collimator={"type": _COLLIMATORS.get(kind, kind)}
        if kind not in ("", "UNKN", "NONE")
        else {},
        collimator_name=_text(orbit.detector, "CollimatorGridName")
        or _text(first, "CollimatorGridName"),
        camera=_text(header, "Manufacturer", "ManufacturerModelName"),
        view_seconds=_view_seconds(header, orbit, doubts),
        started=start_of(header) if orbit.rotation_number == 0 else None,
        decay_corrected="DECY" in corrections,
        axes="LPI",
        doubts=doubts,
    )


def _bed_mm(header: Dataset, orbit: _Orbit) -> float | None:
    """Growing towards the feet, if TableTraverse grows as the table goes in."""
    traverse = number("TableTraverse", orbit.rotation, header)
    entry = str(item(header, "PatientGantryRelationshipCodeSequence").get("CodeMeaning") or "")
    feet_first = "feet" in entry.lower() or str(header.get("PatientPosition")).startswith("FF")
    return -traverse if traverse and feet_first else traverse


def _text(dataset: Dataset, *keywords: str) -> str | None:
    return " ".join(str(dataset.get(each) or "") for each in keywords).strip() or None


def _view_seconds(header: Dataset, orbit: _Orbit, doubts: dict[str, str]) -> float | None:
    milliseconds = number("ActualFrameDuration", orbit.rotation, header) or 0
    if 0 < milliseconds < 1000 * _SHORTEST_VIEW_SECONDS:
        doubts["view_seconds"] = (
            f"has an ActualFrameDuration of only {milliseconds:g} ms, which may be meant as seconds"
        )
    return milliseconds / 1000 or None


def _start_deg(header: Dataset, orbit: _Orbit, doubts: dict[str, str]) -> float | None:
    start, first = (number("StartAngle", each) for each in (orbit.rotation, orbit.first_rotation))
    # A detector's own angle is that of its first rotation, and later ones start further on.
    if (own := number("StartAngle", orbit.detector)) is not None:
        return own + (start - first if start is not None and first is not None else 0)
    repeated = start == number("StartAngle", item(header, _ROTATIONS))
    if orbit.head > 0 and (not orbit.owns_rotation or repeated):
        doubts["start_deg"] = f"gives no StartAngle for detector {orbit.head + 1}"
        if orbit.heads == 2 and start is not None:
            doubts["start_deg"] += f"; opposite heads would start at {start:g} {start + 180:g}"
        return None
    return start


def _extent_deg(orbit: _Orbit, doubts: dict[str, str]) -> float | None:
    views, rotation = len(orbit.frames), orbit.rotation
    step, arc = abs(number("AngularStep", rotation) or 0), number("ScanArc", rotation) or 0
    arc /= orbit.heads if arc > 700 else 1
    extent = step * views or arc or None
    fitting = (step * steps for steps in (views, views - 1, orbit.heads * views))
    planned = number("NumberOfFramesInRotation", rotation)
    if step and arc and min(abs(arc - each) for each in fitting) > step:
        doubts["extent_deg"] = (
            f"has a ScanArc of {arc:g}, but its AngularStep, which is followed, gives {extent:g}"
        )
    elif not step and planned and planned not in (views, orbit.heads * views):
        doubts["extent_deg"] = f"has {views} of its {planned:g} views, and no AngularStep"
    return extent


def stated_pixel_mm(header: Dataset, doubts: dict[str, str]) -> tuple[float, float] | None:
    if (spacing := numbers("PixelSpacing", header)) is None or spacing.min() <= 0:
        return None
    width = spacing[-1] * dicom.frame_shape(header)[2]
    if not _PLAUSIBLE_WIDTH_MM[0] < width < _PLAUSIBLE_WIDTH_MM[1]:
        doubts["pixel_mm"] = f"has a PixelSpacing that makes the detector {width:g} mm wide"
    detector = item(header, "DetectorInformationSequence")
    with suppress(InputError, *DAMAGE):  # only a check rests on these
        field, zoom = (numbers(each, detector) for each in ("FieldOfViewDimensions", "ZoomFactor"))
        # Some cameras join pixels, and keep the spacing that they had before.
        if field is not None and zoom is not None and zoom.min() > 0:
            seen = field / zoom.max()
            if width < _LEAST_SHARE_OF_FIELD * seen.min():
                doubts["pixel_mm"] = (
                    f"has a PixelSpacing that makes the detector {width:g} mm wide, but pixels of "
                    f"about {spacing[-1] * seen.max() / width:.2g} mm fit its FieldOfViewDimensions"
                )
    return float(spacing[-1]), float(spacing[0])


def checked_pixel_mm(path: Path, header: Dataset) -> tuple[float, float] | None:
    """Of a plain picture."""
    doubts: dict[str, str] = {}
    pixel_mm = stated_pixel_mm(header, doubts)
    if doubts:
        warn(f"{path} {doubts['pixel_mm']} (`pixel_mm` gives a picture's)")
    return pixel_mm


def _radii(orbit: _Orbit, doubts: dict[str, str]) -> Doubles | None:
    radii, views = numbers("RadialPosition", orbit.detector, orbit.rotation), len(orbit.frames)
    if radii is None or not radii.any():
        return None
    if len(radii) == orbit.heads * views:
        radii = radii.reshape(orbit.heads, views)[orbit.head]
    if len(radii) in (1, views) and radii.min() > 0:
        return np.broadcast_to(radii, views)
    doubts["radii_mm"] = f"has {len(radii)} values of RadialPosition for {views} views, or a zero"
    return None


def _radius_offsets(header: Dataset, orbit: _Orbit) -> Doubles | float:
    """GE keeps three numbers for each view, of which the last adds to its radius."""
    with suppress(*DAMAGE):
        triples = np.array(private_value(header, 0x0055, 0x1022)[0][0x0013, 0x101E].value, float)
        return triples.reshape(orbit.heads, len(orbit.frames), 3)[orbit.head, :, 2]
    return 0.0


def start_of(header: Dataset) -> datetime | None:
    day = next(filter(None, (header.get(f"{n}Date") for n in ("Acquisition", "Series"))), None)
    return dicom.moment(day, header.get("AcquisitionTime")) or dicom.moment(
        header.get("AcquisitionDateTime")
    )


def private_value(dataset: Dataset, group: int, element: int) -> Any:
    with suppress(*DAMAGE):  # cameras damage private attributes often
        return dataset[group, element].value
    return None
