"""What a reader knows of a scan, beyond the arguments of its constructor."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

from .geometry import SpectGeometry


@dataclass(frozen=True)
class Origin:
    foreign: bool = False  # the counts are not from this model, so its scale needs a calibration
    may_have_blanks: bool = False
    assumed: Mapping[str, float] = field(default_factory=dict)  # of the detector's arguments
    has_beds: bool = False  # the reader joined them

    def as_stated(self, geometry: SpectGeometry) -> SpectGeometry:
        """The geometry without what was assumed, which is how checkpoints know it."""
        if not self.assumed or not isinstance(geometry, SpectGeometry):
            return geometry
        stated = {}
        for each in set(geometry.detectors):
            unset: dict[str, Any] = {
                k: 0.0 for k, v in self.assumed.items() if getattr(each, k) == v
            }
            stated[each] = replace(each, **unset)
        detectors = [stated[each] for each in geometry.detectors]
        return geometry.replace(detector=detectors)
