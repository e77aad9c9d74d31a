"""MLEM and OSEM."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from emitomo import _kernels
from emitomo._cluster.launcher import team_of
from emitomo._core.acquisition import Acquisition, as_scan, view_count
from emitomo._core.arrays import Floats, positive_integer
from emitomo._core.errors import InputError, warn
from emitomo._core.filtering import Filter
from emitomo._core.grid import Grid
from emitomo._core.image import Image, as_grid
from emitomo._core.progress import progress_bar

from .one_step_late import InterUpdateFilter, MedianRootPrior, Regularisation
from .run import Callback, PathLike, Run
from .subsets import TRIAL_UPDATES, DefaultSubsets, choose_subsets

_DEFAULT_SUBSETS = DefaultSubsets(8)
_LEAST_STEP = np.float32(0.05)


class OrderedSubsets:
    """Hudson and Larkin's update: x <- x * back_project(counts / mean) / sensitivity."""

    def __init__(self, run: Run, count: int, advance: Callable[[], None] = lambda: None) -> None:
        self.model, self.division = run.model, run.division
        self.subsets = run.projector.subsets(count)
        self.sensitivities: list[Floats] = []
        for views in self.subsets:
            self.sensitivities.append(self.model.sensitivity(views))
            self.sensitivities = self.division.rebalanced(self.sensitivities)
            advance()
        self._ratio = self.division.empty()
        parts = [each.ravel() for each in self.sensitivities]
        _kernels.sum_arrays(self._ratio.ravel(), parts, self.model.threads)
        self.image = self.model.uniform_image(self._ratio)
        if run.initial is not None:
            self.image = (self._ratio > 0) * run.initial[self.division.planes]

    def update(self, subset: int, regularisation: Regularisation | None = None) -> None:
        image, sensitivity = self.image, self.sensitivities[subset]
        ratio = self.model.back_projected_ratio(image, self.subsets[subset], self._ratio)
        if self.model.likelihood.signed:  # negative counts could take a voxel below zero
            np.maximum(ratio, _LEAST_STEP * sensitivity, out=ratio)
        if regularisation is not None:
            ratio /= regularisation.divisor(image, self.division)
        _kernels.em_update(image.ravel(), ratio.ravel(), sensitivity.ravel(), self.model.threads)

        self.image, *self.sensitivities = self.division.rebalanced([image, *self.sensitivities])
        if self.image is not image:
            self._ratio = self.division.empty()


