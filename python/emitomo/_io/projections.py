"""What a file of projections says, before options and a geometry file complete it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from datetime import datetime
from pathlib import Path
from typing import Any, Literal

from emitomo._core.arrays import Doubles, Floats
from emitomo._core.errors import GeometryError, InputError, warn
from emitomo._core.isotopes import Window

# How a file's angle becomes t: t = zero + sense * angle, and whether its columns run against x.
# A camera shows what it sees from outside, which in the scanner's left-handed axes is a flip.
CONVENTIONS = {
    "stir": (0.0, 1, False),
    "interfile": (180.0, -1, True),
    "dicom": (0.0, -1, True),
}
INTERFILE_KEYS = {
    "start_deg": "start angle",
    "extent_deg": "extent of rotation",
    "clockwise": "direction of rotation",
    "radii_mm": "radius",
    "pixel_mm": "scaling factor (mm/pixel)",
    "view_seconds": "time per projection (sec)",
    "started": "study time",
    "bed_mm": "bed position",
    "axis_offset_mm": "X_offset",
}
# The argument that overrides each field.
POSE_ARGUMENTS = {
    "convention": "`convention`",
    "start_deg": "`start_deg`",
    "extent_deg": "`extent_deg`",
    "clockwise": "`direction`",
    "radii_mm": "`radius_mm`",
    "pixel_mm": "`pixel_mm`",
    "axis_offset_mm": "`axis_offset_mm`",
}
_ARGUMENTS = POSE_ARGUMENTS | {"view_seconds": "`view_seconds`"}
UNDATED = datetime(1900, 1, 1)  # the day of a time that has no date
# Which way a start angle is counted from the top, in the convention 'interfile'.
StartSense = Literal["counter-clockwise", "clockwise", "with the rotation"]


@dataclass(frozen=True, kw_only=True)
class Projections:
    """The views of one head on one orbit. What the file leaves unsaid is None."""

    path: Path
    counts: Floats  # [view, row, column]
    rotation: int = 0  # within its file
    head: int = 0  # the heads of one rotation count at the same time
    keys: Mapping[str, str] = field(default_factory=lambda: INTERFILE_KEYS)  # the file's own names
    convention: str | None = None
    start_deg: float | None = None
    start_sense: StartSense = "counter-clockwise"
    extent_deg: float | None = None
    clockwise: bool | None = None  # the angle falls
    radii_mm: Doubles | None = None
    axis_offset_mm: float = 0.0  # from the picture's middle to the axis, as the column index grows
    bed_mm: float | None = None
    pixel_mm: tuple[float, float] | None = None
    collimator: Mapping[str, Any] = field(default_factory=dict)  # as in a geometry file
    collimator_name: str | None = None
    camera: str | None = None  # its maker and its model
    detector: Mapping[str, Any] = field(default_factory=dict)
    view_seconds: float | None = None
    study_seconds: float | None = None  # with the pauses between views
    started: datetime | None = None
    isotope: str | None = None
    half_life_s: float | None = None
    lines: tuple[tuple[float, float], ...] | None = None  # of an isotope of the user's own
    decay_corrected: bool = False
    window_kev: Window | None = None
    axes: str | None = None
    centre_mm: tuple[float, ...] | None = None
    position_rule: str = "no position in the file: the axis is at the origin"
    geometry_file: str | None = None  # that the header is incomplete without
    # What is wrong with a field, which matters unless an option overrides it.
    doubts: Mapping[str, str] = field(default_factory=dict)

    def lacks(self, name: str) -> str:
        """For a message: the field that is missing or contradictory, and its option."""
        problem = self.doubts.get(name, f"gives no '{self.keys[name]}'")
        return f"{self.path} {problem} ({_ARGUMENTS[name]} overrides)"

    def overridden(self, **changes: Any) -> "Projections":
        given = {name: value for name, value in changes.items() if value is not None}
        doubts = {name: doubt for name, doubt in self.doubts.items() if name not in given}
        if "start_deg" in given:
            given["start_sense"] = "counter-clockwise"
        return replace(self, **given, doubts=doubts)

    def check(self, name: str) -> None:
        """Refuse a field that is needed and missing, and warn of one that is in doubt."""
        if getattr(self, name) is None:
            raise GeometryError(self.lacks(name))
        if name in self.doubts:
            warn(self.lacks(name))

    def scanner_start_deg(self) -> float:
        if self.start_deg is None:
            if self.head > 0:
                raise GeometryError(self.lacks("start_deg"))
            warn(f"{self.lacks('start_deg')}; taking 0")
        elif "start_deg" in self.doubts:
            warn(self.lacks("start_deg"))
        zero, sense, _ = CONVENTIONS[self.convention or "stir"]
        return zero + sense * self._start_in_convention()

    def _start_in_convention(self) -> float:
        start = self.start_deg or 0
        if self.convention != "interfile" or self.start_sense == "counter-clockwise":
            return start
        if self.start_sense == "clockwise" and not self.clockwise and start % 180:
            warn(
                f"{self.path}: counting its start angle clockwise, as MedCon does when it converts "
                f"DICOM; if it came from Interfile, give `start_deg={start:g}`"
            )
        return -start if self.clockwise or self.start_sense == "clockwise" else start

    def angle_rule(self) -> str:
        convention = self.convention or "stir"
        counted = f", start angle counted {self.start_sense}" if convention == "interfile" else ""
        return f"convention {convention}{counted}"

    def scanner_step_deg(self) -> float:
        """Negative if t falls."""
        self.check("extent_deg")
        if self.clockwise is None:
            raise GeometryError(self.lacks("clockwise"))
        extent, views = self.extent_deg or 0, len(self.counts)
        if _is_round(step := extent / max(views - 1, 1)) and not _is_round(extent / views):
            warn(
                f"{self.path}: taking steps of {extent / views:.4g} degrees; if its extent "
                f"includes both ends, give `extent_deg={step * views:g}`"
            )
        return (
            CONVENTIONS[self.convention or "stir"][1]
            * (-1 if self.clockwise else 1)
            * extent
            / views
        )

    def detector_table(self) -> dict[str, Any]:
        table = {"flip_columns": CONVENTIONS[self.convention or "stir"][2], **self.detector}
        return table | ({"pixel_mm": self.pixel_mm} if self.pixel_mm else {})


def _is_round(degrees: float) -> bool:
    return abs(degrees * 80 - round(degrees * 80)) < 1e-6  # 360 / 128 is round too


def choose_window(
    windows: Sequence[Window | None], wanted: int | None, energies_kev: Sequence[float]
) -> int:
    """Its index: of the one asked for, the only one, or the only one with a photopeak in it."""
    if wanted is None:
        peaks = [
            number
            for number, ranges in enumerate(windows, 1)
            if any(low < kev < high for low, high in ranges or () for kev in energies_kev)
        ]
        if len(windows) > 1 and len(peaks) != 1:
            levels = (" + ".join(f"{a:g}-{b:g} keV" for a, b in each or ()) for each in windows)
            listed = ", ".join(f"{number}: {text or '?'}" for number, text in enumerate(levels, 1))
            raise InputError(
                f"holds {len(windows)} energy windows ({listed}); give `energy_window`"
            )
        wanted = peaks[0] if peaks else 1
    if not 1 <= wanted <= len(windows):
        raise InputError(f"has no energy window {wanted}; they run from 1 to {len(windows)}")
    return wanted - 1
