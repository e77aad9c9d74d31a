"""From the identifiers of GATE's crystals to a scanner's numbers, by where their hits lie."""

from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from emitomo._core.arrays import Doubles, Indices
from emitomo._core.errors import GeometryError, InputError, warn
from emitomo._pet.scanner import (
    CrystalScanner,
    RingScanner,
    Scanner,
    as_rings,
    crystal_pitch_mm,
    live_crystals,
    places_around,
)

from .gate_trees import Branches, Tree

_PLACES = ("globalPosX", "globalPosY", "globalPosZ")
_BITS = {"crystalID": 18, "layerID": 4}
_BITS_OF_OTHERS = 13
_WIDEST_CRYSTAL_MM, _FEW_HITS = 30, 3
# The RMS distance from hits to their crystals, in crystals. Flat blocks on a ring stay below both.
_DOUBTFUL, _WRONG = 0.6, 1.5


def keys_of(part: Branches, levels: list[str]) -> Indices:
    """One number for each crystal. A level that the scanner lacks has -1."""
    keys = np.zeros(part[levels[0]].shape, np.int64)
    for level in levels:
        if part[level].max(initial=0) >> (bits := _BITS.get(level, _BITS_OF_OTHERS)) > 0:
            raise InputError(f"its {level} goes up to {part[level].max()}, which is too many")
        keys = keys << bits | np.maximum(part[level], 0).astype(np.int64)
    return keys


@dataclass(frozen=True)
class Hits:
    """For each crystal that was hit, in the order of their keys."""

    path: Path
    levels: list[str]
    keys: Indices
    counts: Doubles
    places: Doubles  # the mean, in mm

    @classmethod
    def of(cls, trees: list[Tree]) -> "Hits":
        levels, keys, sums = trees[0].levels(), np.zeros(0, np.int64), np.zeros((5, 0))
        for part in (part for tree in trees for part in tree.chunks([*levels, *_PLACES])):
            places = np.array([part[name].ravel() for name in _PLACES], float)
            values = np.hstack([sums, [np.ones(places.shape[1]), (places**2).sum(axis=0), *places]])
            keys, owners = np.unique(np.append(keys, keys_of(part, levels)), return_inverse=True)
            sums = np.array([np.bincount(owners, each) for each in values])
        if not keys.size or not np.isfinite(sums).all():
            raise InputError("has no coincidences, or their positions are not finite")
        means = sums[2:] / sums[0]
        variance = (sums[1].sum() - sums[0] @ (means**2).sum(axis=0)) / sums[0].sum()
        if variance > _WIDEST_CRYSTAL_MM**2:
            raise GeometryError(
                f"the hits of one crystal lie {np.sqrt(variance):.0f} mm from their mean, so the "
                "scanner moves, or the identifiers do not tell its crystals apart"
            )
        return cls(trees[0].path, levels, keys, sums[0], means.T)

    def identifiers(self) -> dict[str, Indices]:
        keys, found = self.keys, {}
        for level in reversed(self.levels):
            keys, found[level] = np.divmod(keys, 2 ** _BITS.get(level, _BITS_OF_OTHERS))
        return found

    def turns(self, around: int) -> Doubles:
        return places_around(self.places[:, 0], self.places[:, 1], around)


# The scanner in GATE's frame, the z of its middle, and the number of each crystal that was hit.
Placed = tuple[Scanner, float, Indices]


def from_hits(hits: Hits) -> Placed:
    if (rare := np.count_nonzero(hits.counts < _FEW_HITS)) > 0.001 * len(hits.counts):
        warn(
            f"{hits.path}: {rare} crystals have under {_FEW_HITS} hits, so others have none, and "
            "are missing from the scanner and its sensitivity (`scanner` describes them all)"
        )
    middle = float(hits.places[:, 2].min() + hits.places[:, 2].max()) / 2
    crystals = CrystalScanner(hits.places - (0, 0, middle), name="GATE")
    scanner, numbers = as_rings(crystals) or (crystals, np.arange(len(crystals)))
    return scanner, middle, numbers


def by_numbers(hits: Hits, scanner: RingScanner, numbers: Indices) -> Placed:
    """The rings are turned and moved onto the hits."""
    around = scanner.crystals_per_ring
    phases = np.exp(2j * np.pi * (hits.turns(around) - numbers % around) / around)
    scanner = replace(
        scanner, view_offset_deg=round(float(np.angle(hits.counts @ phases, deg=True)), 2)
    )
    rises = hits.places[:, 2] - scanner.positions_mm[numbers, 2]
    return _checked(
        hits, (scanner, round(float(np.average(rises, weights=hits.counts)), 1), numbers)
    )


def by_places(hits: Hits, scanner: Scanner, middle_mm: float) -> Placed:
    """Each goes to the nearest crystal. Rings may be turned, by less than a block."""
    from scipy.spatial import KDTree

    places = hits.places - (0, 0, middle_mm)
    if isinstance(scanner, RingScanner):
        around, period = scanner.crystals_per_ring, scanner.gap_every or 1
        turns = hits.turns(around) - scanner.view_offset_deg * around / 360
        shift = np.angle(hits.counts @ np.exp(2j * np.pi * turns)) / (2 * np.pi)
        in_block = np.rint(turns - shift).astype(np.intp) % period
        shift += (np.bincount(in_block, hits.counts, period).argmin() + period // 2) % period
        if abs(shift := shift - period // 2) > 0.1:
            offset = round(scanner.view_offset_deg + shift * 360 / around, 2)
            warn(f"{hits.path}: its hits show a view offset of {offset:g} degrees; taking that")
            scanner = replace(scanner, view_offset_deg=offset)
        places[:, :2] *= scanner.radius_mm / np.hypot(*places.T[:2])[:, None]
    numbers = KDTree(scanner.positions_mm).query(places)[1]
    crystals = hits.keys >> _BITS["layerID"] if "layerID" in hits.levels else hits.keys
    pairs = np.unique(np.column_stack([numbers, crystals]), axis=0)
    if (
        shared := 1 - np.count_nonzero(live_crystals(scanner)[np.unique(numbers)]) / len(pairs)
    ) > 0.02:
        warn(
            f"{hits.path}: {shared:.0%} of its crystals fall on a gap of the scanner, or on the "
            "same crystal as another; without `scanner`, the hits give their own places"
        )
    return _checked(hits, (scanner, middle_mm, numbers))


def _checked(hits: Hits, placed: Placed) -> Placed:
    scanner, middle, numbers = placed
    ours, theirs = (
        each[:, 0] + 1j * each[:, 1] for each in (scanner.positions_mm[numbers], hits.places)
    )
    misses = (
        np.angle(theirs / ours) * np.abs(ours),
        hits.places[:, 2] - middle - scanner.positions_mm[numbers, 2],
    )
    squares = ((np.transpose(misses) / crystal_pitch_mm(scanner)) ** 2).sum(axis=1)
    miss = np.sqrt(np.average(squares, weights=hits.counts))
    radii = [np.average(np.abs(each), weights=hits.counts) for each in (ours, theirs)]
    if miss > _DOUBTFUL:
        message = (
            f"its hits lie {miss:.1f} crystals from where the scanner's numbering puts them; check "
            "the sizes, or give the bare ROOT file, whose hits give their own places"
        )
        if miss > _WRONG:
            raise GeometryError(message)
        warn(f"{hits.path}: {message}")
    if abs(radii[1] / radii[0] - 1) > 0.03:
        warn(
            f"{hits.path}: its hits lie {radii[1]:.0f} mm from the axis, and the scanner's "
            f"crystals {radii[0]:.0f} mm"
        )
    return placed
