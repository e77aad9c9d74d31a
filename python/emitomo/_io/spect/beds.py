"""Where the beds of one scan lie along the patient."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import timedelta
from typing import Any

import numpy as np

from emitomo._core.arrays import Doubles
from emitomo._core.errors import warn
from emitomo._io.projections import Projections
from emitomo._io.tables.toml_table import Table
from emitomo._spect.geometry import SpectGeometry

SAME_PLACE_MM = 1.0
LONGEST_PAUSE = timedelta(hours=2)  # between the starts of two beds of one scan
# With any of these, the geometry file says where each orbit is.
_PLACING_KEYS = {
    *("axial_offset_mm", "translation_mm", "rotation_deg", "tilt_deg", "poses", "poses_file")
}
# Rows that see the same slices differ by less than this share, whatever their orbits.
_MOST_MISMATCH = 0.1
_OVERRIDE = "axial_offset_mm in each [[orbit]] of a geometry file overrides"


@dataclass(frozen=True)
class Beds:
    shifts_mm: Doubles  # [part, axis]: from the first part, along the scanner's axes
    rule: str

    def moved(self, geometry: SpectGeometry) -> SpectGeometry:
        pairs = zip(geometry.orbits, self.shifts_mm, strict=True)
        return geometry.replace(orbits=[orbit.moved(translation_mm=mm) for orbit, mm in pairs])

    def record(self) -> dict[str, Any]:
        offsets = np.unique(self.shifts_mm[:, 2].round(3) + 0.0).tolist()
        return {"beds": len(offsets), "bed_offsets_mm": offsets, "bed_rule": self.rule}


def find_beds(parts: Sequence[Projections], orbits: Sequence[Table] = ()) -> Beds | None:
    """None if all lie at one place, or if the tables of a geometry file place them."""
    if any(orbit.keys() & _PLACING_KEYS for orbit in orbits):
        return None
    by_position, by_table = _stated_shifts(parts)
    along = stated_places_mm(parts)
    if not along.any():
        sideways = np.hypot(*by_position[:, :2].T)
        if sideways.max() >= SAME_PLACE_MM:
            warn(
                f"{parts[0].path} and {parts[sideways.argmax()].path} hold axes "
                f"{sideways.max():.3g} mm apart, and the first is taken for both"
            )
        return None
    rule, profiles = "the files' positions", _profiles(parts, orbits)
    if by_table.any():
        key = parts[0].keys["bed_mm"]
        opposite = _snapped(by_position[:, 2] - by_table)
        usual, other = (_mismatch(profiles, each) for each in (along, opposite))
        rule = f"'{key}', in the sense that makes the overlapping rows agree"
        if other < min(_MOST_MISMATCH, usual / 3) and usual > _MOST_MISMATCH / 2:
            along = opposite
        elif not (usual < _MOST_MISMATCH and other > max(3 * usual, _MOST_MISMATCH / 2)):
            rule = f"'{key}', taken to grow as the table goes in"
            warn(
                f"{parts[0].path}: the beds are placed by {rule}; makers differ in that, so check "
                f"their order in the image ({_OVERRIDE})"
            )
    _warn_of_gaps(parts, profiles, along)
    _warn_of_pauses(parts)
    return Beds(np.column_stack([by_position[:, :2], along]), rule)


def stated_places_mm(parts: Sequence[Projections]) -> Doubles:
    """Along z from the first, if the table's position has the usual sense."""
    by_position, by_table = _stated_shifts(parts)
    return _snapped(by_position[:, 2] + by_table)


def _stated_shifts(parts: Sequence[Projections]) -> tuple[Doubles, Doubles]:
    """From the first part: by the files' positions, and beyond that by the table's."""
    by_position, by_table = np.zeros((len(parts), 3)), np.zeros(len(parts))
    first = parts[0]
    for number, part in enumerate(parts):
        if first.centre_mm and part.centre_mm:
            by_position[number] = np.subtract(part.centre_mm, first.centre_mm)
        # A file's position is that of its first rotation.
        origin = first
        if abs(by_position[number, 2]) >= SAME_PLACE_MM or first.bed_mm is None:
            origin = next(each for each in parts if each.path == part.path)
        if origin.bed_mm is not None and part.bed_mm is not None:
            by_table[number] = part.bed_mm - origin.bed_mm
    return by_position, by_table * (np.abs(by_table) >= SAME_PLACE_MM)


