"""The two interfaces that algorithms are written against."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, Self, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from .arrays import Doubles, Floats, Indices, Mask, as_floats, output_array, real_array
from .assignment import Assignable
from .errors import InputError
from .grid import Grid
from .image import Image
from .machine import active_kernel, choose_threads, require_memory

# Given a function that fills a slab from some plane on, it gives the whole image.
Fill = Callable[[Callable[[Floats, int], None]], Floats]
_Scan = TypeVar("_Scan", bound="Acquisition")


class Projector(Assignable, ABC):
    """A linear map from an image to data, whose first axis counts views.

    Voxels outside `support` are ignored by `forward`, and get zero from `adjoint`. On flat arrays
    it is a matrix for SciPy: `aslinearoperator` takes it, and so do solvers such as `lsqr`.
    """

    dtype = np.dtype(np.float32)
    _DERIVED = ("grid", "data_shape", "kernel")

    def __init__(
        self, grid: Grid, data_shape: tuple[int, ...], support: Mask, threads: int | None
    ) -> None:
        self.grid = grid
        self.data_shape = data_shape
        self.support = support
        self.threads = choose_threads(threads)
        self.kernel = active_kernel()

    def _constructed(self, arguments: dict[str, Any]) -> None:
        self._given = arguments

    def _arguments(self) -> dict[str, Any]:
        return self._given

    def forward(
        self, image: ArrayLike, *, views: ArrayLike | None = None, out: Floats | None = None
    ) -> Floats:
        """Project an image into all views, or into those whose numbers are given."""
        if isinstance(image, Image) and image.grid != self.grid:
            raise InputError("the image is not on the projector's grid; use image.resampled(grid)")
        voxels = as_floats(image, "the image", self.grid.shape)
        chosen = self._choose_views(views)
        out = output_array(out, (len(chosen), *self.data_shape[1:]), voxels)
        self._forward(voxels, chosen, out)
        return out

    def adjoint(
        self, data: ArrayLike, *, views: ArrayLike | None = None, out: Floats | None = None
    ) -> Floats:
        """Back-project data of all views, or of those whose numbers are given."""
        chosen = self._choose_views(views)
        values = as_floats(data, "the data", (len(chosen), *self.data_shape[1:]))
        out = output_array(out, self.grid.shape, values)
        self._adjoint(values, chosen, out, 0)
        return out

    @property
    def shape(self) -> tuple[int, int]:
        """As a matrix: the number of bins, and of voxels."""
        return math.prod(self.data_shape), self.grid.size

    def matvec(self, x: ArrayLike) -> Floats:
        """`forward`, on flat arrays."""
        return self.forward(_unflattened(x, self.grid.shape)).ravel()

    def rmatvec(self, x: ArrayLike) -> Floats:
        """`adjoint`, on flat arrays."""
        return self.adjoint(_unflattened(x, self.data_shape)).ravel()

    @abstractmethod
    def subsets(self, count: int) -> list[Indices]:
        """The numbers of the views in each of `count` ordered subsets."""

    @abstractmethod
    def _forward(
        self, image: Floats, views: Indices, out: Floats, spans: Indices | None = None
    ) -> None:
        """Overwrite `out`.

        With `spans`, only columns spans[n, 0] up to spans[n, 1] of view n, along the last axis, are
        needed. They must get the bits that they get without it.
        """

    @abstractmethod
    def _adjoint(self, data: Floats, views: Indices, slab: Floats, first_plane: int) -> None:
        """Overwrite `slab`, which is the image's planes from `first_plane` on, along axis 0.

        They must get the bits that they get as a part of the whole image.
        """

    def _column_costs(self) -> Doubles:
        """The relative work of projecting into each column of each view. All are positive."""
        return np.ones((self.data_shape[0], self.data_shape[-1]))

    def _choose_views(self, views: ArrayLike | None) -> Indices:
        count = self.data_shape[0]
        if views is None:
            return np.arange(count)
        chosen = real_array(views, "views")
        numbered = chosen.ndim == 1 and chosen.size > 0 and chosen.dtype.kind in "iu"
        if not numbered or chosen.min() < 0 or chosen.max() >= count:
            raise InputError(f"views must be a list of view numbers from 0 to {count - 1}")
        return chosen.astype(np.intp)


def _unflattened(x: ArrayLike, shape: tuple[int, ...]) -> Floats:
    if (vector := as_floats(x, "the vector")).size != math.prod(shape):
        raise InputError(f"the vector must have {math.prod(shape)} values, not {vector.size}")
    return vector.reshape(shape)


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
        *("resolution_mm", "dead_time_s", "scatter_factor", "decay_corrected", "support"),
    )

    def replace(self, **changes: Any) -> Self:
        """A scan like this one, with other values for some of the constructor's arguments."""
        return type(self)(**self._arguments() | changes)

    def _rebuilt(self, changes: dict[str, Any]) -> Self:
        return self.replace(**changes)

    @property
    @abstractmethod
    def unit(self) -> str:
        """The unit of an image that is reconstructed from this."""

    @abstractmethod
    def default_grid(self) -> Grid:
        """A grid that covers the field of view, with voxels that suit the resolution."""

    @abstractmethod
    def projector(
        self,
        grid: Grid | None = None,
        *,
        support: ArrayLike | None = None,
        support_radius_mm: float | None = None,
        threads: int | None = None,
    ) -> Projector:
        """The projector that a reconstruction with these arguments uses."""

    @abstractmethod
    def _support(self, grid: Grid, mask: ArrayLike | None, radius_mm: float | None) -> Mask: ...

    @abstractmethod
    def _filtered_back_projection(self, job: Any) -> tuple[str, Floats]:
        """The method's name, and the image."""

    @abstractmethod
    def _view_factors(self) -> Floats: ...

    def _mean_background(self, threads: int | None = None) -> Floats | None:
        return self.background

    def _background_total(self, background: Floats) -> float:
        return float(background.sum())

    def _start(self) -> Floats | None:
        """EM's first image, if it is not uniform."""
        return None

    def _sensitivity(self, projector: Projector, fill: Fill) -> Floats | None:
        """Of all the lines that could count, if the data are only those that did."""
        return None

    def _efficiencies(self, threads: int | None = None) -> tuple[Floats, Indices]:
        """Maps of each bin's efficiency, and which of them each view has."""
        return np.ones((1, *self.counts.shape[1:]), np.float32), np.zeros(len(self.counts), np.intp)

    @abstractmethod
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
        raise InputError(f"scan must be from read_spect or read_pet, not {type(scan).__name__}")
    return scan


def as_grid(grid: Grid | Image, *, images: int = 1) -> Grid:
    """The grid, or that of an image, if so many images on it fit in memory."""
    chosen = grid.grid if isinstance(grid, Image) else grid
    if not isinstance(chosen, Grid):
        raise InputError(f"grid must be a Grid, not {type(grid).__name__}")
    require_memory(4 * images * chosen.size, f"a grid of shape {chosen.shape}")
    return chosen
