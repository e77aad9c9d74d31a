"""How the lines of a ring scanner are gathered into sinograms."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any

import numpy as np

from emitomo._core.arrays import Doubles, Indices, positive_integer, positive_number
from emitomo._core.assignment import immutable
from emitomo._core.errors import GeometryError, require_kind

from .scanner import RingScanner, crystal_pitch_mm
from .time_of_flight import TimeOfFlight, timing_facts

Segments = tuple[tuple[int, int], ...]

_LAYOUTS_KEPT = 8  # whose tables stay in memory


@dataclass(frozen=True)
class Lines:
    """The lines of a sinogram, in the scanner's coordinates.

    A bin's path has the normal (cos angle, sin angle), and runs along (-sin angle, cos angle).
    """

    scanner: RingScanner
    angles: Doubles  # [view, bin], in radians
    offsets_mm: Doubles  # [bin]
    # Parallel LORs, one ring apart: the sum and the difference of the first one's rings, its
    # plane, the step to the next one's plane, and their number.
    groups: list[tuple[int, float, int, int, int]]
    time_of_flight: TimeOfFlight | None = None

    @property
    def planes(self) -> int:
        return 1 + max(plane + step * (count - 1) for _, _, plane, step, count in self.groups)

    @property
    def half_lengths_mm(self) -> Doubles:
        return np.sqrt(self.scanner.radius_mm**2 - self.offsets_mm**2)


@immutable
@dataclass(frozen=True, init=False)
class SinogramLayout:
    """The shape of PET sinograms, and the lines that each of their bins holds.

    Sinograms are indexed [view, plane, bin], or with time of flight [view, time, plane, bin]. In
    view 0 the middle line runs from crystal 0 to the one opposite, and the other lines turn with
    it.

    A segment gathers a range of ring differences. Its planes follow those of the segment before, in
    order of rising z. It has a plane for each pair of rings, or for each half ring if it has
    several differences.

    Args:
        scanner: A `RingScanner`.
        span: The number of ring differences in a segment. With 3, and a `max_ring_difference` of 1,
            there are just the direct and the cross planes of 2D PET.
        max_ring_difference: The largest ring difference to keep. By default it is the scanner's.
        mash: The number of adjacent views that are added together.
        bins: The number of bins in a view, by default the scanner's. Bin `bins // 2` goes through
            the axis.
        bin_mm: The width of a bin in mm, for arc-corrected sinograms.
        segments: The lowest and the highest ring difference of each segment, in place of `span`.
        time_of_flight: The time bins as a `TimeOfFlight`, if there are any.

    Example:
        >>> emitomo.SinogramLayout(emitomo.RingScanner.named("mMR"), span=11).shape
        (252, 837, 344)
    """

    scanner: RingScanner
    segments: Segments
    mash: int
    bins: int
    bin_mm: float | None
    time_of_flight: TimeOfFlight | None

    def __init__(
        self,
        scanner: RingScanner,
        *,
        span: int = 1,
        max_ring_difference: int | None = None,
        mash: int = 1,
        bins: int | None = None,
        bin_mm: float | None = None,
        segments: Sequence[Sequence[int]] | None = None,
        time_of_flight: TimeOfFlight | None = None,
    ) -> None:
        if time_of_flight is not None:
            require_kind(time_of_flight, TimeOfFlight, "time_of_flight")
        if not isinstance(scanner, RingScanner):
            raise GeometryError("sinograms need regular rings; reconstruct list mode by OSEM")
        if segments is None:
            most = (
                scanner.max_ring_difference if max_ring_difference is None else max_ring_difference
            )
            segments = _segments(positive_integer(span, "span"), min(most, scanner.rings))
        vars(self).update(
            scanner=scanner,
            segments=tuple((int(low), int(high)) for low, high in segments),
            mash=positive_integer(mash, "mash"),
            bins=scanner.bins if bins is None else positive_integer(bins, "bins"),
            bin_mm=None if bin_mm is None else round(positive_number(bin_mm, "bin_mm"), 6),
            time_of_flight=time_of_flight,
        )
        ends = np.ravel(self.segments)
        if not ends.size or (np.diff(ends) < np.arange(len(ends) - 1) % 2).any():
            raise GeometryError("the segments' ring differences must rise, and must not overlap")
        if np.abs(ends).max() >= scanner.rings:
            raise GeometryError(f"{scanner.rings} rings have no difference of {np.abs(ends).max()}")
        if (half := scanner.crystals_per_ring // 2) % self.mash:
            raise GeometryError(f"mash must divide the scanner's {half} views, and is {mash}")
        if (
            self.bins // 2 * self.bin_mm >= scanner.radius_mm
            if self.bin_mm
            else self.bins >= 2 * half
        ):
            raise GeometryError(f"{self.bins} bins are wider than the scanner's ring")

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of the sinograms, (views, planes, bins), with any time bins second."""
        views, planes, bins = line_shape(self)
        timing = self.time_of_flight
        return (views, timing.bins, planes, bins) if timing else (views, planes, bins)

    @property
    def segment_planes(self) -> list[int]:
        """The number of planes in each segment."""
        return [len(ring_sums(self, segment)) for segment in self.segments]


