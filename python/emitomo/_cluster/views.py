"""The divisions in which ranks take parts of the data, and their images are summed."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from emitomo import _kernels
from emitomo._core.arrays import Doubles, Floats, Indices
from emitomo._core.division import Weigh
from emitomo._core.likelihood import Likelihood
from emitomo._core.projector import Projector

from .balance import Speeds, deal
from .shared import Shared
from .team import Team


class Views(Shared):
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

    def _dealt(self, views: Indices) -> tuple[Indices, Doubles]:
        """This rank's views, and every rank's amount of work."""
        owners = deal(len(views), self._speeds.shares)
        work = np.bincount(owners, minlength=self.team.size).astype(float)
        return views[owners == self.team.rank], work

    def _add_up(
        self, data: Callable[[Indices], Floats], views: Indices, out: Floats, *, passes: int
    ) -> None:
        self.team.barrier()  # the others have written their planes, and read the last sum
        (own, work), partial = self._dealt(views), self._partials[self.team.node_rank]
        if not len(own):
            partial[:] = 0
        self._work(
            lambda: self.engine.back(data(own), own, partial, 0), self._speeds, passes * work
        )
        planes = [each.ravel() for each in self._partials[:, self.planes]]
        _kernels.sum_arrays(planes[0], planes, self.projector.threads)
        self.team.barrier()
        self.team.add_across_nodes(self._partials[0])
        out[:] = self._partials[0, self.planes]


class Data(Views):
    """A rank's scan and projector have only its share of every view, for the whole run."""

    name, shares_data = "data", True

    def _dealt(self, views: Indices) -> tuple[Indices, Doubles]:
        return views, np.ones(self.team.size)

    def pooled(self, likelihood: Likelihood) -> Likelihood:
        totals, least = self._facts_of_ranks(likelihood, slice(None))
        return replace(likelihood, known=(np.sum(totals, axis=0), min(least)))

    def of_all_shares(self, value: float | None) -> list[float | None]:
        return self.team.share(value)
