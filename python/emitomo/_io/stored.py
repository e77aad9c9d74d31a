"""An image file whose header has been read."""

from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from emitomo._core.arrays import Floats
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
    timing: Callable[[], dict[str, Any]] = dict  # arguments of DynamicImage
    record: dict[str, Any] = field(default_factory=dict)  # facts that go with the image, as kvp

    @property
    def placed(self) -> bool:
        return self.oriented and not self.in_scanner_frame
