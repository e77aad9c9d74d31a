"""MLEM and OSEM."""

import time
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from emitomo import _kernels
from emitomo._core.arrays import Floats, Indices, positive_integer
from emitomo._core.errors import GeometryError, InputError, warn
from emitomo._core.grid import Grid
from emitomo._core.image import Image
from emitomo._core.operator import Acquisition, Projector, as_grid
from emitomo._core.progress import progress_bar

from .record import make_record

# A pixel whose mean is below this fraction of the mean count is one that the model cannot reach.
_UNREACHED = 1e-12


@dataclass(frozen=True)
class Iteration:
    """What a callback is told after each iteration."""

    number: int
    """Counted from 1."""
    image: Image
    """A copy, which the callback may keep."""
    _model: "PoissonModel" = field(repr=False)

    @cached_property
    def log_likelihood(self) -> float:
        """Of this image, for all the data. Asking for it costs one forward projection."""
        return self._model.log_likelihood(self.image.data)


class PoissonModel:
    """The counts of an acquisition, and their mean for any image."""

    def __init__(self, scan: Acquisition, projector: Projector) -> None:
        self.projector = projector
        self.counts = scan.counts
        self.factors = scan._view_factors()
        self.view_totals = self.counts.reshape(len(self.counts), -1).sum(axis=1).astype(float)
        self.total = float(self.view_totals.sum())
        self.floor = _UNREACHED * self.total / self.counts.size

    def factor_maps(self, views: Indices) -> Floats:
        """The factor of every bin of these views."""
        shape = (len(views), *self.counts.shape[1:])
        return np.repeat(self.factors[views], self.counts[0].size).reshape(shape)

    def ratio(self, image: Floats, views: Indices) -> Floats:
        """What EM back-projects: factor * counts / mean."""
        projected = self.projector.forward(image, views=views)
        _kernels.em_ratio(
            projected.reshape(len(views), -1),
            self.counts.reshape(len(self.counts), -1),
            self.factors,
            views,
            self.floor,
            self.projector.threads,
        )
        return projected

    def log_likelihood(self, image: Floats) -> float:
        """The sum of counts * log(mean) - mean, over the pixels that the image reaches."""
        total = 0.0
        projected = self.projector.forward(image)
        for counts, factor, view in zip(self.counts, self.factors, projected, strict=True):
            mean = float(factor) * view.astype(np.float64)
            reached = mean > self.floor
            total += (counts[reached] * np.log(mean[reached])).sum() - mean.sum()
        return float(total)


def osem(
    scan: Acquisition,
    *,
    iterations: int = 2,
    subsets: int = 8,
    grid: Grid | None = None,
    support: ArrayLike | None = None,
    support_radius_mm: float | None = None,
    threads: int | None = None,
    callback: Callable[[Iteration], object] | None = None,
    progress: bool = False,
) -> Image:
    """Reconstruct by ordered-subsets expectation maximisation.

    Args:
        scan: The counts and their model.
        iterations: Passes over all the data.
        subsets: Updates in each pass. They need not divide the views.
        grid: Where the voxels lie; by default `scan.default_grid()`.
        support: A mask of the voxels that may hold activity, or an image that is positive there.
        support_radius_mm: Keeps the activity within a cylinder about the scanner's axis.
        threads: By default OMP_NUM_THREADS, or else every core. The image does not depend on it.
        callback: Called with an `Iteration` after each one.
        progress: Show a progress bar on standard error.
    """
    started = time.perf_counter()
    if not isinstance(scan, Acquisition):
        raise InputError(f"scan must be a scan, as read_spect returns, not {type(scan).__name__}")
    iterations = positive_integer(iterations, "iterations")
    subsets = positive_integer(subsets, "subsets")
    images = min(subsets, len(scan.counts)) + 3
    grid = as_grid(scan.default_grid() if grid is None else grid, images=images)
    projector = scan.projector(
        grid, support=support, support_radius_mm=support_radius_mm, threads=threads
    )
    model = PoissonModel(scan, projector)
    ordered = projector.subsets(subsets)
    for number, views in enumerate(ordered, 1):
        if model.total > 0 and not model.view_totals[views].any():
            raise InputError(
                f"subset {number} holds no counts, and would zero the image; use fewer"
            )
    name = "osem" if subsets > 1 else "mlem"

    with progress_bar(name.upper(), (iterations + 1) * subsets, show=progress) as advance:
        sensitivities = []
        for views in ordered:
            sensitivities.append(projector.adjoint(model.factor_maps(views), views=views))
            advance()
        image = _uniform_start(model, sensitivities)
        correction = np.empty_like(image)
        for number in range(1, iterations + 1):
            for views, sensitivity in zip(ordered, sensitivities, strict=True):
                projector.adjoint(model.ratio(image, views), views=views, out=correction)
                _kernels.em_update(
                    image.ravel(), correction.ravel(), sensitivity.ravel(), projector.threads
                )
                advance()
            if callback is not None:
                callback(Iteration(number, Image(image.copy(), grid, unit=scan.unit), model))

    parameters = {
        "algorithm": name,
        "iterations": iterations,
        "subsets": subsets,
        "support_radius_mm": support_radius_mm,
        "support_voxels": int(np.count_nonzero(projector.support)),
    }
    record = make_record(
        scan, parameters, kernel=projector.kernel, threads=projector.threads, started=started
    )
    return Image(image, grid, unit=scan.unit, record=record)


def mlem(scan: Acquisition, *, iterations: int = 20, **options: Any) -> Image:
    """Reconstruct by maximum-likelihood EM. This is `osem` with one subset, and has its options."""
    return osem(scan, iterations=iterations, subsets=1, **options)


def _uniform_start(model: PoissonModel, sensitivities: list[Floats]) -> Floats:
    """The level that explains the total count, in every voxel that some view sees."""
    image = np.empty_like(sensitivities[0])
    parts = [each.ravel() for each in sensitivities]
    _kernels.sum_arrays(image.ravel(), parts, model.projector.threads)
    if not (sensitivity := float(image.sum())):
        raise GeometryError("no view sees any voxel of the support; check the grid and the poses")
    if model.total == 0:
        warn("the scan holds no counts, so the image is zero")
    return np.multiply(image > 0, np.float32(model.total / sensitivity), out=image)