def _snapped(along: Doubles) -> Doubles:
    """Each takes the place of the first that is next to it."""
    return along[(np.abs(along[:, None] - along) < SAME_PLACE_MM).argmax(axis=1)]


@dataclass(frozen=True)
class _Profile:
    """The count rate of each row that has any."""

    z_mm: Doubles  # rising, from the middle of the detector
    rates: Doubles
    row_mm: float


def _profiles(parts: Sequence[Projections], orbits: Sequence[Table]) -> list[_Profile]:
    profiles = []
    for part, orbit in itertools.zip_longest(parts, orbits):
        rates = part.counts.sum(axis=2).mean(axis=0, dtype=float) / (part.view_seconds or 1)
        detector = {**part.detector_table(), **(orbit or {}).get("detector", {})}
        row_mm = float(np.ravel(detector.get("pixel_mm", 1))[-1])
        rates = rates[::-1] if detector.get("flip_rows") else rates
        z_mm = (np.arange(len(rates)) - (len(rates) - 1) / 2) * row_mm
        lit = np.flatnonzero(rates) if rates.any() else [0, len(rates) - 1]
        own = slice(lit[0], lit[-1] + 1)
        profiles.append(_Profile(z_mm[own], rates[own], row_mm))
    return profiles


def counted_ranges_mm(parts: Sequence[Projections], beds: Beds | None) -> Doubles:
    """[part, 2]: where the rows with counts begin and end, along z from the first's centre."""
    along = beds.shifts_mm[:, 2] if beds else np.zeros(len(parts))
    return _ranges(_profiles(parts, ()), along)


def _ranges(profiles: list[_Profile], along: Doubles) -> Doubles:
    ends = [each.z_mm[[0, -1]] + [-each.row_mm / 2, each.row_mm / 2] for each in profiles]
    return np.array(ends) + along[:, None]


def _mismatch(profiles: list[_Profile], along: Doubles) -> float:
    """Between the rows of different beds that would see the same slices. It is 1 if none do."""
    places, difference, total = np.unique(along), 0.0, 0.0
    for pair in itertools.pairwise(places):
        first, second = ([profiles[n] for n in np.flatnonzero(along == mm)] for mm in pair)
        z_mm = first[0].z_mm + pair[0]
        z_mm = z_mm[z_mm >= second[0].z_mm[0] + pair[1]]
        a, b = (
            np.mean([np.interp(z_mm - mm, head.z_mm, head.rates) for head in heads], axis=0)
            for heads, mm in zip((first, second), pair, strict=True)
        )
        difference, total = difference + np.abs(a - b).sum(), total + (a + b).sum()
    return difference / total if total > 0 else 1.0


def _warn_of_gaps(parts: Sequence[Projections], profiles: list[_Profile], along: Doubles) -> None:
    # A row is active if it has counts in any bed.
    low, high = _ranges(profiles, 0 * along).T
    gap = np.diff(np.unique(along)).max() - (high.max() - low.min())
    if gap > profiles[0].row_mm:
        warn(
            f"{parts[0].path}: no row with counts sees {gap:.3g} mm between two beds, so the image "
            "is not valid there; a bed may be missing"
        )


def _warn_of_pauses(parts: Sequence[Projections]) -> None:
    starts = sorted(part.started for part in parts if part.started)
    pause = max((b - a for a, b in itertools.pairwise(starts)), default=timedelta())
    if pause > LONGEST_PAUSE:
        warn(
            f"{parts[0].path}: beds that began {pause / timedelta(hours=1):.3g} hours apart are "
            "joined as one scan, with only physical decay between them"
        )
