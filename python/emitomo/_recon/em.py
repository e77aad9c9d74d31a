"""MLEM and OSEM."""

import math
import os
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from emitomo._cluster.schemes import SCHEMES, Scheme, fill_in_slabs
from emitomo._cluster.team import team_of
from emitomo._core.arrays import Floats, positive_integer
from emitomo._core.assignment import immutable
from emitomo._core.errors import GeometryError, InputError, warn
from emitomo._core.filtering import Filter
from emitomo._core.grid import Grid
from emitomo._core.image import Image
from emitomo._core.operator import Acquisition, Projector, as_grid, as_scan
from emitomo._core.poisson import PoissonModel
from emitomo._core.prior import InterUpdateFilter, MedianRootPrior, Prior
from emitomo._core.progress import progress_bar

from .record import make_record
from .subsets import TRIAL_UPDATES, DefaultSubsets, choose_subsets

if TYPE_CHECKING:
    from emitomo._io.checkpoint import Checkpoint

_DEFAULT_SUBSETS = DefaultSubsets(8)


@immutable
@dataclass(frozen=True)
class Iteration:
    """What a callback is told after each iteration."""

    number: int
    """Counted from 1."""
    image: Image
    """A copy, which the callback may keep."""
    _model: PoissonModel = field(repr=False)

    @cached_property
    def log_likelihood(self) -> float:
        """Of this image, for all the data. Asking for it costs one forward projection."""
        return self._model.log_likelihood(self.image.data)


def osem(
    scan: Acquisition,
    *,
    iterations: int = 2,
    subsets: int = _DEFAULT_SUBSETS,
    mrp: float = 0.0,
    metz_mm: float = 0.0,
    metz_power: float = 1.0,
    smooth_mm: float = 0.0,
    grid: Grid | None = None,
    support: ArrayLike | None = None,
    support_radius_mm: float | None = None,
    threads: int | None = None,
    callback: Callable[[Iteration], object] | None = None,
    progress: bool = False,
    checkpoint: str | os.PathLike[str] | None = None,
    comm: Any = None,
    decomposition: str = "slabs",
    balance: bool = True,
) -> Image:
    """Reconstruct by ordered-subsets expectation maximisation.

    Args:
        scan: The counts and their model.
        iterations: Passes over all the data.
        subsets: Updates in each pass. They need not divide the views. If the counts are too few
            for the default, fewer are taken, and each iteration makes more passes to have as many
            updates. A number of your own that would lose activity gets a warning.
        mrp: The weight of the median root prior, from 0, for none, to below 1. 0.3 is usual.
        metz_mm: The FWHM of a Metz filter within the last update of each iteration.
        metz_power: Its power. 0 makes it a Gaussian, and more makes it sharper.
        smooth_mm: The FWHM of a Gaussian after each update, as in `ems`.
        grid: Where the voxels lie; by default `scan.default_grid()`.
        support: A mask of the voxels that may hold activity, or an image that is positive there.
        support_radius_mm: Keeps the activity within a cylinder about the scanner's axis.
        threads: By default OMP_NUM_THREADS, or else every core. The image does not depend on it.
        callback: Called with an `Iteration` after each one.
        progress: Show a progress bar on standard error.
        checkpoint: A file to save to after each iteration, and to resume from if it is there.
        comm: An mpi4py communicator. Each of its ranks makes the same call and gets the image.
            Rank 0 alone calls back, shows progress and uses the checkpoint.
        decomposition: How ranks share the work: 'slabs', which gives the serial bits, or 'views'.
        balance: Give slower ranks less work.
    """
    with team_of(comm) as team:
        scan = as_scan(scan)
        if decomposition not in SCHEMES:
            raise InputError(f"decomposition must be slabs or views, not {decomposition!r}")
        iterations = positive_integer(iterations, "iterations")
        adapt, asked = isinstance(subsets, DefaultSubsets), positive_integer(subsets, "subsets")
        sharing = team.size if decomposition == "slabs" else team.node_size
        images = 2 + min(asked, len(scan.counts)) * team.node_size // sharing
        grid = as_grid(scan.default_grid() if grid is None else grid, images=images)
        threads = team.threads(threads)
        projector = scan.projector(
            grid, support=support, support_radius_mm=support_radius_mm, threads=threads
        )
        model = PoissonModel(
            scan, projector, lambda fill: fill_in_slabs(team, fill, projector.support)
        )
        steadying = {"mrp": float(mrp), "metz_mm": float(metz_mm), "smooth_mm": float(smooth_mm)}
        steadying["metz_power"] = float(metz_power) if metz_mm else 0.0
        prior = _prior(projector, mrp, metz_mm, metz_power)
        smoothing = Filter(grid, smooth_mm, projector.kernel, threads) if smooth_mm else None
        name = "osem" if asked > 1 else "ems" if smoothing else "mlem"
        parameters = {
            "algorithm": name,
            "iterations": iterations,
            "subsets": asked,
            **steadying,
            "support_radius_mm": support_radius_mm,
            "support_voxels": int(np.count_nonzero(projector.support)),
            "decomposition": decomposition,
            "balance": balance,
        }
        team.require_same(scan, grid, parameters)

        leads = team.rank == 0
        saved = _open_checkpoint(checkpoint, scan, projector, asked, steadying) if leads else None
        if team.share(saved is not None and saved.is_resumable())[0]:
            adapt = False  # a run goes on as it began

        def trial_total(count: int) -> float:
            trial = SCHEMES[decomposition](team, model, None, balance=balance)
            return _trial_total(trial, count, scan._start())

        subsets = choose_subsets(model, asked, trial_total, adapt=adapt)
        ordered, passes = projector.subsets(subsets), asked // subsets
        if subsets != asked:
            parameters |= {"subsets": subsets, "passes_per_iteration": passes}
            settings = steadying | {"passes": passes}
            saved = saved and _open_checkpoint(checkpoint, scan, projector, subsets, settings)
        scheme = SCHEMES[decomposition](team, model, prior, balance=balance)
        image = scheme.image
        done = team.share(saved.load(iterations, image) if saved else 0)[0]
        steps = ((iterations - done) * passes + 1) * subsets
        with progress_bar(name.upper(), steps, show=progress and leads) as advance:
            for views in ordered:
                if done < iterations:
                    scheme.add_subset(views)
                advance()
            if not done:
                scheme.sum_sensitivities()
                if leads:
                    _make_first(image, model.total, scan._start())
            scheme.publish()
            for number in range(done + 1, iterations + 1):
                for update in range(updates := passes * subsets):
                    # In every update, a Metz filter's gain above 1 would build up into ringing.
                    scheme.prior = None if metz_mm and update < updates - 1 else prior
                    scheme.update(update % subsets)
                    if smoothing is not None:
                        scheme.smooth(smoothing)
                    advance()
                if saved is not None:
                    saved.save(number, image)
                if callback is not None and leads:
                    callback(Iteration(number, Image(image.copy(), grid, unit=scan.unit), model))

        result = Image(team.keep(image), grid, unit=scan.unit)
        scan._review(result)
        result.record = make_record(scan, parameters, team, threads)
        if done:
            result.record["resumed_after_iteration"] = done
        return result


