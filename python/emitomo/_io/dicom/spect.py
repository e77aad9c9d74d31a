"""DICOM NM projections. Their angles are in the patient's own axes, so the scanner's are LPI."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from datetime import datetime
from pathlib import Path
from typing import Any

import numpy as np

from emitomo._core.arrays import Doubles, Floats, Indices
from emitomo._core.errors import InputError, warn
from emitomo._core.isotopes import Window, energies_kev
from emitomo._io.projections import Projections, choose_window
from emitomo._io.text import DAMAGE

from . import dataset as dicom
from .dataset import Dataset, item, number, numbers
from .radionuclide import radionuclide_name
from .spect_fields import FIELDS
from .spect_position import place

_KEYS = {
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


def read_projections(
    path: Path, window: int | None, energies: Sequence[float]
) -> list[Projections]:
    """One for each head in each rotation."""
    header = dicom.read_header(path)
    with dicom.reading(path):
        if not dicom.holds_projections(header):
            raise InputError("holds an image, where projections are needed")
        dicom.review(path, header, FIELDS)
        _review_private(path, header)
        windows, tracers = energy_windows(header), _tracers(header)
        lines = [kev for name, _ in tracers for kev in energies_kev(name)]
        chosen = choose_window(windows, window, energies or lines)
        if not (in_window := _vector(header, "EnergyWindowVector") == chosen).any():
            raise InputError(f"has no frames in energy window {chosen + 1}")
        counts = read_counts(path, header, frames := np.flatnonzero(in_window))
        orbits = _orbits(header, frames)
        parts = [
            _read_orbit(path, header, counts[frames.searchsorted(o.frames)], o) for o in orbits
        ]
        first = [(o.detector, part) for o, part in zip(orbits, parts, strict=True)]
        placement = place(path, header, first[: orbits[0].heads])
        heights = {number("TableHeight", orbit.rotation) for orbit in orbits} - {None}
        if len(heights) > 1:
            warn(f"{path}: TableHeight differs among its rotations, and the first is taken for all")
        isotope, half_life_s = _imaged_tracer(tracers, windows[chosen])
        centre = None if placement.centre is None else placement.centre * [1, 1, -1]
        shared: dict[str, Any] = {
            "window_kev": windows[chosen],
            "isotope": isotope,
            "half_life_s": half_life_s,
            "detector": {"flip_rows": True, "flip_columns": False} if placement.feet_up else {},
            "centre_mm": None if centre is None else tuple((centre.round(4) + 0.0).tolist()),
            "position_rule": placement.rule,
        }
        doubts = {"centre_mm": placement.doubt} if placement.doubt else {}
        return [replace(part, **shared, doubts={**part.doubts, **doubts}) for part in parts]


def read_counts(path: Path, header: Dataset, frames: Any = slice(None)) -> Floats:
    """[frame, row, column], with the file's scale."""
    counts = dicom.read_frames(path, header, only=frames)
    mapping = item(header, "RealWorldValueMappingSequence")
    with dicom.reading(path):
        slope = number("RealWorldValueSlope", mapping) or number("RescaleSlope", header) or 1
        intercept = number("RealWorldValueIntercept", mapping)
        if intercept is None:
            intercept = number("RescaleIntercept", header) or 0
        unit = str(item(mapping, "MeasurementUnitsCodeSequence").get("CodeValue") or "{counts}")
    if unit.lower() not in ("{counts}", "counts", "1"):
        warn(f"{path}: its values are in {unit[:20]}, and are taken as counts")
    with np.errstate(over="ignore", invalid="ignore"):
        return counts * np.float32(slope) + np.float32(intercept)


def is_static(path: Path) -> bool:
    """Other planar kinds are refused."""
    header = dicom.read_header(path)
    with dicom.reading(path):
        kinds = set(header.get("ImageType") or ())
        if moving := kinds & {"WHOLE BODY", "DYNAMIC", "GATED"}:
            raise InputError(f"is a {moving.pop()} scan, where a static or a tomographic is needed")
        return header.get("Modality") == "NM" and "STATIC" in kinds


def read_static(path: Path, window: int | None, energies: Sequence[float]) -> list[Projections]:
    """A planar picture, as one view for each head."""
    header = dicom.read_header(path)
    with dicom.reading(path):
        windows, tracers = energy_windows(header), _tracers(header)
        lines = [kev for name, _ in tracers for kev in energies_kev(name)]
        chosen = choose_window(windows, window, energies or lines)
        frames = np.flatnonzero(_vector(header, "EnergyWindowVector") == chosen)
        if not frames.size:
            raise InputError(f"has no frames in energy window {chosen + 1}")
        counts = read_counts(path, header)
        isotope, half_life_s = _imaged_tracer(tracers, windows[chosen])
        kind = str(item(header, "DetectorInformationSequence").get("CollimatorType") or "")
        return [
            Projections(
                path=path,
                counts=counts[frame][None],
                head=head,
                keys=_KEYS,
                pixel_mm=_pixel_mm(header, {}),
                collimator={} if kind in ("", "UNKN", "PARA") else {"type": kind},
                view_seconds=(number("ActualFrameDuration", header) or 0) / 1000 or None,
                started=_started(header),
                isotope=isotope,
                half_life_s=half_life_s,
                decay_corrected="DECY" in np.ravel(header.get("CorrectedImage") or []).tolist(),
                window_kev=windows[chosen],
            )
            for head, frame in enumerate(frames)
        ]


