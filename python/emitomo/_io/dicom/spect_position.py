"""Where the axis of rotation lies in the patient, from DICOM NM projections.

The standard has ImagePositionPatient at the first pixel of the first view. Vendors have rules of
their own, which are those of PyTomography's reader. Positions here are towards left, posterior and
superior, as DICOM's are.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from emitomo._core.arrays import Doubles
from emitomo._core.errors import InputError, warn
from emitomo._io.projections import Projections

from .dataset import Dataset, item, number, numbers

_SAME_PLACE_MM = 2.0
_HEADWARD = np.array([0.0, 0.0, 1.0])
_CHECK = "check the image against the CT (`centre_mm` overrides)"


@dataclass(frozen=True)
class Placement:
    rule: str
    centre: Doubles | None = None  # the point of the axis that the middle row sees
    feet_up: bool = False
    doubt: str | None = None


@dataclass(frozen=True)
class _FirstView:
    corner: Doubles | None
    across: Doubles  # of a growing column index
    down: Doubles  # of a growing row index
    outward: Doubles  # from the axis to the camera
    part: Projections

    @property
    def half_sides(self) -> Doubles:
        """From the first pixel to the middle, across and down."""
        rows, columns = self.part.counts.shape[1:]
        return (np.array([columns, rows]) - 1) / 2 * np.asarray(self.part.pixel_mm)

    @property
    def axis_point(self) -> Doubles:
        """Where the axis shows in the picture's middle row."""
        across, down = self.half_sides
        across += self.part.axis_offset_mm
        return np.asarray(self.corner) + across * self.across + down * self.down

    @property
    def faces_camera(self) -> bool:
        return bool(abs(self.across @ self.outward) < 0.1)

    @property
    def radius_mm(self) -> float | None:
        return None if self.part.radii_mm is None else float(self.part.radii_mm[0])


def place(path: Path, header: Dataset, heads: Sequence[tuple[Dataset, Projections]]) -> Placement:
    """`heads` are the detector's item and the views of each head in the first rotation."""
    views = [_first_view(header, *head) for head in heads]
    first = views[0]
    if abs(first.across[2]) > 0.5:
        raise InputError("has an ImageOrientationPatient whose rows run along the patient")
    feet_up = bool(first.down[2] > 0.5)
    vendor = str(header.get("Manufacturer") or "").strip().upper()
    unstated = first.corner is None or not (first.corner.any() or vendor.startswith("SIEMENS"))
    if unstated or first.part.pixel_mm is None:
        _warn_if_mirrored(path, first, feet_up)
        return Placement("no position in the file: the axis is at the origin", feet_up=feet_up)
    if by_vendor := _by_vendor(header, vendor, first):
        rule, (x, y), doubt = by_vendor
        assert first.corner is not None
        z = first.corner[2] + first.half_sides[1] * (1 if feet_up else -1)
        return Placement(rule, np.array([x, y, z]), feet_up, doubt)
    _warn_if_mirrored(path, first, feet_up)
    centre, doubt = _by_standard(views)
    return Placement("DICOM: the position is the first view's", centre, feet_up, doubt)


def _first_view(header: Dataset, detector: Dataset, part: Projections) -> _FirstView:
    angle = np.deg2rad(part.start_deg or 0)
    outward = np.array([np.sin(angle), np.cos(angle), 0])
    cosines = numbers("ImageOrientationPatient", detector, header)
    if cosines is None or not cosines.any():
        across, down = np.cross(_HEADWARD, outward), -_HEADWARD
    else:
        across, down = cosines.reshape(2, 3)
    corner = numbers("ImagePositionPatient", detector, header)
    return _FirstView(None if corner is None else corner.reshape(3), across, down, outward, part)


def _warn_if_mirrored(path: Path, view: _FirstView, feet_up: bool) -> None:
    seen_from_camera = np.cross(_HEADWARD, view.outward) * (-1 if feet_up else 1)
    if view.part.start_deg is not None and view.across @ seen_from_camera < -0.9:
        warn(
            f"{path}: ImageOrientationPatient is that of a mirrored view at StartAngle; taking the "
            "views as seen from the camera (flip_columns in a geometry file overrides)"
        )


