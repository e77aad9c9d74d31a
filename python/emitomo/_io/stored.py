"""An image file whose header has been read."""

from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from emitomo._core.arrays import Floats
from emitomo._core.exam import Exam
from emitomo._core.grid import Grid


@dataclass(frozen=True)
class StoredImage:
    format: str
    grid: Grid
    oriented: bool  # if not, the grid's axes are placeholders
    unit: str
    files: list[Path]
    load: Callable[[], Floats]
    in_scanner_frame: bool = False  # its positions are from the scanner's centre, wherever that is
    frames: int = 1  # along a fourth axis of what is loaded, which one frame need not have
    timing: Callable[..., dict[str, Any]] = lambda **_: {}  # arguments of DynamicImage
    record: dict[str, Any] = field(default_factory=dict)  # facts that go with the image, as kvp
    placement: str = ""  # the rule that gave its grid
    has_affine: bool = False  # it places itself in the patient, so `axes` leaves it alone
    doubt: str = ""  # why its axes are only a guess, where the grid has one
    lacks_only_sides: bool = False  # its guess is radiological, and up and down are known
    facts: Callable[[], dict[str, Any]] = dict  # of its time, where it has no `timing`
    exam: Callable[[], Exam] = Exam

    @property
    def placed(self) -> bool:
        return self.oriented and not self.in_scanner_frame
