"""From the scans of some bed positions to an image of each tracer."""

import time
from collections.abc import Sequence
from typing import Any

import numpy as np

from emitomo._cluster.launcher import team_of
from emitomo._core.arrays import Doubles, Floats
from emitomo._core.attenuation import warn_if_misplaced
from emitomo._core.errors import GeometryError, InputError, warn
from emitomo._core.grid import Grid, affine_along
from emitomo._core.image import ARBITRARY_UNIT, Image, as_grid
from emitomo._core.isotopes import Isotope
from emitomo._pet.acquisition import (
    exposure_of,
    live_fraction_of,
    normalisation_of,
    placement_of,
    prompts_of,
    totals_of,
)
from emitomo._pet.scan import PetScan

from .checks import require_alike, warn_of_times, warn_of_unseen_slices, warn_of_unused
from .efficiency import SUBSETS
from .methods import METHODS, Problem, require_distinct
from .normalisation import DualIsotopeNormalisation, require_suited
from .rates import live_fractions
from .scan import DualIsotopeScan, channel_scans, recorded_rates, require_same_lines

TRACERS = "abcdefgh"


def separate_tracers(
    scans: DualIsotopeScan | Sequence[DualIsotopeScan],
    normalisation: DualIsotopeNormalisation,
    *,
    method: str = "joint",
    isotopes: Sequence[str | Isotope] | None = None,
    pure_tracer: bool = True,
    rate_index: str = "both",
    iterations: int = 4,
    subsets: int = SUBSETS,
    metz_mm: float = 0.0,
    metz_power: float = 1.0,
    grid: Grid | None = None,
    support_radius_mm: float | None = None,
    threads: int | None = None,
    comm: Any = None,
) -> dict[str, Image]:
    """Reconstruct an image of each tracer in a dual-isotope PET scan.

    Args:
        scans: One `DualIsotopeScan`, or one for each bed position. The `centre_mm` of its doubles
            says where each bed is.
        normalisation: The `DualIsotopeNormalisation` for this scanner and these emitters.
        method: 'joint' finds all images by one maximum-likelihood fit. 'sinogram' subtracts the
            triples before the reconstruction, and 'image' after it.
        isotopes: The radionuclide of each tracer. By default they are the scan's for 'a', and then
            the cylinders'. With them and absolute detector efficiencies, images are in Bq/mL at
            time zero.
        pure_tracer: Whether there is a tracer with no prompt gamma.
        rate_index: Which rates give the dead time, if the normalisation has a rate correction. It
            is 'both', 'triples' or 'none'.
        iterations: The number of passes over all the data.
        subsets: The number of updates in each pass.
        metz_mm: The FWHM in mm of a Metz filter, as in `osem`, or 0 for none.
        metz_power: The power of that filter.
        grid: The grid of the images. By default it covers all the beds.
        support_radius_mm: Keep the activity within this distance of the scanner's axis, in mm.
        threads: The number of threads. By default it is OMP_NUM_THREADS, or else one for each core.
        comm: An mpi4py communicator, whose ranks all make the same call and share the work.

    Returns:
        A dictionary of images. 'a' is the tracer with no prompt gamma, and 'b', 'c' and so on are
        those of the normalisation's cylinders.

    Example:
        >>> scan = emitomo.read_dual_isotope("mouse/doubles.hs", "mouse/triples.hs")
        >>> normalisation = emitomo.read_dual_isotope_normalisation("dual-normalisation.npz")
        >>> list(emitomo.separate_tracers(scan, normalisation))
        ['a', 'b']
    """
    began = time.perf_counter()
    with team_of(comm) as team:
        beds = list(scans) if isinstance(scans, Sequence) else [scans]
        if method not in METHODS:
            raise InputError(f"method must be one of {', '.join(METHODS)}, not {method!r}")
        if not beds or not all(isinstance(each, DualIsotopeScan) for each in beds):
            raise InputError("each bed position must be a DualIsotopeScan")
        for bed in beds:
            require_suited(normalisation, bed)
        if not any(prompts_of(each) for bed in beds for each in bed.triples):
            raise InputError("there are no triples at all; check the gamma's threshold and window")
        nuclides = _isotopes(isotopes, beds[0].doubles, normalisation, pure_tracer)
        require_alike(beds)
        warn_of_times(beds, nuclides)
        warn_of_unused(beds, normalisation, rate_index)
        grid = as_grid(default_grid(beds) if grid is None else grid, images=20)
        options = {"iterations": iterations, "subsets": subsets, "metz_mm": metz_mm}
        options |= {"metz_power": metz_power}
        running = {"threads": team.threads(threads), "comm": comm}
        weights = bed_weights(beds, grid)
        warn_of_unseen_slices(weights)

    sums, reports = np.zeros((len(normalisation.gammas) + pure_tracer, *grid.shape), "f4"), []
    with team_of(comm):  # or a rank that fails between two reconstructions is waited for
        for bed, weight in zip(beds, weights, strict=True):
            first, last = np.flatnonzero(weight)[[0, -1]]
            part = Grid((*grid.shape[:2], last - first + 1), grid.affine @ _along_k(first))
            setting = part, support_radius_mm, rate_index, pure_tracer, options | running
            problem, report = _problem(bed, normalisation, *setting)
            images = METHODS[method](problem)
            if not bed.inclusive:
                images[int(pure_tracer) :] *= 1 + problem.voxel_ratios.sum(axis=0)
            for image, nuclide in zip(images, nuclides or (), strict=False):
                image *= exposure_of(problem.channels[0])
                image /= exposure_of(problem.channels[0].replace(isotope=nuclide))
            sums[..., first : last + 1] += images * weight[first : last + 1]
            reports.append(report)

    warn_if_misplaced(beds[0].doubles.mu, Image(sums.sum(axis=0), grid))
    unit = problem.channels[0].replace(isotope=nuclides and nuclides[0]).unit
    if unit == ARBITRARY_UNIT and normalisation_of(problem.channels[0]).absolute:
        warn("the unit is arbitrary without the duration and every tracer's isotope (`isotopes`)")
    record = {
        "parameters": {"algorithm": method, "rate_index": rate_index, **options},
        "beds": reports,
        "kernel": problem.projector.kernel,
        "threads": running["threads"],
        "ranks": team.size,
        "seconds": {"reconstruction": time.perf_counter() - began},
    }
    names = [each.name for each in nuclides] if nuclides else [None] * len(sums)
    return {
        letter: Image(data, grid, unit=unit, record={"isotope": name, **record})
        for letter, data, name in zip(TRACERS[not pure_tracer :], sums, names, strict=False)
    }


