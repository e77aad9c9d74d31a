"""The crystals of an event that is given as a bin of Siemens's sinograms."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from emitomo._core.arrays import Indices, Mask
from emitomo._pet.layout import SinogramLayout, line_shape, path_ends, ring_pairs
from emitomo._pet.scanner import live_crystals


class _Choices:
    """Pairs of rings, or of places in a ring, in rising groups. Gaps are taken only if need be."""

    def __init__(self, first: Indices, second: Indices, groups: Indices, live: Mask) -> None:
        counts = live[first] & live[second]
        order = np.lexsort((~counts, groups))
        self.ends = first[order].astype("i4"), second[order].astype("i4")
        self.starts = np.searchsorted(groups, np.arange(groups[-1] + 1))
        self.sizes = np.maximum(np.bincount(groups, counts), 1).astype("u4")
        self.is_fixed = len(groups) == len(self.sizes)

    def pick(self, groups: NDArray[Any], random: np.random.Generator) -> list[NDArray[Any]]:
        if not self.is_fixed:
            luck = random.integers(2**32, size=len(groups), dtype="u4")
            groups = self.starts.take(groups) + luck % self.sizes.take(groups)
        return [end.take(groups) for end in self.ends]


class Addresses:
    """A bin with span or mashing holds several pairs of crystals, and an event takes one by lot.

    `order` is that of the segments in the file.
    """

    def __init__(self, layout: SinogramLayout, order: list[int]) -> None:
        scanner, (views, self.planes, bins) = layout.scanner, line_shape(layout)
        self.paths, self.around = views * bins, scanner.crystals_per_ring
        live = live_crystals(scanner).reshape(scanner.rings, -1) > 0
        segments = np.split(np.arange(self.planes), np.cumsum(layout.segment_planes)[:-1])
        self.stored = np.concatenate([segments[each] for each in order])
        self.rings = _Choices(*ring_pairs(layout), live.max(axis=1))
        starts, ends = (each.swapaxes(1, 2).ravel() for each in path_ends(layout))
        self.places = _Choices(starts, ends, np.arange(len(ends)) // layout.mash, live.max(axis=0))

    def crystals(
        self, addresses: NDArray[Any], random: np.random.Generator
    ) -> tuple[NDArray[Any], NDArray[Any], NDArray[Any]]:
        """The start and the end of each event's line, and its time bin as the file numbers them."""
        rows, paths = np.divmod(addresses, np.uint32(self.paths))
        times, planes = np.divmod(rows, np.uint32(self.planes))
        rings = self.rings.pick(self.stored.take(planes), random)
        places = self.places.pick(paths, random)
        return rings[0] * self.around + places[0], rings[1] * self.around + places[1], times