def _private(dataset: Dataset, group: int, element: int) -> Any:
    with suppress(*DAMAGE):  # cameras damage private attributes often
        return dataset[group, element].value
    return None


def _review_private(path: Path, header: Dataset) -> None:
    vendor = str(header.get("Manufacturer") or "").upper()
    if vendor.startswith("GE"):
        if _private(header, 0x0099, 0x1051) is not None:
            raise InputError("is from a StarGuide, whose swivelling heads are not supported")
        if _private(header, 0x0011, 0x103B) not in (None, 0, 1):
            warn(f"{path} has GE's pixel scale (0011,103B), which is not applied to the counts")
    if vendor.startswith("SIEMENS") and (matrix := _private(header, 0x0043, 0x1002)) is not None:
        with suppress(*DAMAGE):
            if np.allclose(np.array(matrix, float).reshape(4, 4), np.eye(4), atol=1e-3):
                return
        warn(
            f"{path} has Siemens's registration to the CT (0043,1002), which is not applied; "
            "it is usually a few mm (`centre_mm` moves the image)"
        )


def _tracers(header: Dataset) -> list[tuple[str | None, float | None]]:
    """The name and the half-life of each."""
    return [
        (
            radionuclide_name(tracer),
            number("RadionuclideHalfLife", tracer) or None,
        )
        for tracer in header.get("RadiopharmaceuticalInformationSequence") or []
    ]


def _imaged_tracer(
    tracers: list[tuple[str | None, float | None]], window: Window | None
) -> tuple[str | None, float | None]:
    for name, half_life_s in tracers:
        if any(low <= kev <= high for low, high in window or () for kev in energies_kev(name)):
            return name, half_life_s
    return tracers[0] if tracers else (None, None)


def _vector(header: Dataset, keyword: str) -> Indices:
    """A number for each frame, counted from 0."""
    frames, values = dicom.frame_shape(header)[0], numbers(keyword, header)
    if frames > 10**6:
        raise InputError(f"NumberOfFrames is {frames}, which is too many")
    if values is not None and (len(values) != frames or values.min() < 1):
        raise InputError(f"{keyword} must have a number from 1 up for each of the {frames} frames")
    return np.zeros(frames, np.intp) if values is None else values.astype(np.intp) - 1


def _orbits(header: Dataset, frames: Indices) -> list[_Orbit]:
    """By rotation, and then by head."""
    rotations, detectors = (_vector(header, f"{n}Vector")[frames] for n in ("Rotation", "Detector"))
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


def _read_orbit(path: Path, header: Dataset, counts: Floats, orbit: _Orbit) -> Projections:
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
        keys=_KEYS,
        convention="dicom",
        start_deg=_start_deg(header, orbit, doubts),
        extent_deg=_extent_deg(orbit, doubts),
        clockwise=_CLOCKWISE.get(str(orbit.rotation.get("RotationDirection")).upper()),
        radii_mm=None if radii is None else radii + _radius_offsets(header, orbit),
        axis_offset_mm=offset_mm or 0.0,
        bed_mm=_bed_mm(header, orbit),
        pixel_mm=_pixel_mm(header, doubts),
        collimator={"type": _COLLIMATORS.get(kind, kind)}
        if kind not in ("", "UNKN", "NONE")
        else {},
        collimator_name=_text(orbit.detector, "CollimatorGridName")
        or _text(first, "CollimatorGridName"),
        camera=_text(header, "Manufacturer", "ManufacturerModelName"),
        view_seconds=_view_seconds(header, orbit, doubts),
        started=_started(header) if orbit.rotation_number == 0 else None,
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


def _pixel_mm(header: Dataset, doubts: dict[str, str]) -> tuple[float, float] | None:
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
    pixel_mm = _pixel_mm(header, doubts)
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
        triples = np.array(_private(header, 0x0055, 0x1022)[0][0x0013, 0x101E].value, float)
        return triples.reshape(orbit.heads, len(orbit.frames), 3)[orbit.head, :, 2]
    return 0.0


def _started(header: Dataset) -> datetime | None:
    day = next(filter(None, (header.get(f"{n}Date") for n in ("Acquisition", "Series"))), None)
    return dicom.moment(day, header.get("AcquisitionTime")) or dicom.moment(
        header.get("AcquisitionDateTime")
    )
