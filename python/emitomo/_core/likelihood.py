"""Counts, with all that their mean needs beside the projected image."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from emitomo import _kernels

from .arrays import Doubles, Floats, Indices, Mask

# A bin whose mean is below this fraction of the mean count is one that the model cannot reach.
_UNREACHED = 1e-12


@dataclass(frozen=True)
class EventList:
    """Views that hold only the lines that counted, with the sensitivity of all that could."""

    views: range
    sensitivity: Floats

    def holds(self, views: Indices) -> Mask:
        return (views >= self.views.start) & (views < self.views.stop)


@dataclass(frozen=True, eq=False)
class Likelihood:
    """Poisson counts whose mean is factor * efficiency * projected image + background."""

    counts: Floats  # [view, ...]
    factors: Floats  # [view]
    efficiencies: Floats  # [map, ...], whose second axis may be 1 for all of that of the counts
    heads: Indices  # [view]: the number of its map
    background: Floats | None
    background_total: float  # about how many of the counts the background explains
    lists: tuple[EventList, ...] = ()
    own_bins: Indices | None = None  # of a share: their places along the last axis of the whole
    # What ranks have worked out together: each view's total, and the least count.
    known: tuple[Doubles, float] | None = None

    @cached_property
    def view_totals(self) -> Doubles:
        return self.totals_of(slice(None)) if self.known is None else self.known[0]

    def totals_of(self, views: slice) -> Doubles:
        counts, live = self.counts[views], self.efficiencies > 0
        if live.all():
            return counts.reshape(len(counts), self.counts[0].size).sum(axis=1).astype(float)
        pairs = zip(counts, self.heads[views], strict=True)
        return np.array([np.sum(view * live[head]) for view, head in pairs], float)

    @cached_property
    def total(self) -> float:
        return float(self.view_totals.sum())

    @cached_property
    def signed(self) -> bool:
        return bool((self.counts.min() if self.known is None else self.known[1]) < 0)

    @property
    def floor(self) -> float:
        return _UNREACHED * abs(self.total) / self.counts.size

    def gains(self, views: Indices) -> Floats:
        gains = self.efficiencies[self.heads[views]]
        _rows(gains)[:] *= self.factors[views, None]
        return self.for_each_bin(gains)

    def for_each_bin(self, maps: Floats) -> Floats:
        shape = len(maps), *self.counts.shape[1:]
        return maps if maps.shape == shape else np.broadcast_to(maps, shape).copy()

    def binned(self, views: Indices) -> Mask:
        """Whether each view has its lines without counts too."""
        return ~np.any([np.zeros(len(views), bool), *(e.holds(views) for e in self.lists)], axis=0)

    def binned_gains(self, views: Indices) -> Floats:
        """Back-projected, they are the sensitivity, but for that of any list."""
        gains = self.gains(views)
        gains[~self.binned(views)] = 0
        return gains

    def list_shares(self, views: Indices) -> list[tuple[Floats, np.float32]]:
        """Each list's sensitivity, and the share of its events that these views hold."""
        shares = []
        for each in self.lists:
            own, total = views[each.holds(views)], self.view_totals[each.views].sum()
            share = self.view_totals[own].sum() / total if total else len(own) / len(each.views)
            shares.append((each.sensitivity, np.float32(share)))
        return shares

    def mean(self, projected: Floats, views: Indices) -> Floats:
        mean = self.gains(views) * projected
        return mean if self.background is None else mean + self.background[views]

    def to_ratio(self, projected: Floats, views: Indices, threads: int, *, less_one: bool) -> None:
        """Turn a projected image into gain * counts / mean, or into gain * (counts / mean - 1)."""
        _kernels.em_ratio(
            _rows(projected),
            views,
            (self.binned(views) & less_one).astype(np.float32),
            _rows(self.counts),
            self.factors,
            None if self.background is None else _rows(self.background),
            _rows(self.efficiencies),
            self.heads,
            self.floor,
            threads,
        )

    def log_value(self, projected: Floats, views: Indices) -> float:
        """The sum of counts * log(mean) - mean, over the live bins that the model reaches.

        A list's sum of means is left out, since only its sensitivity gives that.
        """
        gains = self.gains(views).astype(float)
        mean = gains * projected + (0 if self.background is None else self.background[views])
        used = (mean > self.floor) & (gains > 0)
        logs = (self.counts[views][used] * np.log(mean[used])).sum()
        return float(logs - (mean * used)[self.binned(views)].sum())


def _rows(array: Floats) -> Floats:
    return array.reshape(len(array), -1)


def stacked_views(parts: Sequence[Floats], view_shape: tuple[int, ...]) -> Floats:
    """One after another. Views of another shape are flattened, and end in zeros."""
    size = math.prod(view_shape)
    rows = [np.pad(_rows(part), ((0, 0), (0, size - part[0].size))) for part in parts]
    return np.concatenate(rows).reshape(-1, *view_shape)


def stacked_likelihood(parts: Sequence[Likelihood], counts: Floats) -> Likelihood:
    shape = counts.shape[1:]
    first_views = np.cumsum([0, *(len(each.counts) for each in parts)])
    first_maps = np.cumsum([0, *(len(each.efficiencies) for each in parts)])
    background = None
    if any(each.background is not None for each in parts):
        own = [np.zeros_like(e.counts) if e.background is None else e.background for e in parts]
        background = stacked_views(own, shape)
    maps = [each.efficiencies for each in parts]
    if len({(each.counts.shape[1:], each.efficiencies.shape[1:]) for each in parts}) == 1:
        efficiencies = np.concatenate(maps)
    else:
        efficiencies = stacked_views(list(map(Likelihood.for_each_bin, parts, maps)), shape)
    lists = (
        EventList(range(first + each.views.start, first + each.views.stop), each.sensitivity)
        for part, first in zip(parts, first_views, strict=False)
        for each in part.lists
    )
    return Likelihood(
        counts,
        np.concatenate([each.factors for each in parts]),
        efficiencies,
        np.concatenate([each.heads + n for each, n in zip(parts, first_maps, strict=False)]),
        background,
        sum(each.background_total for each in parts),
        tuple(lists),
    )