def mlem(scan: Acquisition, *, iterations: int = 20, **options: Any) -> Image:
    """Reconstruct by maximum-likelihood EM. This is `osem` with one subset, and has its options."""
    return osem(scan, iterations=iterations, subsets=1, **options)


def ems(scan: Acquisition, *, smooth_mm: float | None = None, **options: Any) -> Image:
    """Reconstruct by smoothed EM: `mlem`, with a Gaussian of this FWHM after each iteration.

    By default it is three quarters of a voxel. The smoothing adds up over the iterations.
    """
    if smooth_mm is None:
        grid = options.get("grid") or as_scan(scan).default_grid()
        smooth_mm = 0.75 * min(as_grid(grid).voxel_mm)
    return mlem(scan, smooth_mm=smooth_mm, **options)


def _prior(projector: Projector, mrp: float, metz_mm: float, metz_power: float) -> Prior | None:
    setting = projector.kernel, projector.threads
    if mrp and metz_mm:
        raise InputError("choose the median root prior or the Metz filter, and not both")
    if metz_mm:
        return InterUpdateFilter(Filter(projector.grid, metz_mm, *setting, power=metz_power))
    if metz_power != 1:
        warn("--metz-power has no effect without --metz")
    return MedianRootPrior(mrp, *setting) if mrp else None


def _trial_total(scheme: Scheme, subsets: int, start: Floats | None) -> float:
    """The sum of plain OSEM's image, the same on every rank."""
    for views in scheme.projector.subsets(subsets):
        scheme.add_subset(views)
    scheme.sum_sensitivities()
    if scheme.team.rank == 0:
        _make_first(scheme.image, scheme.model.total, start)
    scheme.publish()
    for update in range(math.ceil(TRIAL_UPDATES / subsets) * subsets):
        scheme.update(update % subsets)
    return scheme.team.share(float(scheme.image.sum(dtype=float)))[0]


def _make_first(image: Floats, total_counts: float, start: Floats | None) -> None:
    """Turn the sensitivity into a start, or the level that explains the counts, where it sees."""
    if not (sensitivity := float(image.sum())):
        raise GeometryError("no view sees any voxel of the support; check the grid and the poses")
    level = np.float32(total_counts / sensitivity) if start is None else start
    np.multiply(image > 0, level, out=image)


def _open_checkpoint(
    path: str | os.PathLike[str] | None,
    scan: Acquisition,
    projector: Projector,
    subsets: int,
    steadying: dict[str, float],
) -> "Checkpoint | None":
    if path is None:
        return None
    from emitomo._io.checkpoint import Checkpoint

    settings: dict[str, Any] = {
        "grid": projector.grid.affine,
        "support": projector.support,
        "subsets": subsets,
    }
    settings |= {name: value for name, value in steadying.items() if value}
    return Checkpoint(Path(path), scan._identity() | settings)
