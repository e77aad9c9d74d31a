"""Statistics of a voxel's surroundings: its cluster's size or mass, and TFCE."""

from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from emitomo import _kernels
from emitomo._core.arrays import Doubles, Mask

CLUSTER_STATISTICS = ("size", "mass")


class Neighbourhood:
    """The mask within a box that has an empty rim, so that no kernel looks for an edge."""

    def __init__(self, mask: Mask, signs: tuple[int, ...]) -> None:
        box = tuple(slice(each.min(), each.max() + 1) for each in np.nonzero(mask))
        self.mask, self.signs = np.pad(mask[box], 1), signs
        self.places = np.flatnonzero(self.mask).astype(np.int32)


class Spatial(Protocol):
    def values(self, statistic: Doubles) -> Doubles:
        """For each voxel of the mask."""

    def maxima(self, statistics: Doubles) -> Doubles:
        """The largest of those values in each row."""


@dataclass(frozen=True)
class Clusters:
    """Voxels beyond the threshold, on one side, that share a face or an edge.

    A cluster's mass is the sum of its excess over the threshold.
    """

    within: Neighbourhood
    threshold: float
    by_mass: bool

    def numbers(self, statistic: Doubles) -> Any:
        from scipy import ndimage

        mask, touching = self.within.mask, ndimage.generate_binary_structure(3, 2)
        numbers, volume = np.zeros(len(statistic), np.int32), np.zeros(mask.shape, bool)
        for sign in self.within.signs:
            volume[mask] = above = sign * statistic > self.threshold
            numbers[above] = ndimage.label(volume, touching)[0][mask][above] + numbers.max()
        return numbers

    def values(self, statistic: Doubles) -> Doubles:
        numbers = self.numbers(statistic)
        excess = np.abs(statistic) - self.threshold if self.by_mass else None
        return np.bincount(numbers, excess)[numbers] * (numbers > 0)

    def maxima(self, statistics: Doubles) -> Doubles:
        box = self.within.places, self.within.mask.shape
        sides = [
            _kernels.largest_clusters(statistics, *box, sign, self.threshold, self.by_mass)
            for sign in self.within.signs
        ]
        return np.max(sides, axis=0)


@dataclass(frozen=True)
class Enhancement:
    """Threshold-free cluster enhancement (Smith and Nichols, 2009). Of an F, the root is taken."""

    within: Neighbourhood
    of_root: bool

    def values(self, statistic: Doubles) -> Doubles:
        return np.sum([self._side(statistic[None], sign, True) for sign in self.within.signs], 0)[0]

    def maxima(self, statistics: Doubles) -> Doubles:
        return np.max([self._side(statistics, sign, False) for sign in self.within.signs], axis=0)

    def _side(self, statistics: Doubles, sign: int, whole: bool) -> Doubles:
        heights = np.sqrt(statistics) if self.of_root else statistics
        return _kernels.enhanced(heights, self.within.places, self.within.mask.shape, sign, whole)