def _by_vendor(
    header: Dataset, vendor: str, view: _FirstView
) -> tuple[str, tuple[float, float], str | None] | None:
    """The rule, the axis's x and y, and any doubt. Numbers that fit no such rule give None."""
    assert view.corner is not None
    (x, y, _), half = view.corner, view.half_sides[0]
    if x == y == 0:
        return _by_table_height(header, vendor)
    at_left_edge = abs(x + half) < half / 2
    if vendor.startswith("MEDISO") and at_left_edge:
        doubt = f"is placed by a rule for Mediso's cameras that is not verified; {_CHECK}"
        return "Mediso: x is the volume's first voxel, and the axis has y = 0", (x + half, 0), doubt
    from_ge = vendor.split(" ")[0] in ("GE", "GEMS", "GENERAL") and at_left_edge and y < -half / 2
    # Anonymised files name no vendor, but no view has such a corner or such rows.
    volume_like = max(abs(x + half), abs(y + half)) < _SAME_PLACE_MM or abs(view.down[2]) < 0.5
    if from_ge or volume_like:
        doubt = f"is placed by GE's rule, which is not verified; {_CHECK}"
        return "GE: the position is the volume's first voxel", (x + half, y + half), doubt
    return None


def _by_table_height(header: Dataset, vendor: str) -> tuple[str, tuple[float, float], str | None]:
    rule = "Siemens: z is the first row's, and the axis is TableHeight above y = 0"
    height = number("TableHeight", item(header, "RotationInformationSequence"), header)
    if height is None:
        return rule, (0, 0), f"gives no TableHeight, so the axis is put at y = 0; {_CHECK}"
    doubt = None
    if not vendor.startswith("SIEMENS"):
        doubt = f"has a position as Siemens's cameras write it, and is placed so; {_CHECK}"
    lying = item(
        item(header, "PatientOrientationCodeSequence"), "PatientOrientationModifierCodeSequence"
    )
    posture = str(lying.get("CodeMeaning") or "supine").lower()
    if "supine" not in posture:
        doubt = f"is placed by Siemens's rule, which is verified only for supine patients; {_CHECK}"
    upward = {"prone": (0, 1), "left": (-1, 0), "right": (1, 0)}.get(posture.split()[0], (0, -1))
    return rule, (height * upward[0], height * upward[1]), doubt


def _by_standard(views: list[_FirstView]) -> tuple[Doubles, str | None]:
    """Cameras differ in how far along the line of sight they put the picture."""
    first, point = views[0], views[0].axis_point
    if not first.faces_camera:
        return point, None
    for other in views[1:]:
        if (distance := _distance_from_axis(first, other)) is not None:
            return point - distance * first.outward, None
    distance, radius = float(point @ first.outward), first.radius_mm or first.half_sides[0]
    if abs(distance - radius) < _SAME_PLACE_MM:
        return point - radius * first.outward, None
    if distance < radius / 2:
        return point, None
    taken = "on the camera" if distance > radius else "on the axis"
    doubt = f"has a first view that may lie on the axis or on the camera; taking it {taken}, so "
    return point - distance * (distance > radius) * first.outward, doubt + _CHECK


def _distance_from_axis(first: _FirstView, other: _FirstView) -> float | None:
    """Of the first picture, if another head has a place of its own that shows it."""
    if other.corner is None or np.array_equal(other.corner, np.asarray(first.corner)):
        return None
    if not other.faces_camera or not other.corner.any():
        return None
    apart, sine = first.axis_point - other.axis_point, float(first.outward @ other.across)
    if abs(sine) > 0.1:  # their lines of sight cross on the axis
        return float(apart @ other.across) / sine
    if abs(apart @ first.across) > _SAME_PLACE_MM or first.outward @ other.outward > 0:
        return None
    between = float(apart @ first.outward)
    radii = first.radius_mm or 0, other.radius_mm or 0
    return radii[0] if all(radii) and abs(between - sum(radii)) < _SAME_PLACE_MM else between / 2
