"""PET scanners: rings of crystals, or crystals anywhere."""

import re
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from emitomo._core.arrays import (
    Doubles,
    Floats,
    Indices,
    finite_number,
    positive_integer,
    positive_number,
    read_only,
    real_array,
)
from emitomo._core.assignment import Assignable, immutable
from emitomo._core.errors import GeometryError, InputError, require_kind

from .time_of_flight import TimeOfFlight, timing_facts

MOST_CRYSTALS = 2_000_000
_MOST_RINGS, _MOST_PER_RING = 1000, 4000
_ALIKE_PITCHES = 0.02  # crystals this close to their places on a ring are taken to be there


@immutable
@dataclass(frozen=True, kw_only=True)
class RingScanner:
    """A PET scanner with rings of equally spaced crystals about the z axis.

    It is centred on the origin. Crystal n of ring r has this number and position::

        number = r * crystals_per_ring + n
        a = view_offset_deg + 360 * n / crystals_per_ring
        (x, y) = radius_mm * (sin a, -cos a)

    Args:
        rings: The number of rings along z.
        crystals_per_ring: The number of crystals in a ring, including any gaps. It must be even.
        radius_mm: The distance from the axis to the mean depth of interaction, in mm.
        ring_pitch_mm: The distance from one ring to the next, in mm.
        view_offset_deg: A turn of the crystals, and so of the views, in degrees.
        bins: The number of lines about the middle of each view that are recorded. By default all
            are.
        max_ring_difference: The largest ring difference that is recorded. By default all are.
        gap_every: If it is not 0, crystal 0 and every so many after it stand for the gaps between
            blocks.
        name: The scanner's name, for reports.
        gap_every_ring: If it is not 0, the last of every so many rings stands for a gap between
            blocks.
        time_of_flight: The scanner's own time bins and resolution, for files that do not give them.

    Example:
        >>> scanner = emitomo.RingScanner(
        ...     rings=16, crystals_per_ring=384, radius_mm=380, ring_pitch_mm=6.75
        ... )
        >>> scanner.positions_mm.shape
        (6144, 3)
    """

    rings: int
    crystals_per_ring: int
    radius_mm: float
    ring_pitch_mm: float
    view_offset_deg: float = 0.0
    bins: int = 0
    max_ring_difference: int = -1
    gap_every: int = 0
    name: str = field(default="", compare=False)
    gap_every_ring: int = 0
    time_of_flight: TimeOfFlight | None = field(default=None, compare=False)

    def __post_init__(self) -> None:
        rings = positive_integer(self.rings, "rings")
        around = positive_integer(self.crystals_per_ring, "crystals_per_ring")
        if around % 2 or not 4 <= around <= _MOST_PER_RING or rings > _MOST_RINGS:
            raise GeometryError(
                f"a scanner has up to {_MOST_RINGS} rings, each with an even number of crystals "
                f"from 4 to {_MOST_PER_RING}; not {rings} of {around}"
            )
        most = rings - 1 if self.max_ring_difference < 0 else self.max_ring_difference
        checked = {
            "rings": rings,
            "crystals_per_ring": around,
            "radius_mm": round(positive_number(self.radius_mm, "radius_mm"), 6),
            "ring_pitch_mm": round(positive_number(self.ring_pitch_mm, "ring_pitch_mm"), 6),
            "view_offset_deg": round(finite_number(self.view_offset_deg, "view_offset_deg"), 6),
            "bins": positive_integer(self.bins or around - 1, "bins"),
            "max_ring_difference": positive_integer(most + 1, "max_ring_difference + 1") - 1,
            "gap_every": positive_integer(self.gap_every, "gap_every") if self.gap_every else 0,
        }
        if self.gap_every_ring:
            checked["gap_every_ring"] = positive_integer(self.gap_every_ring, "gap_every_ring")
        if self.gap_every_ring == 1:
            raise GeometryError("gap_every_ring = 1 leaves no crystals")
        if self.time_of_flight is not None:
            require_kind(self.time_of_flight, TimeOfFlight, "time_of_flight")
        for name, value in checked.items():
            object.__setattr__(self, name, value)
        if self.bins >= around or self.max_ring_difference >= rings or self.gap_every == 1:
            raise GeometryError(
                f"{rings} rings of {around} crystals cannot have {self.bins} bins, a ring "
                f"difference of {self.max_ring_difference} and gap_every = {self.gap_every}"
            )

    @classmethod
    def named(cls, name: str) -> "RingScanner":
        """Look up a preset, which is 'ECAT 953B', or Siemens's 'mMR', 'mCT' or 'Vision 600'."""
        if (scanner := preset(name)) is None:
            raise InputError(f"the scanner {name!r} is not known; the presets are {PRESETS}")
        return scanner

    def __len__(self) -> int:
        return self.rings * self.crystals_per_ring

    @cached_property
    def positions_mm(self) -> Doubles:
        """The position (x, y, z) of each crystal, in mm."""
        ring, place = np.divmod(np.arange(len(self)), self.crystals_per_ring)
        angle = np.deg2rad(self.view_offset_deg + 360 * place / self.crystals_per_ring)
        x, y = self.radius_mm * np.sin(angle), -self.radius_mm * np.cos(angle)
        return read_only(
            np.column_stack([x, y, (ring - (self.rings - 1) / 2) * self.ring_pitch_mm])
        )

    @property
    def _pitch_mm(self) -> tuple[float, float]:
        return 2 * np.pi * self.radius_mm / self.crystals_per_ring, self.ring_pitch_mm


