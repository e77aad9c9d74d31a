"""What every kind of scan has."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, Self, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from .arrays import Floats, Indices
from .assignment import Assignable
from .division import Division
from .errors import InputError
from .grid import Grid
from .image import Image
from .kernel import Source
from .likelihood import EventList, Likelihood
from .machine import choose_threads
from .model import Model
from .poisson import PoissonModel
from .projector import Projector
from .saving import writer_of

# Given a function that fills a slab from some plane on, it gives the whole image.
Fill = Callable[[Source], Floats]
_Scan = TypeVar("_Scan", bound="Acquisition")


class Acquisition(Assignable, ABC):
    """Counts, with the model of their mean: factor * efficiency * projected image + background."""

    counts: Floats
    background: Floats | None = None
    _HOLDS_PARTS = True
    _DERIVED = ("scanner",)
    # The terms of another kind of scan, and the words that the record and the commands use.
    _MISTAKEN = (
        *("attenuation", "mu_map", "scatter", "normalisation", "normalization", "uniformity"),
        *("delayeds", "randoms", "rays", "seconds", "view_seconds", "duration", "axes"),
        *("centre_mm", "calibration", "calibration_factor", "calibration_cps_per_mbq"),
        *("resolution_mm", "dead_time_s", "scatter_factor", "decay_corrected", "support", "sheets"),
    )

    def replace(self, **changes: Any) -> Self:
        """Return a copy of the scan, with new values for some of the constructor's arguments."""
        return type(self)(**self._arguments() | changes)

    def _rebuilt(self, changes: dict[str, Any]) -> Self:
        return self.replace(**changes)

    @property
    @abstractmethod
    def unit(self) -> str:
        """The unit of an image that is reconstructed from this scan."""

    @abstractmethod
    def default_grid(self) -> Grid:
        """Return a grid that covers the field of view, with voxels that suit the resolution."""

    @abstractmethod
    def projector(
        self,
        grid: Grid | None = None,
        *,
        support: ArrayLike | None = None,
        support_radius_mm: float | None = None,
        threads: int | None = None,
    ) -> Projector:
        """Return the projector that a reconstruction with these arguments uses.

        Args:
            grid: The grid of the image. By default it is `scan.default_grid()`.
            support: A mask of the voxels that may hold activity, or an image that is positive in
                them.
            support_radius_mm: Keep the activity within this distance of the scanner's axis, in mm.
            threads: The number of threads. By default it is OMP_NUM_THREADS, or else one for each
                core.
        """

    def model(
        self,
        grid: Grid | None = None,
        *,
        support: ArrayLike | None = None,
        support_radius_mm: float | None = None,
        threads: int | None = None,
    ) -> Model:
        """Return the whole `Model` that a reconstruction with these arguments uses.

        Args:
            grid: The grid of the image. By default it is `scan.default_grid()`.
            support: A mask of the voxels that may hold activity, or an image that is positive in
                them.
            support_radius_mm: Keep the activity within this distance of the scanner's axis, in mm.
            threads: The number of threads. By default it is OMP_NUM_THREADS, or else one for each
                core.
        """
        projector = self.projector(
            grid, support=support, support_radius_mm=support_radius_mm, threads=threads
        )

        def fill(source: Source) -> Floats:
            source(image := np.empty(projector.grid.shape, np.float32), 0)
            return image

        likelihood, threads = self._likelihood(projector, fill), choose_threads(threads)
        return Model(PoissonModel(likelihood, Division(projector), threads), self.unit)

    def _repr_html_(self) -> str:
        return writer_of("a notebook")(self)

    def _likelihood(self, projector: Projector, fill: Fill) -> Likelihood:
        background = self._mean_background(projector.threads)
        sensitivity = self._sensitivity(projector, fill)
        return Likelihood(
            self.counts,
            self._view_factors(),
            *self._efficiencies(projector.threads),
            background,
            0.0 if background is None else self._background_total(background),
            () if sensitivity is None else (EventList(range(len(self.counts)), sensitivity),),
            self._own_bins(),
        )

    def _view_factors(self) -> Floats:
        return np.ones(len(self.counts), np.float32)

    def _efficiencies(self, threads: int | None = None) -> tuple[Floats, Indices]:
        """Maps of each bin's efficiency, and which of them each view has."""
        return np.ones((1, *self.counts.shape[1:]), np.float32), np.zeros(len(self.counts), np.intp)

    def _mean_background(self, threads: int | None = None) -> Floats | None:
        return self.background

    def _background_total(self, background: Floats) -> float:
        return float(background.sum())

    def _sensitivity(self, projector: Projector, fill: Fill) -> Floats | None:
        """Of all the lines that could count, if the data are only those that did."""
        return None

    def _most_views(self) -> int:
        """Known without loading the data."""
        return len(self.counts)

    def _shareable_size(self, ranks: int) -> int:
        """The number of bins or events, or 0 if so many ranks cannot each take a share of them."""
        return 0

    def _share(self, rank: int, ranks: int) -> "Acquisition":
        """Some bins of every view. Its identity and settings are the same on all ranks."""
        raise NotImplementedError

    def _own_bins(self) -> Indices | None:
        """For a share: the places of its bins along the last axis of the whole."""
        return None

    def _review(self, image: Image) -> None:
        """Warn of anything that a finished image shows to be amiss."""

    @abstractmethod
    def _identity(self) -> dict[str, Any]:
        """Arrays that determine the model, by name.

        Checkpoints hold their digests, so a part must keep its form in later releases, and a new
        one must be left out where it has no effect.
        """

    @abstractmethod
    def _settings(self) -> dict[str, Any]:
        """What the record of a reconstruction says about this acquisition."""


def as_scan(scan: _Scan) -> _Scan:
    if not isinstance(scan, Acquisition):
        raise InputError(
            f"scan must be from read_spect or read_pet, or be a Scan; not {type(scan).__name__}"
        )
    return scan


# What algorithms ask of any scan. As methods these would be public, and could never change.


def likelihood_of(scan: Acquisition, projector: Projector, fill: Fill) -> Likelihood:
    return scan._likelihood(projector, fill)  # noqa: SLF001


def view_count(scan: Acquisition) -> int:
    return scan._most_views()  # noqa: SLF001


def shareable_size(scan: Acquisition, ranks: int) -> int:
    return scan._shareable_size(ranks)  # noqa: SLF001


def share_of(scan: Acquisition, rank: int, ranks: int) -> Acquisition:
    return scan._share(rank, ranks)  # noqa: SLF001


def identity_of(scan: Acquisition) -> dict[str, Any]:
    return scan._identity()  # noqa: SLF001


def settings_of(scan: Acquisition) -> dict[str, Any]:
    return scan._settings()  # noqa: SLF001


def review_image(scan: Acquisition, image: Image) -> None:
    scan._review(image)  # noqa: SLF001


def efficiencies_of(scan: Acquisition, threads: int | None = None) -> tuple[Floats, Indices]:
    return scan._efficiencies(threads)  # noqa: SLF001


def view_factors_of(scan: Acquisition) -> Floats:
    return scan._view_factors()  # noqa: SLF001


def mean_background_of(scan: Acquisition, threads: int | None = None) -> Floats | None:
    return scan._mean_background(threads)  # noqa: SLF001
