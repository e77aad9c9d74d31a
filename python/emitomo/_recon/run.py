"""What the iterative methods share: setting up, calling back, checkpoints and the record."""

import os
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property, partial
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from emitomo._cluster.divisions import (
    choose_decomposition,
    divide_work,
    divides_data,
    fill_in_slabs,
)
from emitomo._cluster.team import Team
from emitomo._core.acquisition import (
    Acquisition,
    as_scan,
    identity_of,
    likelihood_of,
    review_image,
    share_of,
)
from emitomo._core.arrays import Floats, as_floats
from emitomo._core.assignment import immutable
from emitomo._core.errors import InputError, warn
from emitomo._core.grid import Grid
from emitomo._core.image import ARBITRARY_UNIT, Image, as_grid
from emitomo._core.poisson import PoissonModel
from emitomo._core.saving import writer_of

from .record import make_record

PathLike = str | os.PathLike[str]


@immutable
@dataclass(frozen=True)
class Iteration:
    """The state of a reconstruction, which its `callback` gets after each iteration.

    Attributes:
        number: The number of the iteration, counted from 1.
        image: A copy of the current `Image`, which the callback may keep.

    Example:
        >>> steps = []
        >>> image = emitomo.osem(emitomo.read_spect("scan.hs"), callback=steps.append)
        >>> [step.number for step in steps]
        [1, 2]
    """

    number: int
    image: Image
    _log_likelihood: Callable[[Floats], float] = field(repr=False)
    _epochs: float = field(default=0.0, repr=False)

    @property
    def epochs(self) -> float:
        """The number of passes over the data so far. A back-projection alone counts as half."""
        return self._epochs

    @cached_property
    def log_likelihood(self) -> float:
        """The image's log-likelihood for all the data, which costs one forward projection."""
        return self._log_likelihood(self.image.data)


Callback = Callable[[Iteration], object]


class Run:
    """A scan on a grid, divided among a team. `images` is how many the method holds at once."""

    def __init__(
        self,
        team: Team,
        scan: Acquisition,
        *,
        images: int,
        grid: Grid | None,
        support: ArrayLike | None,
        support_radius_mm: float | None,
        initial: ArrayLike | None,
        threads: int | None,
        decomposition: str,
        balance: bool,
    ) -> None:
        self.team, self.scan, self.leads = team, as_scan(scan), team.rank == 0
        if grid is None:
            grid = scan.default_grid()
        in_shares = divides_data(decomposition, scan, as_grid(grid), team)
        sharing = team.node_size if in_shares or decomposition == "views" else team.size
        self.grid = as_grid(grid, images=2 + images * team.node_size // sharing)
        self.threads = team.threads(threads)
        self._own_data = scan = share_of(scan, team.rank, team.size) if in_shares else scan
        self.projector = projector = scan.projector(
            self.grid, support=support, support_radius_mm=support_radius_mm, threads=self.threads
        )
        decomposition = (
            "data" if in_shares else choose_decomposition(decomposition, projector, team)
        )
        self.initial = None if initial is None else self._first_image(initial)
        likelihood = likelihood_of(
            scan, projector, lambda fill: fill_in_slabs(team, fill, projector.support)
        )
        self.division = divide_work(decomposition, projector, team, balance=balance)
        self.model = PoissonModel(likelihood, self.division, self.threads)
        self.parameters: dict[str, Any] = {
            "support_radius_mm": support_radius_mm,
            "support_voxels": int(np.count_nonzero(projector.support)),
            "decomposition": decomposition,
            "balance": balance,
        }
        if initial is not None:
            self.parameters["initial"] = True

    def _first_image(self, initial: ArrayLike) -> Floats:
        if isinstance(initial, Image):
            if initial.unit not in (self.scan.unit, ARBITRARY_UNIT):
                warn(f"the first image is in {initial.unit}, but is taken as {self.scan.unit}")
            initial = initial.resampled(self.grid)
        values = as_floats(initial, "initial", self.grid.shape)
        if not np.isfinite(values).all():
            raise InputError("the first image holds NaN or infinity")
        if not (values := np.maximum(values, 0) * self.projector.support).any():
            raise InputError("the first image is not positive anywhere in the support")
        return values

    def agree(self, parameters: dict[str, Any]) -> None:
        """Add the method's parameters to the record's. All ranks must have the same."""
        self.parameters = parameters | self.parameters
        self.team.require_same(self._own_data, self.grid, self.parameters)

    def checkpoint(self, path: PathLike | None, settings: dict[str, Any]) -> Any:
        """On rank 0, if there is a path. It fits only a run with these settings."""
        if path is None or not self.leads:
            return None
        place = {"grid": self.grid.affine, "support": self.projector.support}
        first = {} if self.initial is None else {"first image": self.initial}
        return writer_of("Checkpoint")(
            Path(path), identity_of(self.scan) | place | first | settings
        )

    def resume(self, saved: Any, most: float) -> tuple[int, dict[str, Any], dict[str, Floats]]:
        """The iterations that a checkpoint has done, its numbers, and on rank 0 its images."""
        done, numbers, images = saved.load(most, self.grid.shape) if saved else (0, {}, {})
        return *self.team.share((done, numbers))[0], images

    def save(self, saved: Any, done: int, images: dict[str, Floats], **numbers: Any) -> None:
        if self.anyone(saved is not None):
            whole = {name: self.division.to_leader(image) for name, image in images.items()}
            if saved is not None:
                saved.save(done, whole, numbers)

    def anyone(self, condition: bool) -> bool:
        return any(self.team.share(condition))

    def call_back(self, callback: Callback | None, number: int, own: Floats, epochs: float) -> None:
        if not self.anyone(callback is not None and self.leads):
            return
        whole = self.division.to_leader(own)
        likelihood: Callable[[Floats], float] = partial(
            self.model.log_likelihood, views=self.model.views
        )
        if self.division.shares_data:  # rank 0 could not work it out later, alone
            value = likelihood(self.division.whole(own))
            likelihood = lambda _: value  # noqa: E731
        if callback is not None and self.leads:
            image = Image(whole.copy(), self.grid, unit=self.scan.unit)
            callback(Iteration(number, image, likelihood, epochs))

    def result(self, own: Floats, resumed_after: int) -> Image:
        image = Image(self.division.whole(own), self.grid, unit=self.scan.unit)
        if self.leads:  # the others' warnings are not shown
            review_image(self.scan, image)
        image.record = make_record(self.scan, self.parameters, self.team, self.threads)
        image.record["projector"] = self.division.engine.method
        if resumed_after:
            image.record["resumed_after_iteration"] = resumed_after
        return image
