"""The division in which ranks own the image, and only projections cross the network."""

import time
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from functools import partial

import numpy as np

from emitomo._core.arrays import Floats, Indices
from emitomo._core.division import Weigh
from emitomo._core.projector import Projector, engine_of

from .balance import Speeds, divide
from .route import Route
from .shared import Shared, as_ranges
from .team import Team

# Moving a block moves its sensitivities and makes its tables anew, so the gain must be clear.
_WORTH_MOVING = 1.15
_SHARED_FLOATS = 2**23  # for patches, which then need no copying among the ranks of a lone node


class OwnedBlocks(Shared):
    """A rank projects its blocks onto patches of every view, and sends them to each view's rank.

    That rank adds them up in the serial order, weighs the view, and sends the patches back.
    """

    name = "blocks"

    def __init__(self, projector: Projector, team: Team, *, balance: bool) -> None:
        kernel = engine_of(projector).patches
        assert kernel is not None
        self._kernel, self._blocks = kernel, kernel.blocks
        self._speeds = Speeds(team.size, adapt=balance)
        self._bounds, self._costs = divide(self._blocks.costs, self._speeds.shares)
        super().__init__(projector, team, as_ranges(self._blocks.bounds[self._bounds]))
        self._views_done, self._seconds = 0, 0.0  # since the ranks last compared their speeds
        self._routes: dict[bytes, Route] = {}
        self._shared = team.node_array((_SHARED_FLOATS,)) if team.node_size == team.size else None
        self._prepare()

    def back_project(self, data: Callable[[Indices], Floats], views: Indices, out: Floats) -> None:
        route = self._route(views)
        with self._buffer(route, route.held_floats) as held:
            if route.is_shared:
                self._compare_speeds()  # all have read their last patches
            if len(route.views):
                self._kernel.split(data(route.views), route.views, route.held_starts, held)
            self._from_holders(route, held, views, out)

    def project(self, image: Floats, views: Indices) -> Floats:
        route = self._route(views)
        with self._buffer(route, route.held_floats) as held:
            projected = self._to_holders(route, image, views, held)
        everything = np.tile([0, len(views)], (self.team.size, 1))
        return self.team.exchange(projected, route.ranges, everything)

    def round_trip(self, image: Floats, views: Indices, weigh: Weigh, out: Floats) -> None:
        route = self._route(views)
        with self._buffer(route, route.held_floats) as held:
            projected = self._to_holders(route, image, views, held)
            if len(route.views):
                weigh(projected, route.views)
                self._kernel.split(projected, route.views, route.held_starts, held)
            self._from_holders(route, held, views, out)

    def rebalanced(self, images: list[Floats]) -> list[Floats]:
        if not self._speeds.measured:
            return images
        shares = self._speeds.shares
        bounds, costs = divide(self._blocks.costs, shares)
        if (self._costs / shares).max() <= _WORTH_MOVING * (costs / shares).max():
            return images
        ranges = as_ranges(self._blocks.bounds[bounds])
        moved = [self._fetch(image, ranges) for image in images]
        self._compare_speeds()
        self._bounds, self._costs = bounds, costs
        self._own(ranges)
        self._routes.clear()
        self._prepare()
        return moved

    def _prepare(self) -> None:
        """Outside the timed work, or a rank would seem slow after each move."""
        if self.planes.start < self.planes.stop:
            self._kernel.prepare(self.planes.start, self.planes.stop)

    def _route(self, views: Indices) -> Route:
        if (key := views.tobytes()) not in self._routes:
            route = Route(self._kernel.patch_sizes(views), views, self._bounds, self.team.rank)
            if self._shared is not None:
                route.share(len(self._shared))
            self._routes[key] = route
        return self._routes[key]

    def _buffer(self, route: Route, floats: int) -> AbstractContextManager[Floats]:
        if self._shared is not None and route.is_shared:
            return nullcontext(self._shared)
        return self._blocks.buffers.borrowed(floats)

    def _to_holders(self, route: Route, image: Floats, views: Indices, held: Floats) -> Floats:
        """Gives the projections of the views that this rank holds."""
        with self._buffer(route, route.own_floats) as own:
            job = self._kernel.to_patches
            self._timed(partial(job, image, self.planes.start, views, route.own_starts, own), views)
            self._compare_speeds()
            if not route.is_shared:
                self.team.trade(own, route.own_counts, held, route.held_counts)
        projected = np.empty((len(route.views), *self.projector.data_shape[1:]), np.float32)
        if len(route.views):
            self._kernel.join(held, route.views, route.held_starts, projected)
        return projected

    def _from_holders(self, route: Route, held: Floats, views: Indices, out: Floats) -> None:
        with self._buffer(route, route.own_floats) as own:
            self._compare_speeds()
            if not route.is_shared:
                self.team.trade(held, route.held_counts, own, route.own_counts)
            job = self._kernel.from_patches
            self._timed(partial(job, own, views, route.own_starts, out, self.planes.start), views)

    def _timed(self, job: Callable[[], None], views: Indices) -> None:
        began = time.perf_counter()
        if self.planes.start < self.planes.stop:
            job()
        self._views_done += len(views)
        self._seconds += time.perf_counter() - began

    def _compare_speeds(self) -> None:
        self._speeds.observe(self._costs * self._views_done, self.team.barrier(self._seconds))
        self._views_done, self._seconds = 0, 0.0
