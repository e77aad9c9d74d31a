"""Whether the files of one scan lie at one place."""

from collections.abc import Sequence

import numpy as np

from emitomo._core.errors import GeometryError, warn
from emitomo._io.projections import Projections
from emitomo._io.tables.toml_table import Table

_SAME_PLACE_MM = 1.0
# With any of these, the geometry file says where each orbit is.
_PLACING_KEYS = {
    *("axial_offset_mm", "translation_mm", "rotation_deg", "tilt_deg", "poses", "poses_file")
}


def require_one_bed(parts: Sequence[Projections], orbits: Sequence[Table]) -> None:
    """Beds would otherwise be superimposed."""
    if any(orbit.keys() & _PLACING_KEYS for orbit in orbits):
        return
    first = parts[0]
    for part in parts[1:]:
        sideways, along, field = 0.0, 0.0, "position"
        if first.centre_mm and part.centre_mm:
            apart = np.subtract(part.centre_mm, first.centre_mm)
            sideways, along = float(np.hypot(*apart[:2])), abs(apart[2])
        if along < _SAME_PLACE_MM and first.bed_mm is not None and part.bed_mm is not None:
            along, field = abs(part.bed_mm - first.bed_mm), f"'{part.keys['bed_mm']}'"
        where = f"{first.path} and {part.path} hold"
        if part.path == first.path:
            where = f"{part.path} holds"
        if along >= _SAME_PLACE_MM:
            raise GeometryError(
                f"{where} beds {along:g} mm apart, by their {field}, and several beds are not "
                "supported; reconstruct each file alone, or give each [[orbit]] of a geometry "
                "file its axial_offset_mm"
            )
        if sideways >= _SAME_PLACE_MM:
            warn(f"{where} axes {sideways:.3g} mm apart, and the first is taken for both")
