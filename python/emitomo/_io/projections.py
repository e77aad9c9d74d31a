"""What a file of projections says, before a geometry file completes it."""

from dataclasses import dataclass
from datetime import datetime
from pathlib import Path

from emitomo._core.arrays import Doubles, Floats


@dataclass(frozen=True, kw_only=True)
class Projections:
    """The views of one head on one orbit. What the file leaves unsaid is None."""

    path: Path
    counts: Floats  # [view, row, column]
    head: int = 0  # the heads of one file count at the same time
    pixel_mm: tuple[float, float] | None = None
    start_deg: float | None = None
    extent_deg: float | None = None  # negative if clockwise
    radii_mm: Doubles | None = None  # to the face of the crystal
    view_seconds: float | None = None
    study_seconds: float | None = None  # with the pauses between views
    started: datetime | None = None
    isotope: str | None = None
    half_life_s: float | None = None
    decay_corrected: bool = False
    axes: str | None = None
