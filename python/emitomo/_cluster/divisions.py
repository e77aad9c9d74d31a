"""The ways to divide a model's work among ranks. None of them knows an update rule."""

import time
from collections.abc import Callable
from functools import partial

import numpy as np

from emitomo import _kernels
from emitomo._core.arrays import Doubles, Floats, Indices, Mask
from emitomo._core.division import Division, Weigh
from emitomo._core.errors import InputError
from emitomo._core.kernel import Source
from emitomo._core.projector import Projector, engine_of

from .balance import Speeds, deal, divide, plane_costs
from .team import Team


class _Shared(Division):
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

    def _work(self, job: Callable[[], object], speeds: Speeds, work: Doubles) -> None:
        """Do this rank's part, wait for the others, and learn how fast each was."""
        began = time.perf_counter()
        if work[self.team.rank] > 0:
            job()
        speeds.observe(work, self.team.barrier(time.perf_counter() - began))


def _as_ranges(bounds: Indices) -> Indices:
    return np.column_stack([bounds[:-1], bounds[1:]])


class Slabs(_Shared):
    """A rank projects a run of detector columns, and back-projects into its slab of planes.

    Each pixel and each voxel is summed by one rank, in the serial order, so the image has the same
    bits however the work is divided. Every node gets the whole image for each projection.
    """

    name = "slabs"

    def __init__(self, projector: Projector, team: Team, *, balance: bool) -> None:
        self._forward_speeds = Speeds(team.size, adapt=balance)
        self._back_speeds = Speeds(team.size, adapt=balance)
        self._plane_costs = plane_costs(projector.support)
        self._bounds, self._costs = divide(self._plane_costs, self._back_speeds.shares)
        super().__init__(projector, team, _as_ranges(self._bounds))
        self._column_costs = self.engine.column_costs()
        self._image = team.node_array(projector.grid.shape)
        self._slots: Floats = np.empty(0, np.float32)

    def back_project(self, data: Callable[[Indices], Floats], views: Indices, out: Floats) -> None:
        job = partial(self.engine.back, data(views), views, out, self.planes.start)
        self._work(job, self._back_speeds, self._costs * len(views))

    def project(self, image: Floats, views: Indices) -> Floats:
        """Each rank fills a slot for each view that it has a part of, and the slots are merged."""
        self._image[self.planes] = image
        self.team.barrier()
        self.team.gather(self._image, self._bounds)
        view_shape = self.projector.data_shape[1:]
        if len(self._slots) < len(views) + self.team.size:
            self._slots = self.team.node_array((len(views) + self.team.size, *view_shape))
        speeds = self._forward_speeds if self._forward_speeds.measured else self._back_speeds
        columns, work = divide(self._column_costs[views].ravel(), speeds.shares)

        width = view_shape[-1]
        cuts = np.union1d(columns, width * np.arange(len(views)))
        places = cuts[:-1] // width
        spans = _as_ranges(cuts) - width * places[:, None]
        bounds = np.searchsorted(cuts, columns)
        own = slice(*bounds[self.team.rank : self.team.rank + 2])
        self._work(
            lambda: self.engine.forward(
                self._image, views[places[own]], self._slots[own], spans[own]
            ),
            self._forward_speeds,
            work,
        )
        self.team.gather(self._slots, bounds)
        projected = np.empty((len(views), *view_shape), np.float32)
        for slot, place, (first, end) in zip(self._slots, places, spans, strict=False):
            projected[place, ..., first:end] = slot[..., first:end]
        return projected

    def rebalanced(self, images: list[Floats]) -> list[Floats]:
        bounds, costs = divide(self._plane_costs, self._back_speeds.slab_shares())
        if np.array_equal(bounds, self._bounds):
            return images
        moved = [self._fetch(image, _as_ranges(bounds)) for image in images]
        self._bounds, self._costs = bounds, costs
        self._own(_as_ranges(bounds))
        return moved


class Views(_Shared):
    """A rank projects and back-projects whole views, and the ranks' partial images are summed.

    The ranks of a node divide its planes among them for the sum and for the update.
    """

    name = "views"
    _WITHIN_NODE = True

    def __init__(self, projector: Projector, team: Team, *, balance: bool) -> None:
        shape = projector.grid.shape
        own = [shape[0] * rank // team.node_size for rank in (team.node_rank, team.node_rank + 1)]
        super().__init__(projector, team, np.array(team.share(own)))
        self._speeds = Speeds(team.size, adapt=balance)
        self._image = team.node_array(shape)
        self._partials = team.node_array((team.node_size, *shape))

    def back_project(self, data: Callable[[Indices], Floats], views: Indices, out: Floats) -> None:
        self._add_up(data, views, out, passes=1)

    def round_trip(self, image: Floats, views: Indices, weigh: Weigh, out: Floats) -> None:
        def weighed(own: Indices) -> Floats:
            projected = np.empty((len(own), *self.projector.data_shape[1:]), np.float32)
            self.engine.forward(self._image, own, projected, None)
            weigh(projected, own)
            return projected

        self._image[self.planes] = image
        self._add_up(weighed, views, out, passes=2)

    def _add_up(
        self, data: Callable[[Indices], Floats], views: Indices, out: Floats, *, passes: int
    ) -> None:
        self.team.barrier()  # the others have written their planes, and read the last sum
        owners = deal(len(views), self._speeds.shares)
        own, partial = views[owners == self.team.rank], self._partials[self.team.node_rank]
        if not len(own):
            partial[:] = 0
        work = passes * np.bincount(owners, minlength=self.team.size).astype(float)
        self._work(lambda: self.engine.back(data(own), own, partial, 0), self._speeds, work)
        planes = [each.ravel() for each in self._partials[:, self.planes]]
        _kernels.sum_arrays(planes[0], planes, self.projector.threads)
        self.team.barrier()
        self.team.add_across_nodes(self._partials[0])
        out[:] = self._partials[0, self.planes]


DIVISIONS: dict[str, type[Slabs | Views]] = {"slabs": Slabs, "views": Views}


def choose_decomposition(asked: str, projector: Projector) -> str:
    """A projector that cannot work on a part of the image or of a view is divided by views."""
    if asked not in DIVISIONS:
        raise InputError(f"decomposition must be {' or '.join(DIVISIONS)}, not {asked!r}")
    return asked if engine_of(projector).by_parts else "views"


def divide_work(name: str, projector: Projector, team: Team, *, balance: bool) -> Division:
    if team.size == 1:
        return Division(projector)
    return DIVISIONS[name](projector, team, balance=balance)


def fill_in_slabs(team: Team, fill: Source, support: Mask) -> Floats:
    """An image, of which each rank fills a slab from some plane on."""
    image = team.node_array(support.shape)
    bounds, _ = divide(plane_costs(support), np.full(team.size, 1 / team.size))
    first, end = bounds[team.rank : team.rank + 2]
    if first < end:
        fill(image[first:end], first)
    team.barrier()
    team.gather(image, bounds)
    return team.keep(image)
