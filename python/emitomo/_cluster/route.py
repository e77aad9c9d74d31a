"""The way of some views' patches between ranks."""

import numpy as np

from emitomo._core.arrays import Indices
from emitomo._core.blocks import patch_starts
from emitomo._kernels import PADDING

from .shared import as_ranges


class Route:
    """Where the patches of some views lie: by the rank that owns the block, and holds the view.

    `sizes` is [view, block], and rank r owns the blocks from `bounds[r]` up to `bounds[r + 1]`.
    """

    def __init__(self, sizes: Indices, views: Indices, bounds: Indices, rank: int) -> None:
        ranks = len(bounds) - 1
        holders = len(views) * np.arange(ranks + 1) // ranks
        self.ranges, held = as_ranges(holders), slice(*holders[rank : rank + 2])
        self.views, own = views[held], slice(*bounds[rank : rank + 2])

        self._sizes, self._bounds, self._held, self.is_shared = sizes, bounds, held, False
        self.own_starts, self.own_floats = patch_starts(sizes, own)
        self.own_counts = _sums_between(sizes[:, own].sum(axis=1), holders)
        # What arrives lies block after block within each view, and view after view for each rank.
        sizes, owners = sizes[held], np.arange(ranks).repeat(np.diff(bounds))
        order = np.argsort(np.tile(owners, len(sizes)), kind="stable")
        self.held_starts = np.empty(sizes.shape, np.intp)
        self.held_starts.flat[order] = sizes.flat[order].cumsum() - sizes.flat[order]
        self.held_counts = _sums_between(sizes.sum(axis=0), bounds)
        self.held_floats = int(self.held_counts.sum())

    def share(self, floats: int) -> None:
        """Put all patches in one buffer, if they fit. A rank's region is alike in every route."""
        region = floats // (len(self._bounds) - 1)
        parts = [patch_starts(self._sizes, slice(*ends)) for ends in as_ranges(self._bounds)]
        if max(size for _, size in parts) + PADDING <= region:
            placed = [np.where(own < 0, 0, own + n * region) for n, (own, _) in enumerate(parts)]
            self.own_starts, self.is_shared = np.sum(placed, axis=0), True
            self.held_starts = self.own_starts[self._held]


def _sums_between(values: Indices, bounds: Indices) -> Indices:
    return np.diff(np.append(0, values.cumsum())[bounds])