class CrystalScanner(Assignable):
    """A PET scanner with crystals at any places around the z axis.

    The crystals are taken to be alike, to face the axis, and all to be in coincidence. Such a
    scanner takes only list mode.

    Args:
        positions_mm: A row (x, y, z) for each crystal, in mm.
        labels: A row (ring, detector, layer) for each crystal, counted from 0, for files that name
            the crystals in that way.
        name: The scanner's name, for reports.

    Example:
        >>> angles = np.radians(np.arange(0, 360, 10))
        >>> positions = [(90 * np.cos(a), 60 * np.sin(a), z) for z in (-4, 4) for a in angles]
        >>> len(emitomo.CrystalScanner(positions, name="oval"))
        72
    """

    def __init__(
        self, positions_mm: ArrayLike, *, labels: ArrayLike | None = None, name: str = ""
    ) -> None:
        positions = real_array(positions_mm, "positions_mm").astype(np.float64)
        if positions.shape[1:] != (3,) or not np.isfinite(positions).all():
            raise GeometryError("positions_mm must have three finite numbers for each crystal")
        if not 2 <= len(positions) <= MOST_CRYSTALS or not np.hypot(*positions.T[:2]).all():
            raise GeometryError(f"a scanner has from 2 to {MOST_CRYSTALS:,} crystals, off its axis")
        self.positions_mm, self.name = read_only(positions), name
        self.labels = (
            None if labels is None else read_only(real_array(labels, "labels").astype(int))
        )
        if self.labels is not None:
            if self.labels.shape != positions.shape or not (self.labels >> 20 == 0).all():
                raise GeometryError(
                    "labels must be a ring, a detector and a layer, from 0, for each"
                )
            if len(np.unique(keys := _key(*self.labels.T))) < len(keys):
                raise GeometryError("two crystals have the same ring, detector and layer")

    def __len__(self) -> int:
        return len(self.positions_mm)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, CrystalScanner) and same_crystals(self, other)

    def __hash__(self) -> int:
        return len(self)

    def __repr__(self) -> str:
        return f"<CrystalScanner of {len(self)} crystals>"

    @cached_property
    def _pitch_mm(self) -> tuple[float, float]:
        from scipy.spatial import KDTree

        sample = self.positions_mm[:: len(self) // 500 + 1]
        pitch = float(np.median(KDTree(self.positions_mm).query(sample, 2)[0][:, 1]))
        if not pitch:
            raise GeometryError("most crystals have the same position as another")
        return pitch, pitch


Scanner = RingScanner | CrystalScanner

_ECAT_953 = RingScanner(
    name="ECAT 953B",
    rings=16,
    crystals_per_ring=384,
    radius_mm=389.5,
    ring_pitch_mm=6.75,
    view_offset_deg=-15,
    bins=160,
)
_MMR = RingScanner(
    name="Siemens mMR",
    rings=64,
    crystals_per_ring=504,
    radius_mm=335,
    ring_pitch_mm=4.0625,
    bins=344,
    max_ring_difference=60,
    gap_every=9,
)
# The sizes of all are STIR's, and the numbers are Siemens's names for its systems.
_MCT = RingScanner(
    name="Siemens mCT",
    rings=55,
    crystals_per_ring=672,
    radius_mm=428,
    ring_pitch_mm=4.054,
    bins=400,
    max_ring_difference=49,
    gap_every=14,
    gap_every_ring=14,
    time_of_flight=TimeOfFlight(fwhm_ps=555, bin_ps=312, bins=13),
)
_VISION = RingScanner(
    name="Siemens Vision 600",
    rings=80,
    crystals_per_ring=798,
    radius_mm=417,
    ring_pitch_mm=3.29114,
    view_offset_deg=1.85638,
    bins=520,
    gap_every=21,
    time_of_flight=TimeOfFlight(fwhm_ps=214, bin_ps=143.231, bins=33),
)
_PRESETS = {
    **dict.fromkeys(("ecat953", "ecat953b"), _ECAT_953),
    **dict.fromkeys(("mmr", "2008"), _MMR),
    **dict.fromkeys(("mct", "2011", "1104", "1094"), _MCT),
    **dict.fromkeys(("vision", "vision600", "1208"), _VISION),
}
PRESETS = "ecat953b, mmr, mct and vision600"


def published_energies(scanner: Scanner) -> tuple[tuple[float, float] | None, float | None]:
    """The mMR's window, as its headers have it, and its resolution, as STIR has."""
    return ((430.0, 610.0), 0.145) if preset(scanner.name) is _MMR else (None, None)


def preset(name: str) -> RingScanner | None:
    return _PRESETS.get(re.sub(r"siemens|biograph|[\W_]", "", name.lower()))


def _key(ring: Indices, detector: Indices, layer: Indices | int) -> Indices:
    return np.int64(layer) << 40 | np.int64(ring) << 20 | detector


def same_crystals(a: Scanner, b: Scanner) -> bool:
    if len(a) != len(b):
        return False
    return bool(
        np.abs(a.positions_mm - b.positions_mm).max() < _ALIKE_PITCHES * min(crystal_pitch_mm(a))
    )


def as_rings(scanner: CrystalScanner) -> tuple[RingScanner, Indices] | None:
    """The same scanner as rings, if it is that regular, and each crystal's number there."""
    x, y, z = scanner.positions_mm.T
    steps = np.diff(np.sort(z))
    rings = 1 + np.count_nonzero(steps > max(steps.max() / 2, 1e-3))
    around, radius = len(scanner) // rings, float(np.hypot(x, y).mean())
    angles = np.rad2deg(np.arctan2(x, -y))
    try:
        ring_scanner = RingScanner(
            name=scanner.name,
            rings=int(rings),
            crystals_per_ring=int(around),
            radius_mm=round(radius, 3),
            ring_pitch_mm=round(
                np.ptp(z) / (rings - 1) if rings > 1 else 2 * np.pi * radius / around, 4
            ),
            view_offset_deg=round(float(angles[0]), 3),
        )
    except InputError:
        return None
    places = np.rint((angles - angles[0]) * around / 360).astype(np.intp) % around
    numbers = np.rint((z - z.min()) / ring_scanner.ring_pitch_mm).astype(np.intp) * around + places
    if not np.array_equal(np.sort(numbers), np.arange(len(ring_scanner))):
        return None
    misses = np.abs(ring_scanner.positions_mm[numbers] - scanner.positions_mm).max()
    return (
        (ring_scanner, numbers)
        if misses < _ALIKE_PITCHES * min(crystal_pitch_mm(ring_scanner))
        else None
    )


def places_around(x: Doubles, y: Doubles, around: int) -> Doubles:
    """In crystals, as a ring of so many without an offset counts them."""
    return np.arctan2(x, -y) * around / (2 * np.pi)


def crystal_pitch_mm(scanner: Scanner) -> tuple[float, float]:
    """Around and along the axis."""
    return scanner._pitch_mm  # noqa: SLF001


def field_radius_mm(scanner: Scanner) -> float:
    if isinstance(scanner, RingScanner):
        reach = np.sin(np.pi * scanner.bins / 2 / scanner.crystals_per_ring)
        return float(scanner.radius_mm * min(reach, 0.9))
    return 0.8 * float(np.hypot(*scanner.positions_mm.T[:2]).min())


def live_crystals(scanner: Scanner) -> Floats:
    """1 for each crystal, and 0 for a gap."""
    if isinstance(scanner, RingScanner):
        live = np.ones((scanner.rings, scanner.crystals_per_ring), np.float32)
        if scanner.gap_every:
            live[:, :: scanner.gap_every] = 0
        if every := scanner.gap_every_ring:
            live[every - 1 :: every] = 0
        return live.ravel()
    return np.ones(len(scanner), np.float32)


def numbers_of_labels(
    scanner: Scanner, ring: Indices, detector: Indices, layer: Indices | int
) -> Indices:
    """Or -1, where there is no such crystal."""
    if isinstance(scanner, RingScanner):
        known = (ring >= 0) & (ring < scanner.rings) & (layer == 0)
        known &= (detector >= 0) & (detector < scanner.crystals_per_ring)
        return np.where(known, ring * scanner.crystals_per_ring + detector, -1)
    if scanner.labels is None:
        raise InputError("the events name rings and detectors, and the table of crystals does not")
    keys, wanted = _key(*scanner.labels.T), _key(ring, detector, layer)
    order = np.argsort(keys)
    found = order[np.searchsorted(keys, wanted, sorter=order).clip(max=len(keys) - 1)]
    return np.where((keys[found] == wanted) & ((ring | detector | layer) >> 20 == 0), found, -1)


def scanner_facts(scanner: Scanner) -> dict[str, Any]:
    if isinstance(scanner, RingScanner):
        facts = {name: getattr(scanner, name) for name in scanner.__dataclass_fields__}
        facts["time_of_flight"] = timing_facts(scanner.time_of_flight)
        # Where they are not needed, older releases can read what is stored.
        newer = "gap_every_ring", "time_of_flight"
        return {name: value for name, value in facts.items() if value or name not in newer}
    return {"name": scanner.name, "crystals": len(scanner)}
