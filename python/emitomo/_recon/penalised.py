"""Penalised maximum likelihood, with defaults that follow from the data."""

from dataclasses import asdict
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from emitomo._cluster.launcher import team_of
from emitomo._core.acquisition import Acquisition
from emitomo._core.arrays import Floats, non_negative_number, positive_integer
from emitomo._core.errors import InputError, warn
from emitomo._core.grid import Grid
from emitomo._core.image import Image
from emitomo._core.progress import progress_bar
from emitomo.priors import Prior, RelativeDifference

from .noise import MOST_SUBSETS, default_beta, default_subsets, default_tolerance, measure_noise
from .penalty import Penalty, as_prior, fingerprint
from .run import Callback, PathLike, Run
from .svrg import Progress, Svrg, first_image, spread_out

_TOLERANCE_FOR_A_GIVEN_BETA = 0.001
_LEAST_ITERATIONS = 3  # to stop by the noise
_MOST_UPDATES = 800
_MOST_PLAIN_ITERATIONS = 4
_MOST_BETA = 1e30  # float32 must still hold its products
_MOST_ACTIVITY_LOST = 0.1
_IMAGES = 14  # beside one for each subset


def reconstruct(
    scan: Acquisition,
    *,
    prior: Prior | None = None,
    strength: float = 1.0,
    beta: float | None = None,
    subsets: int | None = None,
    iterations: int | None = None,
    tolerance: float | None = None,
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
    """Reconstruct by penalised likelihood, with settings that are chosen to suit the data.

    The result maximises the log-likelihood minus beta times a prior, which keeps the noise down.
    Unless you give them, it chooses the subsets, beta and when to stop.

    Args:
        scan: The counts and their model, such as `read_spect` or `read_pet` returns.
        prior: One of `emitomo.priors`, or your own. By default it is `RelativeDifference()`.
        strength: A factor on the beta that suits the data's noise. More gives a smoother image.
        beta: The weight of the prior itself, in place of `strength`.
        subsets: The number of updates in each iteration. By default it is 12, or fewer if the views
            or the counts are few.
        iterations: The number of iterations to make, in place of stopping by itself.
        tolerance: Stop once an iteration changes the smoothed image by less than this fraction. By
            default it stops once the change is small beside the image's noise, or at 0.001 with a
            `beta` of your own. If you also give `iterations`, whichever comes first stops it.
        initial: The first image. By default it comes from one pass like that of OSEM.
        grid: The grid of the image. By default it is `scan.default_grid()`.
        support: A mask of the voxels that may hold activity, or an image that is positive in them.
        support_radius_mm: Keep the activity within this distance of the scanner's axis, in mm.
        threads: The number of threads. By default it is OMP_NUM_THREADS, or else one for each core.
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
        An `Image` in the scan's `unit`. Its `record` has the settings that were chosen.

    Example:
        >>> scan = emitomo.read_spect("scan.hs")
        >>> image = emitomo.reconstruct(scan)
        >>> smoother = emitomo.reconstruct(scan, strength=3)
    """
    with team_of(comm) as team:
        prior = RelativeDifference() if prior is None else as_prior(prior)
        strength = non_negative_number(strength, "strength")
        beta = None if beta is None else non_negative_number(beta, "beta")
        if beta is not None and strength != 1:
            raise InputError("give strength or beta, and not both")
        if subsets is not None:
            subsets = positive_integer(subsets, "subsets")
        by_noise = iterations is None and tolerance is None and beta is None
        if iterations is not None:
            iterations = positive_integer(iterations, "iterations")
        elif tolerance is None and beta is not None:
            tolerance = _TOLERANCE_FOR_A_GIVEN_BETA
        tolerance = non_negative_number(tolerance or 0, "tolerance")
        run = Run(
            team,
            scan,
            images=_IMAGES + (subsets or MOST_SUBSETS),
            grid=grid,
            support=support,
            support_radius_mm=support_radius_mm,
            initial=initial,
            threads=threads,
            decomposition=decomposition,
            balance=balance,
        )
        if run.model.likelihood.signed:
            raise InputError("the counts must not be negative")
        asked = {
            "algorithm": "map",
            "prior": fingerprint(prior, run.division, run.threads) if checkpoint else "",
            "strength": strength if beta is None else None,
            "beta": beta,
            "subsets": subsets,
        }
        stopping = {"iterations": iterations, "tolerance": None if by_noise else tolerance}
        run.agree(asked | {"prior": _describe(prior)} | stopping)
        saved = run.checkpoint(checkpoint, {name: repr(value) for name, value in asked.items()})
        done, state, stored = run.resume(saved, iterations or np.inf)

        sensitivity = run.model.sensitivity(run.model.views)
        if done:
            solver, facts = _resumed(run, prior, sensitivity, state, stored), state["facts"]
        elif started := _started(run, prior, sensitivity, strength, beta, subsets):
            solver, facts = started
        else:
            warn("the scan holds no counts that the image could explain, so the image is zero")
            run.parameters |= {"beta": beta or 0.0, "subsets": subsets or 1, "iterations": 0}
            return run.result(np.zeros_like(sensitivity), 0)
        del sensitivity, stored

        now = solver.progress
        if by_noise:
            tolerance = default_tolerance(facts["noise"]["voxel_snr"], strength)
            run.parameters["tolerance"] = tolerance
        most = iterations or _MOST_UPDATES // min(now.subsets, 8)
        with progress_bar("MAP", iterations, show=progress and run.leads) as advance:
            while now.iterations < most and not _is_settled(now, tolerance, by_noise):
                solver.iterate()
                state = {"progress": asdict(now), "names": list(solver.images), "facts": facts}
                run.save(saved, now.iterations, solver.images, **state)
                run.call_back(callback, now.iterations, solver.images["image"], now.epochs)
                advance()
        stopped_by = "noise" if by_noise else "tolerance"
        if not _is_settled(now, tolerance, by_noise):
            stopped_by = "iterations"
        if iterations is None and stopped_by == "iterations":
            warn(
                f"the image still changes by {now.change:.2g} an iteration after {most}, and has "
                "not converged; give a stronger prior, or more iterations"
            )
        if (lost := solver.activity_lost()) > _MOST_ACTIVITY_LOST:
            warn(
                f"the prior lowers the total activity by about {lost:.0%}, since the counts are "
                "few or it is strong; a lower strength or beta keeps more"
            )
        run.parameters |= {"beta": now.beta, "subsets": now.subsets, "iterations": now.iterations}
        own = solver.images["image"]
        del solver
        image = run.result(own, done)
        image.record["convergence"] = {
            "stopped_by": stopped_by,
            "last_change": now.change,
            "epochs": now.epochs,
            "step_length": now.length,
            "activity_lost": lost,
        }
        image.record |= facts
        return image


def _is_settled(progress: Progress, tolerance: float, by_noise: bool) -> bool:
    """Only an anchor ends the subsets' limit cycle, but the noise hides that cycle."""
    least = _LEAST_ITERATIONS if by_noise else progress.plain_iterations + 1
    return progress.iterations >= least and progress.change < tolerance


def _describe(prior: Prior) -> str:
    """Without an address, which would differ among ranks."""
    return repr(prior) if type(prior).__module__.startswith("emitomo.") else type(prior).__name__


def _started(
    run: Run,
    prior: Prior,
    sensitivity: Floats,
    strength: float,
    beta: float | None,
    subsets: int | None,
) -> tuple[Svrg, dict[str, Any]] | None:
    """The solver, and what the record says of the noise; unless the solution is zero."""
    model, division, facts = run.model, run.division, {}
    if subsets:
        run.projector.subsets(subsets)  # refuses more than there are views
    # The first pass ignores `subsets` and `initial`, so that beta and the prior do too.
    ordered = spread_out(run.projector.subsets(default_subsets(model)))
    image, epochs = first_image(model, sensitivity, ordered), 1.5
    if not (model.likelihood.total and (peak := division.maximum(image)) > 0):
        return None
    penalty = Penalty(prior, division, peak, run.threads)
    if beta is None:
        noise = measure_noise(model, image, sensitivity, ordered[0])
        epochs += 1 / len(ordered)
        beta = strength * default_beta(model, penalty, noise)
        facts["noise"] = {
            "count_value": noise.count_value,
            "voxel_snr": noise.snr,
            "detail": noise.detail,
        }
    if beta > _MOST_BETA:
        raise InputError(f"beta must be at most {_MOST_BETA:g}, not {beta:g}")
    plain = _MOST_PLAIN_ITERATIONS
    if run.initial is not None:
        image, plain = run.initial[division.planes] * (sensitivity > 0), 0
    progress = Progress(beta, peak, subsets or len(ordered), plain, epochs)
    return Svrg(model, penalty, sensitivity, {"image": image}, progress), facts


def _resumed(
    run: Run, prior: Prior, sensitivity: Floats, state: dict[str, Any], stored: dict[str, Floats]
) -> Svrg:
    try:
        progress, names = Progress(**state["progress"]), state["names"]
    except (KeyError, TypeError):
        raise InputError("the checkpoint is damaged: it lacks the solver's state") from None
    images = {name: run.division.from_leader(stored.get(name)) for name in names}
    penalty = Penalty(prior, run.division, progress.peak, run.threads)
    return Svrg(run.model, penalty, sensitivity, images, progress)