def default_grid(beds: Sequence[DualIsotopeScan]) -> Grid:
    field = beds[0].doubles.default_grid()
    heights = np.array([bed.doubles.centre_mm[2] for bed in beds]) - beds[0].doubles.centre_mm[2]
    below, above = np.rint(np.array([-heights.min(), heights.max()]) / field.voxel_mm[2]).astype(
        int
    )
    return Grid((*field.shape[:2], field.shape[2] + below + above), field.affine @ _along_k(-below))


def bed_weights(beds: Sequence[DualIsotopeScan], grid: Grid) -> Floats:
    """[bed, slice]: each one's share of the image."""
    weights = np.array([_axial_weights(bed.doubles, grid) for bed in beds])
    if not weights.any(axis=1).all():
        raise GeometryError("a bed position lies outside the grid")
    if len({tuple(bed.doubles.centre_mm) for bed in beds}) < len(beds):
        warn(
            "some bed positions are at one place, and so are averaged (`centre_mm` gives "
            "their places)"
        )
    return weights / np.maximum(weights.sum(axis=0), 1e-30)


def _along_k(slices: int) -> Doubles:
    shift = np.eye(4)
    shift[2, 3] = slices
    return shift


def _axial_weights(scan: PetScan, grid: Grid) -> Floats:
    """The sensitivity of each slice falls to nothing at the ends of the scanner."""
    scanner, affine = scan.layout.scanner, affine_along(placement_of(scan).local(grid), scan.axes)
    heights = np.abs(affine[2, 3] + affine[2, 2] * np.arange(grid.shape[2]))
    reach = (scanner.rings * scanner.ring_pitch_mm + abs(affine[2, 2])) / 2
    return np.maximum(reach - heights, 0).astype(np.float32)