def _segments(span: int, most: int) -> Segments:
    """An even span has one more ring difference in the middle segment."""
    if most < 0:
        raise GeometryError(f"max_ring_difference must not be negative, and is {most}")
    middle = min(span // 2, most)
    upper = [(low, min(low + span - 1, most)) for low in range(middle + 1, most + 1, span)]
    return (*((-high, -low) for low, high in upper[::-1]), (-middle, middle), *upper)


def changed_layout(layout: SinogramLayout, **changes: Any) -> SinogramLayout:
    return SinogramLayout(
        **{name: getattr(layout, name) for name in layout.__dataclass_fields__} | changes
    )


def line_shape(layout: SinogramLayout) -> tuple[int, int, int]:
    """Views, planes, bins."""
    views = layout.scanner.crystals_per_ring // 2 // layout.mash
    return views, sum(layout.segment_planes), layout.bins


def untimed(layout: SinogramLayout) -> SinogramLayout:
    """The same lines. Whatever has a value for each line takes this."""
    return changed_layout(layout, time_of_flight=None) if layout.time_of_flight else layout


def ring_sums(layout: SinogramLayout, segment: tuple[int, int]) -> range:
    """Of the two rings of each of its planes."""
    low, high = segment
    least = max(low, -high, 0)
    return range(least, 2 * layout.scanner.rings - 1 - least, 2 if low == high else 1)


def bin_steps(layout: SinogramLayout) -> Indices:
    return np.arange(layout.bins) - layout.bins // 2


def bins_of_pairs(
    layout: SinogramLayout, crystal_a: Indices, crystal_b: Indices, times: Indices | None = None
) -> Indices:
    """The index in the flattened sinograms, or -1. Time bins need the pairs' own `times`."""
    around, (paths, backwards) = layout.scanner.crystals_per_ring, paths_of_pairs(layout)
    ring_a, ring_b = crystal_a // around, crystal_b // around
    pair = (crystal_a - ring_a * around) * around + (crystal_b - ring_b * around)
    either_way = np.array([planes_of_rings(layout), planes_of_rings(layout).T])
    rings, is_reversed, rows = layout.scanner.rings, backwards.take(pair), line_shape(layout)[1]
    plane = either_way.take((is_reversed * rings + ring_a) * rings + ring_b)
    path = paths.take(pair)
    known = (path >= 0) & (plane >= 0)
    if timing := layout.time_of_flight:
        assert times is not None
        known &= times >= 0
        plane += np.where(is_reversed, timing.bins - 1 - times, times).astype(np.intp) * rows
        rows *= timing.bins
    return np.where(known, path + (path // layout.bins * (rows - 1) + plane) * layout.bins, -1)


def arc_corrected_layout(layout: SinogramLayout, bin_mm: float | None = None) -> SinogramLayout:
    """Equal bins over the same width, at the mean angle of these."""
    if layout.bin_mm and bin_mm in (None, layout.bin_mm):
        return layout
    scanner, offsets = layout.scanner, lors_of(layout).offsets_mm
    bin_mm = positive_number(bin_mm or crystal_pitch_mm(scanner)[0] / 2, "bin_mm")
    if not layout.bin_mm:
        turned = scanner.view_offset_deg - 90 / scanner.crystals_per_ring
        scanner = replace(scanner, view_offset_deg=turned)
    bins = 2 * int(min(offsets[-1], 0.95 * scanner.radius_mm) / bin_mm) + 1
    return changed_layout(layout, scanner=scanner, bins=bins, bin_mm=bin_mm)


def layout_facts(layout: SinogramLayout) -> dict[str, Any]:
    return {
        **dict(zip(("views", "planes", "bins"), line_shape(layout), strict=True)),
        "segments": len(layout.segments),
        "span": max(high - low + 1 for low, high in layout.segments),
        "max_ring_difference": int(np.abs(layout.segments).max()),
        "mash": layout.mash,
        "arc_corrected_bin_mm": layout.bin_mm,
    } | ({"time_of_flight": timing_facts(layout.time_of_flight)} if layout.time_of_flight else {})


@lru_cache(maxsize=_LAYOUTS_KEPT)
def planes_of_rings(layout: SinogramLayout) -> Indices:
    """For the ring at a path's start and that at its end; or -1."""
    first, second = np.indices((layout.scanner.rings,) * 2)
    planes, start = np.full(first.shape, -1), 0
    for low, high in layout.segments:
        sums = ring_sums(layout, (low, high))
        own = (second - first >= low) & (second - first <= high)
        planes[own] = start + ((first + second)[own] - sums.start) // sums.step
        start += len(sums)
    return planes


@lru_cache(maxsize=_LAYOUTS_KEPT)
def ring_pairs(layout: SinogramLayout) -> tuple[Indices, Indices, Indices]:
    """The two rings and the plane of each pair that is recorded, in the order of the planes."""
    first, second = np.nonzero(planes_of_rings(layout) >= 0)
    order = np.argsort(planes := planes_of_rings(layout)[first, second], kind="stable")
    return first[order], second[order], planes[order]


@lru_cache(maxsize=_LAYOUTS_KEPT)
def path_ends(layout: SinogramLayout) -> tuple[Indices, Indices]:
    """The crystals within a ring at the start and the end of each path: [view, mashed, bin]."""
    around = layout.scanner.crystals_per_ring
    views, steps = np.arange(around // 2).reshape(-1, layout.mash, 1), bin_steps(layout)
    return (views + steps // 2) % around, (views - (steps + 1) // 2 + around // 2) % around


@lru_cache(maxsize=_LAYOUTS_KEPT)
def paths_of_pairs(layout: SinogramLayout) -> tuple[Indices, Indices]:
    """For two places in a ring: view * bins + bin, or -1; and 1 if they are in reverse."""
    starts, ends = path_ends(layout)
    paths = np.full((layout.scanner.crystals_per_ring,) * 2, -1)
    numbers = np.arange(len(starts) * layout.bins).reshape(-1, 1, layout.bins)
    paths[starts, ends] = paths[ends, starts] = numbers
    backwards = np.zeros_like(paths)
    backwards[ends, starts] = 1
    return paths, backwards


def line_ends(lines: Lines) -> tuple[Doubles, Doubles, Doubles]:
    """In mm: x and y as [end, view, bin], and z as [end, plane]."""
    scanner, sides = lines.scanner, np.array([[-1], [1]])
    rings = np.zeros((2, lines.planes))
    for ring_sum, difference, plane, step, count in lines.groups:
        middles = (ring_sum + 1 - scanner.rings) / 2 + np.arange(count)
        rings[:, plane + step * np.arange(count)] = middles + sides * difference / 2
    cos, sin, along = np.cos(lines.angles), np.sin(lines.angles), sides * lines.half_lengths_mm
    x, y = (
        lines.offsets_mm * cos - along[:, None] * sin,
        lines.offsets_mm * sin + along[:, None] * cos,
    )
    return x, y, rings * scanner.ring_pitch_mm


@lru_cache(maxsize=_LAYOUTS_KEPT)
def lors_of(layout: SinogramLayout) -> Lines:
    scanner, steps = layout.scanner, bin_steps(layout)
    turn = 2 * np.pi / scanner.crystals_per_ring
    views = layout.mash * np.arange(layout.shape[0])[:, None] + (layout.mash - 1) / 2
    # Every other bin of a view joins crystals that lie half a step further back.
    angles = np.deg2rad(scanner.view_offset_deg) + turn * (
        views - steps % 2 / 2 * (not layout.bin_mm)
    )
    offsets = (
        steps * layout.bin_mm if layout.bin_mm else scanner.radius_mm * np.sin(steps * turn / 2)
    )
    groups, start = [], 0
    for low, high in layout.segments:
        sums, step = ring_sums(layout, (low, high)), 1 if low == high else 2
        for first in range(min(step, len(sums))):
            own = [each for each in range(low, high + 1) if (each - sums[first]) % 2 == 0]
            count = len(sums[first::step])
            groups.append((sums[first], sum(own) / len(own), start + first, step, count))
        start += len(sums)
    return Lines(scanner, angles, offsets.astype(float), groups, layout.time_of_flight)
