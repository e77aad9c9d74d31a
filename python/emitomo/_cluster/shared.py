"""What all divisions among ranks have in common: images that are held in parts."""

import time
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from emitomo._core.arrays import Doubles, Floats, Indices
from emitomo._core.division import Division
from emitomo._core.likelihood import Likelihood
from emitomo._core.projector import Projector

from .balance import Speeds
from .team import Team


class Shared(Division):
    """`ranges[rank]` has its first plane and the one after its last."""

    _WITHIN_NODE = False  # each node has all the planes

    def __init__(self, projector: Projector, team: Team, ranges: Indices) -> None:
        super().__init__(projector)
        self.team, self._count = team, projector.grid.shape[0]
        self._own(ranges)

    def _own(self, ranges: Indices) -> None:
        self._ranges, self.planes = ranges, slice(*ranges[self.team.rank].tolist())

    def _fetch(self, image: Floats, wanted: Indices) -> Floats:
        return self.team.exchange(image, self._ranges, wanted, within_node=self._WITHIN_NODE)

    def around(self, image: Floats, reach: int) -> tuple[Floats, int]:
        owns = self._ranges[:, 1:] > self._ranges[:, :1]
        wanted = np.clip(self._ranges + owns * np.array([-reach, reach]), 0, self._count)
        return self._fetch(image, wanted), int(wanted[self.team.rank, 0])

    def whole(self, image: Floats) -> Floats:
        return self._fetch(image, np.tile([0, self._count], (self.team.size, 1)))

    def _all_on_leader(self) -> Indices:
        return np.array([(0, self._count), *[(0, 0)] * (self.team.size - 1)])

    def to_leader(self, image: Floats) -> Floats:
        return self._fetch(image, self._all_on_leader())

    def from_leader(self, image: Floats | None) -> Floats:
        held = self.empty()[:0] if image is None else image
        return self.team.exchange(held, self._all_on_leader(), self._ranges)

    def of_all_planes(self, values: Doubles) -> Doubles:
        merged = np.empty(self._count)
        for (first, end), own in zip(self._ranges, self.team.share(values.tolist()), strict=True):
            merged[first:end] = own
        return merged

    def pooled(self, likelihood: Likelihood) -> Likelihood:
        ends = len(likelihood.counts) * np.add(self.team.rank, [0, 1]) // self.team.size
        totals, least = self._facts_of_ranks(likelihood, slice(*ends))
        return replace(likelihood, known=(np.concatenate(totals), min(least)))

    def _facts_of_ranks(self, likelihood: Likelihood, views: slice) -> tuple[Any, ...]:
        """Each rank's totals of its views, and their least count."""
        own = likelihood.totals_of(views).tolist(), float(likelihood.counts[views].min(initial=0))
        return tuple(zip(*self.team.share(own), strict=True))

    def _work(self, job: Callable[[], object], speeds: Speeds, work: Doubles) -> None:
        """Do this rank's part, wait for the others, and learn how fast each was."""
        began = time.perf_counter()
        if work[self.team.rank] > 0:
            job()
        speeds.observe(work, self.team.barrier(time.perf_counter() - began))


def as_ranges(bounds: Indices) -> Indices:
    return np.column_stack([bounds[:-1], bounds[1:]])
