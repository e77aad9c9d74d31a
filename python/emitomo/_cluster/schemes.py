"""The two ways to share EM's steps among ranks. Both keep the whole image on every node."""

import time
from abc import ABC, abstractmethod
from collections.abc import Callable

import numpy as np

from emitomo import _kernels
from emitomo._core.arrays import Doubles, Floats, Indices, Mask
from emitomo._core.filtering import Filter
from emitomo._core.poisson import PoissonModel
from emitomo._core.prior import Prior

from .balance import Speeds, deal, divide, plane_costs
from .team import Team

_LEAST_STEP = np.float32(0.05)


class Scheme(ABC):
    def __init__(self, team: Team, model: PoissonModel, prior: Prior | None) -> None:
        self.team, self.model, self.projector = team, model, model.projector
        self.prior = prior
        self.image = team.node_array(self.projector.grid.shape)
        self.subsets: list[Indices] = []
        self.sensitivities: list[Floats] = []
        ranks = (team.node_rank, team.node_rank + 1)  # which divide the node's image among them
        self._planes = slice(*(len(self.image) * rank // team.node_size for rank in ranks))

    @abstractmethod
    def add_subset(self, views: Indices) -> None:
        """Work out its sensitivity."""

    @abstractmethod
    def sum_sensitivities(self) -> None:
        """Put the sum for all subsets in `image`."""

    @abstractmethod
    def update(self, subset: int) -> None: ...

    def publish(self) -> None:
        """Give every rank the image as rank 0 has it."""
        self.team.meet()
        self.team.gather(self.image, np.array([0, *[len(self.image)] * self.team.size]))

    def smooth(self, filter: Filter) -> None:
        self.team.meet()
        own = filter(self.image, self._planes)
        self.team.meet()
        self.image[self._planes] = own * self.projector.support[self._planes]
        self.team.meet()

    def _step(self, planes: slice, correction: Floats, sensitivity: Floats) -> None:
        """EM's step for some planes of the image, which are all that the two arrays hold."""
        if self.model.signed:  # negative counts could take a voxel below zero
            np.maximum(correction, _LEAST_STEP * sensitivity, out=correction)
        if self.prior is not None:
            correction /= self.prior.penalty(self.image, planes)
            self.team.meet()  # the penalty looks into the planes of other ranks
        arrays = self.image[planes].ravel(), correction.ravel(), sensitivity.ravel()
        _kernels.em_update(*arrays, self.projector.threads)
        self.team.meet()

    def _sum(self, total: Floats, parts: list[Floats]) -> None:
        _kernels.sum_arrays(total.ravel(), [each.ravel() for each in parts], self.projector.threads)

    def _work(self, job: Callable[[], object], speeds: Speeds, work: Doubles) -> None:
        """Do this rank's part, wait for the others, and learn how fast each was."""
        began = time.perf_counter()
        if work[self.team.rank] > 0:
            job()
        speeds.observe(work, self.team.meet(time.perf_counter() - began))


class Slabs(Scheme):
    """A rank projects a run of detector columns, and back-projects into a slab of planes.

    Each pixel and each voxel is summed by one rank, in the serial order, so the image has the same
    bits however the work is divided. A rank keeps the sensitivities of its slab alone.
    """

    def __init__(
        self, team: Team, model: PoissonModel, prior: Prior | None, *, balance: bool
    ) -> None:
        super().__init__(team, model, prior)
        self._forward_speeds = Speeds(team.size, adapt=balance)
        self._back_speeds = Speeds(team.size, adapt=balance)
        self._plane_costs = plane_costs(self.projector.support)
        self._column_costs = None if team.size == 1 else self.projector._column_costs()
        self._bounds: list[Indices] = []  # under which each sensitivity is held
        self._correction = np.empty_like(self.image)  # only as much as a slab needs is touched
        self._slots: Floats = np.empty(0, np.float32)

    def add_subset(self, views: Indices) -> None:
        if self.model.sensitivity is None:
            sensitivity, bounds = self._back_project(self.model.gains(views), views, keep=True)
        else:
            bounds, _ = divide(self._plane_costs, self._back_speeds.steady_shares())
            sensitivity = self.model.sensitivity[self._own(bounds)] * self.model.share(views)
        self.subsets.append(views)
        self.sensitivities.append(sensitivity)
        self._bounds.append(bounds)

    def sum_sensitivities(self) -> None:
        bounds = self._bounds[-1]
        for subset in range(len(self.subsets)):
            self._move_sensitivity(subset, bounds)
        self._sum(self.image[self._own(bounds)], self.sensitivities)
        self.team.meet()
        self.team.gather(self.image, bounds)

    def update(self, subset: int) -> None:
        views = self.subsets[subset]
        self.model.to_ratio(ratio := self._project(views), views)
        correction, bounds = self._back_project(ratio, views, keep=False)
        self._move_sensitivity(subset, bounds)
        self._step(self._own(bounds), correction, self.sensitivities[subset])
        self.team.gather(self.image, bounds)

    def _own(self, bounds: Indices) -> slice:
        return slice(*bounds[self.team.rank : self.team.rank + 2])

    def _move_sensitivity(self, subset: int, bounds: Indices) -> None:
        held = self.sensitivities[subset]
        self.sensitivities[subset] = self.team.redistribute(held, self._bounds[subset], bounds)
        self._bounds[subset] = bounds

    def _back_project(self, data: Floats, views: Indices, *, keep: bool) -> tuple[Floats, Indices]:
        bounds, work = divide(self._plane_costs, self._back_speeds.steady_shares())
        own = self._own(bounds)
        slab = self._correction[: own.stop - own.start]
        if keep:
            slab = np.empty_like(slab)
        self._work(
            lambda: self.projector._adjoint(data, views, slab, own.start),
            self._back_speeds,
            work * len(views),
        )
        return slab, bounds

    def _project(self, views: Indices) -> Floats:
        """Each rank fills a slot for each view that it has a part of, and the slots are merged."""
        if self._column_costs is None:
            return self.projector.forward(self.image, views=views)
        view_shape = self.projector.data_shape[1:]
        if len(self._slots) < len(views) + self.team.size:
            self._slots = self.team.node_array((len(views) + self.team.size, *view_shape))
        speeds = self._forward_speeds if self._forward_speeds.measured else self._back_speeds
        columns, work = divide(self._column_costs[views].ravel(), speeds.shares)

        width = view_shape[-1]
        cuts = np.union1d(columns, width * np.arange(len(views)))
        places, spans = cuts[:-1] // width, np.column_stack([cuts[:-1], cuts[1:]])
        spans -= width * places[:, None]
        bounds = np.searchsorted(cuts, columns)
        own = self._own(bounds)
        self._work(
            lambda: self.projector._forward(
                self.image, views[places[own]], self._slots[own], spans[own]
            ),
            self._forward_speeds,
            work,
        )
        self.team.gather(self._slots, bounds)
        projected = np.empty((len(views), *view_shape), np.float32)
        for slot, place, (first, end) in zip(self._slots, places, spans, strict=False):
            projected[place, ..., first:end] = slot[..., first:end]
        return projected


class Views(Scheme):
    """A rank projects and back-projects whole views, and the ranks' partial images are summed.

    The ranks of a node divide its planes among them for the sum and for the update.
    """

    def __init__(
        self, team: Team, model: PoissonModel, prior: Prior | None, *, balance: bool
    ) -> None:
        super().__init__(team, model, prior)
        self._speeds = Speeds(team.size, adapt=balance)
        self._partials = team.node_array((team.node_size, *self.image.shape))

    def add_subset(self, views: Indices) -> None:
        self.subsets.append(views)
        if self.model.sensitivity is None:
            self.sensitivities.append(self._back_project(self.model.gains, views, 1).copy())
        else:
            self.sensitivities.append(
                self.model.sensitivity[self._planes] * self.model.share(views)
            )
        self.team.meet()

    def sum_sensitivities(self) -> None:
        self._sum(self.image[self._planes], self.sensitivities)
        self.team.meet()

    def update(self, subset: int) -> None:
        correction = self._back_project(self._ratio, self.subsets[subset], 2)
        self._step(self._planes, correction, self.sensitivities[subset])

    def _ratio(self, views: Indices) -> Floats:
        self.model.to_ratio(ratio := self.projector.forward(self.image, views=views), views)
        return ratio

    def _back_project(
        self, data: Callable[[Indices], Floats], views: Indices, passes: int
    ) -> Floats:
        """This rank's planes of the sum, which replaces the node's first partial image."""
        owners = deal(len(views), self._speeds.shares)
        own, partial = views[owners == self.team.rank], self._partials[self.team.node_rank]
        if not len(own):
            partial[:] = 0
        self._work(
            lambda: self.projector.adjoint(data(own), views=own, out=partial),
            self._speeds,
            passes * np.bincount(owners, minlength=self.team.size).astype(float),
        )
        planes = list(self._partials[:, self._planes])
        self._sum(planes[0], planes)
        self.team.meet()
        self.team.add_across_nodes(self._partials[0])
        return planes[0]


SCHEMES: dict[str, type[Slabs | Views]] = {"slabs": Slabs, "views": Views}


def fill_in_slabs(team: Team, fill: Callable[[Floats, int], None], support: Mask) -> Floats:
    """An image, of which each rank fills a slab from some plane on."""
    image = team.node_array(support.shape)
    bounds, _ = divide(plane_costs(support), np.full(team.size, 1 / team.size))
    first, end = bounds[team.rank : team.rank + 2]
    if first < end:
        fill(image[first:end], first)
    team.meet()
    team.gather(image, bounds)
    return team.keep(image)