def osem(
    scan: Acquisition,
    *,
    iterations: int = 2,
    subsets: int = _DEFAULT_SUBSETS,
    mrp: float = 0.0,
    metz_mm: float = 0.0,
    metz_power: float = 1.0,
    smooth_mm: float = 0.0,
    initial: ArrayLike | None = None,
    grid: Grid | None = None,
    support: ArrayLike | None = None,
    support_radius_mm: float | None = None,
    threads: int | None = None,
    callback: Callback | None = None,
    progress: bool = False,
    checkpoint: PathLike | None = None,
    comm: Any = None,
    decomposition: str = "auto",
    balance: bool = True,
) -> Image:
    """Reconstruct by ordered-subsets expectation maximisation (OSEM).

    Args:
        scan: The counts and their model, such as `read_spect` or `read_pet` returns.
        iterations: The number of passes over all the data.
        subsets: The number of updates in each pass. It need not divide the number of views. If the
            counts are too few for the default, fewer subsets are taken, and each iteration makes
            more passes to have as many updates. A number of your own that would lose activity gets
            a warning.
        mrp: The weight of the median root prior, from 0 for none to below 1. A usual value is 0.3.
        metz_mm: The FWHM in mm of a Metz filter within the last update of each iteration, or 0 for
            none.
        metz_power: The power of that filter. With 0 it is a Gaussian, and more makes it sharper.
        smooth_mm: The FWHM in mm of a Gaussian filter after each update, as in `ems`, or 0 for
            none.
        initial: The first image, by default a uniform one. Its zeros stay zero.
        grid: The grid of the image. By default it is `scan.default_grid()`.
        support: A mask of the voxels that may hold activity, or an image that is positive in them.
        support_radius_mm: Keep the activity within this distance of the scanner's axis, in mm.
        threads: The number of threads. By default it is OMP_NUM_THREADS, or else one for each core.
            The image does not depend on it.
        callback: A function that is called with an `Iteration` after each iteration.
        progress: Whether to show a progress bar on standard error.
        checkpoint: A file that is saved after each iteration. If it exists, the run resumes from
            it.
        comm: An mpi4py communicator. Each of its ranks makes the same call and gets the image. Only
            rank 0 calls back, shows progress and uses the checkpoint.
        decomposition: How MPI ranks share the work. 'blocks' and 'slabs' divide the image, and give
            exactly the result of one process. 'views' and 'data' divide the counts. 'auto' chooses
            by the sizes.
        balance: Whether to give slower MPI ranks less work.

    Returns:
        An `Image` in the scan's `unit`. Its `record` says how it was made.

    Example:
        >>> scan = emitomo.read_spect("scan.hs")
        >>> image = emitomo.osem(scan, iterations=4, subsets=6)
        >>> image.save("osem.nii.gz")
    """
    with team_of(comm) as team:
        iterations = positive_integer(iterations, "iterations")
        adapt, asked = isinstance(subsets, DefaultSubsets), positive_integer(subsets, "subsets")
        run = Run(
            team,
            scan,
            images=min(asked, view_count(as_scan(scan))),
            grid=grid,
            support=support,
            support_radius_mm=support_radius_mm,
            initial=initial,
            threads=threads,
            decomposition=decomposition,
            balance=balance,
        )
        filters = {"mrp": float(mrp), "metz_mm": float(metz_mm), "smooth_mm": float(smooth_mm)}
        filters["metz_power"] = float(metz_power) if metz_mm else 0.0
        regularisation = _regularisation(run, mrp, metz_mm, metz_power)
        smoothing = _filter(run, smooth_mm) if smooth_mm else None
        name = "osem" if asked > 1 else "ems" if smoothing else "mlem"
        run.agree({"algorithm": name, "iterations": iterations, "subsets": asked, **filters})

        settings = {"subsets": asked} | {key: value for key, value in filters.items() if value}
        saved = run.checkpoint(checkpoint, settings)
        if run.anyone(saved is not None and saved.is_resumable()):
            adapt = False  # a run goes on as it began
        subsets = choose_subsets(run.model, asked, lambda n: _trial_total(run, n), adapt=adapt)
        passes = asked // subsets
        if subsets != asked:
            run.parameters |= {"subsets": subsets, "passes_per_iteration": passes}
            saved = run.checkpoint(checkpoint, settings | {"subsets": subsets, "passes": passes})

        done, _, stored = run.resume(saved, iterations)
        steps = ((iterations - done) * passes + 1) * subsets
        with progress_bar(name.upper(), steps, show=progress and run.leads) as advance:
            em = OrderedSubsets(run, subsets, advance)
            if done:
                em.image = run.division.from_leader(stored.get("image"))
            for number in range(done + 1, iterations + 1):
                for update in range(updates := passes * subsets):
                    # In every update, a Metz filter's gain above 1 would build up into ringing.
                    applies = not metz_mm or update == updates - 1
                    em.update(update % subsets, regularisation if applies else None)
                    if smoothing is not None:
                        em.image = run.division.filtered(em.image, smoothing)
                        em.image *= run.projector.support[run.division.planes]
                    advance()
                run.save(saved, number, {"image": em.image})
                run.call_back(callback, number, em.image, 0.5 + number * passes)
        image = em.image
        del em  # with its sensitivities
        return run.result(image, done)


def mlem(scan: Acquisition, *, iterations: int = 20, **options: Any) -> Image:
    """Reconstruct by maximum-likelihood expectation maximisation (MLEM).

    This is `osem` with one subset.

    Args:
        scan: The counts and their model.
        iterations: The number of passes over all the data.
        **options: Other arguments of `osem`, except `subsets`.

    Returns:
        An `Image` in the scan's `unit`.

    Example:
        >>> image = emitomo.mlem(emitomo.read_spect("scan.hs"), iterations=10)
    """
    return osem(scan, iterations=iterations, subsets=1, **options)


def ems(scan: Acquisition, *, smooth_mm: float | None = None, **options: Any) -> Image:
    """Reconstruct by smoothed EM, which is `mlem` with a Gaussian filter after each iteration.

    Args:
        scan: The counts and their model.
        smooth_mm: The FWHM of the Gaussian, in mm. By default it is three quarters of a voxel. The
            smoothing adds up over the iterations.
        **options: Other arguments of `mlem`, such as `iterations`.

    Returns:
        An `Image` in the scan's `unit`.

    Example:
        >>> image = emitomo.ems(emitomo.read_spect("scan.hs"), smooth_mm=8, iterations=10)
    """
    if smooth_mm is None:
        grid = options.get("grid") or as_scan(scan).default_grid()
        smooth_mm = 0.75 * min(as_grid(grid).voxel_mm)
    return mlem(scan, smooth_mm=smooth_mm, **options)


def _filter(run: Run, fwhm_mm: float, power: float = 0.0) -> Filter:
    return Filter(run.grid, fwhm_mm, run.projector.kernel, run.threads, power=power)


def _regularisation(run: Run, mrp: float, metz_mm: float, power: float) -> Regularisation | None:
    if mrp and metz_mm:
        raise InputError("choose the median root prior or the Metz filter, and not both")
    if metz_mm:
        return InterUpdateFilter(_filter(run, metz_mm, power))
    if power != 1:
        warn("`metz_power` has no effect without `metz_mm`")
    return MedianRootPrior(mrp, run.projector.kernel, run.threads) if mrp else None


def _trial_total(run: Run, subsets: int) -> float:
    """The sum of plain OSEM's image."""
    em = OrderedSubsets(run, subsets)
    for update in range(math.ceil(TRIAL_UPDATES / subsets) * subsets):
        em.update(update % subsets)
    return run.division.total(em.image)
