"""Dividing work in proportion to measured speed."""

import numpy as np

from emitomo._core.arrays import Doubles, Indices, Mask

# How much of the earlier measurements each new one leaves standing.
_MEMORY = 0.5
# Moving a slab moves its sensitivities, which is worth it only for a gain of more than this.
_WORTH_MOVING = 1.1
# Whole views are too coarse to follow a smaller difference in speed.
_ALIKE = 1.3


class Speeds:
    """Every rank holds the same estimates, and so works out the same division."""

    def __init__(self, ranks: int, *, adapt: bool) -> None:
        self.adapt = adapt
        self._work, self._seconds = np.zeros(ranks), np.zeros(ranks)
        self._slab_shares = self.shares

    def observe(self, work: Doubles, seconds: Doubles) -> None:
        busy = (work > 0) & (seconds > 0) & self.adapt
        self._work[busy] = _MEMORY * self._work[busy] + work[busy]
        self._seconds[busy] = _MEMORY * self._seconds[busy] + seconds[busy]

    @property
    def measured(self) -> bool:
        return bool(self._seconds.any())

    @property
    def shares(self) -> Doubles:
        """They add up to 1. A rank that has had no work yet counts as average."""
        known = self._seconds > 0
        speeds = np.ones(len(known))
        if known.any():
            speeds[known] = self._work[known] / self._seconds[known]
            speeds[~known] = speeds[known].mean()
        return speeds / speeds.sum()

    def slab_shares(self) -> Doubles:
        """Shares that change only when the slowest rank is clearly holding up the rest."""
        if (self._slab_shares / self.shares).max() > _WORTH_MOVING:
            self._slab_shares = self.shares
        return self._slab_shares


def plane_costs(support: Mask) -> Doubles:
    """The relative work of back-projecting into each plane. Even an empty one must be zeroed."""
    voxels = np.array([np.count_nonzero(plane) for plane in support], float)
    return voxels + 0.02 * voxels.max()


def divide(costs: Doubles, shares: Doubles) -> tuple[Indices, Doubles]:
    """Bounds that give each rank a run of items with about its share of the cost, and that cost."""
    ends = np.cumsum(costs)
    inner = np.searchsorted(ends - costs / 2, ends[-1] * np.cumsum(shares)[:-1])
    bounds = np.array([0, *inner, len(costs)])
    return bounds, np.diff(np.append(0, ends)[bounds])


def deal(count: int, shares: Doubles) -> Indices:
    """The rank of each of `count` views: in turn if the ranks are alike, else to who ends first."""
    if shares.max() < _ALIKE * shares.min():
        return np.arange(count) % len(shares)
    finishing_times = np.arange(1, count + 1)[:, None] / shares
    return np.argsort(finishing_times, axis=None, kind="stable")[:count] % len(shares)
