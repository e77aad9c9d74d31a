"""The division for projectors that can work on some columns and on some planes."""

from collections.abc import Callable
from functools import partial

import numpy as np

from emitomo._core.arrays import Floats, Indices
from emitomo._core.projector import Projector

from .balance import Speeds, divide, plane_costs
from .shared import Shared, as_ranges
from .team import Team


class Slabs(Shared):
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
        super().__init__(projector, team, as_ranges(self._bounds))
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
        spans = as_ranges(cuts) - width * places[:, None]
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
        moved = [self._fetch(image, as_ranges(bounds)) for image in images]
        self._bounds, self._costs = bounds, costs
        self._own(as_ranges(bounds))
        return moved