def _isotopes(
    given: Sequence[str | Isotope] | None,
    doubles: PetScan,
    normalisation: DualIsotopeNormalisation,
    pure_tracer: bool,
) -> list[Isotope] | None:
    own = [each.isotope for each in normalisation.gammas]
    if given is None:
        pure = doubles.isotope if doubles.isotope not in own else None
        known = [each for each in [pure] * pure_tracer + own if each]
        return known if len(known) == len(own) + pure_tracer else None
    if isinstance(given, str) or len(given) != len(own) + pure_tracer:
        raise InputError(f"give {len(own) + pure_tracer} isotopes, one for each tracer")
    nuclides = [Isotope.named(each) if isinstance(each, str) else each for each in given]
    for nuclide, cylinder in zip(nuclides[pure_tracer:], own, strict=True):
        if cylinder and cylinder.lines and nuclide.lines != cylinder.lines:
            raise InputError(f"the normalisation is of {cylinder.name}, and not of {nuclide.name}")
    return nuclides


def _problem(
    bed: DualIsotopeScan,
    normalisation: DualIsotopeNormalisation,
    grid: Grid,
    support_radius_mm: float | None,
    rate_index: str,
    pure_tracer: bool,
    options: dict[str, Any],
) -> tuple[Problem, dict[str, Any]]:
    gammas, correction = normalisation.gammas, normalisation.rates
    channels = channel_scans(
        bed, normalisation=bed.doubles.normalisation or normalisation.detectors
    )
    doubles = channels[0]
    live = live_fractions(correction, recorded_rates(bed), rate_index)
    if correction is None:
        live = live * live_fraction_of(bed.doubles)
    cylinders = [live_fractions(correction, each.rates_cps, rate_index) for each in gammas]
    to_true = [np.float32(pairs / thirds) for pairs, thirds in cylinders]
    local = placement_of(doubles).local(grid)
    ratios = np.stack(
        [k * g.on_grid(local, doubles.axes) for k, g in zip(to_true, gammas, strict=True)], 1
    )
    require_distinct(ratios)
    recorded = sum(np.subtract(*totals_of(each)) for each in channels[1:]) / live[1]
    most = ratios.sum(axis=0).max() + bed.chance.sum()
    if recorded > 1.2 * most * np.subtract(*totals_of(doubles)) / live[0]:
        warn("the scan has more triples for each double than the cylinder; check its energy window")

    def bin_factors() -> Floats:
        require_same_lines(normalisation.layout, doubles.layout, "the cylinders", "the scan")
        return np.stack([each.bins for each in gammas], axis=1)

    projector = doubles.projector(
        grid, support_radius_mm=support_radius_mm, threads=options["threads"]
    )
    by_channel = np.append(live[0], [live[1]] * len(gammas))
    report = {
        "centre_mm": doubles.centre_mm,
        "start_seconds": doubles.start_seconds,
        "seconds": doubles.seconds,
        "rates_cps": recorded_rates(bed),
        "chance": bed.chance,
        "live_fractions": live,
        "rate_factors": [live[0] / live[1] / each for each in to_true],
    }
    problem = Problem(
        channels, projector, by_channel, bed.chance, ratios, bin_factors, pure_tracer, options
    )
    return problem, report
