"""Terms of the model that come from other scans: normalisation and attenuation."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from emitomo._core.arrays import (
    Doubles,
    Floats,
    Indices,
    finite_numbers,
    non_negative_number,
    positive_number,
)
from emitomo._core.errors import GeometryError, InputError, require_kind, warn
from emitomo._core.image import Image
from emitomo._core.kernel import batches
from emitomo._recon.analytic import Job

from .acquisition import (
    PetAcquisition,
    duration_of,
    exposure_of,
    live_fraction_of,
    net_counts,
    normalisation_of,
    placement_of,
    prompts_of,
)
from .analytic import back_project_planes, flattened, on_equal_bins, run_pet
from .crystal_pairs import fit_crystals, pair_products, partner_sums, ratio_of
from .event_loading import load
from .gains import bin_gains, pairs_per_plane
from .layout import bin_steps, lors_of, ring_pairs
from .list_mode import ListModeScan, frame_of
from .normalisation import Normalisation
from .rebinning import rebinner
from .scan import PetScan
from .scanner import CrystalScanner, RingScanner, live_crystals
from .unmeasured import unmeasured

WATER_PER_CM = 0.096  # at 511 keV
_INNER = 0.9  # of a cylinder's radius. Nearer its wall, a small error of position is a large one
_ROUNDS = 10
_FEWEST_PER_CRYSTAL = 100
_AIR_PER_MM = 0.0012  # below this, a smoothed transmission image holds only noise


def normalisation_from_blank(
    blank: PetAcquisition, *, rod_radius_mm: float | None = None
) -> Normalisation:
    """Measure a PET scanner's relative efficiencies from a blank scan.

    Args:
        blank: A scan of a source that lights all lines alike, or of circling rods.
        rod_radius_mm: The radius at which the rods circle, in mm. It allows for their lighting the
            outer lines more.

    Returns:
        A `Normalisation` that is not absolute.

    Example:
        >>> normalisation = emitomo.normalisation_from_blank(emitomo.read_pet("blank.hs"))
        >>> scan = emitomo.read_pet("sinograms.hs", normalisation=normalisation)
    """
    require_kind(blank, PetAcquisition, "blank")
    if rod_radius_mm is None:
        return _fitted(blank, lambda offsets, secants: np.ones_like(offsets * secants), None)
    radius = positive_number(rod_radius_mm, "the rods' radius")

    def source(offsets: Doubles, secants: Doubles) -> Doubles:
        inside = np.abs(offsets) < 0.98 * radius
        return inside * secants / np.sqrt(np.where(inside, radius**2 - offsets**2, 1))

    return _fitted(blank, source, None)


def normalisation_from_cylinder(
    scan: PetAcquisition,
    *,
    radius_mm: float,
    bq_per_ml: float | None = None,
    mu_per_cm: float = WATER_PER_CM,
    centre_mm: ArrayLike = 0.0,
) -> Normalisation:
    """Measure a PET scanner's efficiencies from a scan of a uniform cylinder.

    Args:
        scan: The scan. The cylinder must be longer than the scanner.
        radius_mm: The radius of the cylinder, in mm.
        bq_per_ml: Its activity at time zero, in Bq/mL. The scan then needs `isotope` and `seconds`.
        mu_per_cm: Its linear attenuation coefficient in 1/cm, by default that of water.
        centre_mm: The x and y of its axis, in mm.

    Returns:
        A `Normalisation`. With `bq_per_ml` it is absolute, so that images come out in Bq/mL.

    Example:
        >>> cylinder = emitomo.read_pet("cylinder.hs")
        >>> found = emitomo.normalisation_from_cylinder(cylinder, radius_mm=80, bq_per_ml=20)
        >>> emitomo.read_pet("sinograms.hs", normalisation=found).unit
        'Bq/mL'
    """
    require_kind(scan, PetAcquisition, "scan")
    radius, mu = (
        positive_number(radius_mm, "the cylinder's radius"),
        non_negative_number(mu_per_cm, "mu") / 10,
    )
    if bq_per_ml is not None and not (scan.isotope and duration_of(scan)):
        raise InputError("the cylinder's activity needs `isotope` and `seconds` too")

    def source(offsets: Doubles, secants: Doubles) -> Doubles:
        chords = 2 * np.sqrt(np.maximum(radius**2 - offsets**2, 0)) * secants
        return (np.abs(offsets) < _INNER * radius) * chords * np.exp(-mu * chords)

    scale = None if bq_per_ml is None else positive_number(bq_per_ml, "the activity")
    return _fitted(scan, source, scale, finite_numbers(centre_mm, "the cylinder's centre", 2))


def _fitted(
    scan: PetAcquisition, source: Any, bq_per_ml: float | None, centre: Any = (0, 0)
) -> Normalisation:
    """`source` gives a line's integral, from its distance to the centre and its tilt's secant."""
    scan = scan.without_time_of_flight()
    scan = scan.replace(normalisation=None, mu=None, calibration_factor=None)
    if prompts_of(scan) < _FEWEST_PER_CRYSTAL * len(scan.scanner) / 2:
        if not prompts_of(scan):
            raise InputError("the normalisation scan holds no counts")
        warn(
            f"the normalisation has only {2 * prompts_of(scan) / len(scan.scanner):.0f} counts a "
            "crystal"
        )
    scale, absolute = (bq_per_ml or 1) * exposure_of(scan), bq_per_ml is not None
    if isinstance(scan, ListModeScan) and isinstance(scan.scanner, CrystalScanner):
        crystals, radial = _from_events(scan, source, centre) / np.sqrt(scale), None
    else:
        scan = scan.sinograms()  # whose only efficiencies are a file's, for pairs of modules
        means, net = _ideal_means(scan, source, centre) * np.float32(scale), net_counts(scan)
        means[unmeasured(scan.counts, scan.layout)] = 0
        means *= 1 if (factors := normalisation_of(scan).bins) is None else factors
        if scan.layout.bin_mm:  # such bins have no crystals, so each gets a factor of its own
            bins = np.maximum(ratio_of(net, means), 0)
            typical = bins[means > 0].mean()
            bins = np.where(means > 0, bins, typical) / (1 if absolute else typical)
            return Normalisation(scan.scanner, bins=bins, layout=scan.layout, absolute=absolute)
        crystals, radial = _from_sinograms(scan, net * (means > 0), means)
    if not crystals.any():
        raise GeometryError("no count of the normalisation scan lies on a line through its source")
    crystals /= 1 if absolute else crystals[crystals > 0].mean()
    return Normalisation(scan.scanner, crystals=crystals, radial=radial, absolute=absolute)


def _ideal_means(scan: PetScan, source: Any, centre: Doubles) -> Floats:
    layout, lines = scan.layout, lors_of(scan.layout)
    first, second, planes = ring_pairs(layout)
    climbs = np.bincount(planes, (second - first) ** 2) / pairs_per_plane(layout)
    secants = np.sqrt(
        1 + climbs[:, None] * (layout.scanner.ring_pitch_mm / 2 / lines.half_lengths_mm) ** 2
    )
    offsets = lines.offsets_mm - centre[0] * np.cos(lines.angles) - centre[1] * np.sin(lines.angles)
    gains = bin_gains(layout, summed=scan.summed)
    return np.array([(gains * source(view, secants)).astype(np.float32) for view in offsets])


def _from_sinograms(scan: PetScan, counts: Floats, means: Floats) -> tuple[Floats, Floats]:
    """Rounds of EM for the crystals and for the radial factors, in turn."""
    layout, views = scan.layout, np.arange(len(counts))
    assert isinstance(scan.scanner, RingScanner)
    means /= layout.mash * pairs_per_plane(layout)[:, None]
    crystals, radial = live_crystals(scan.scanner), np.ones(layout.bins, np.float32)
    # Both sides of the axis have the same factor. Any difference is the crystals'.
    distances = np.abs(bin_steps(layout))
    profile = np.bincount(distances, counts.sum(axis=(0, 1), dtype=float))
    for _ in range(_ROUNDS):
        products = pair_products(layout, crystals, views)
        expected = np.bincount(distances, np.einsum("vpb,vpb->b", products, means, dtype=float))
        if not (lit := np.flatnonzero((expected > 0) & (profile > 0))).size:
            return 0 * crystals, radial
        level = profile[lit].sum() / expected[lit].sum()
        radial = np.interp(distances, lit, profile[lit] / expected[lit] / level).astype(np.float32)
        fans = np.maximum(crystals * partner_sums(layout, ratio_of(counts, products), crystals), 0)
        weighted = means * radial
        crystals = fit_crystals(fans, lambda c, w=weighted: partner_sums(layout, w, c), crystals, 1)  # type: ignore[misc]
    whole = np.arange(scan.scanner.bins) - scan.scanner.bins // 2
    return crystals, np.interp(whole, bin_steps(layout), radial).astype(np.float32)


def _from_events(scan: ListModeScan, source: Any, centre: Doubles) -> Floats:
    scanner, frame = scan.scanner, frame_of(scan)
    pairs, rates, _ = load(frame, scan.randoms)
    x, y, z = (scanner.positions_mm - (*centre, 0)).T.astype(np.float32)
    everyone = np.arange(len(scanner))

    def means(a: Indices, b: Indices) -> Floats:
        length = np.maximum(np.hypot(x[a] - x[b], y[a] - y[b]), 1e-6)
        offsets, secants = (x[a] * y[b] - x[b] * y[a]) / length, np.hypot(1, (z[a] - z[b]) / length)
        return (source(offsets, secants) * frame.pair_gains(a, b)).astype(np.float32)

    def all_pairs(job: Any) -> Doubles:
        rows = batches(len(scanner), max(1, 2**20 // len(scanner)))
        return np.concatenate([job(means(everyone[row, None], everyone)) for row in rows])

    fans = np.zeros(len(scanner))
    for batch in batches(len(pairs), 2**12):
        a, b = pairs[batch].reshape(-1, 2).T
        fans += np.bincount(np.append(a, b), np.tile(means(a, b) > 0, 2), len(fans))
    if rates is not None:
        fans = np.maximum(fans - rates * all_pairs(lambda block: (block > 0) @ rates), 0)
    return fit_crystals(
        fans, lambda c: all_pairs(lambda block: block @ c), live_crystals(scanner), _ROUNDS
    )


def attenuation_from_transmission(
    transmission: PetAcquisition, blank: PetAcquisition, **options: Any
) -> Image:
    """Make a PET attenuation map from a transmission scan and a blank scan.

    The map is the filtered back-projection of the logarithm of the blank over the transmission. The
    scans' durations put them on one scale. Without those, the outermost bins are taken to pass
    through air.

    Args:
        transmission: The scan of the external source with the patient in place.
        blank: The scan of the same source with the scanner empty.
        **options: Arguments of `fbp`, such as `cutoff` and `grid`.

    Returns:
        The map, as an `Image` in 1/mm.

    Example:
        >>> transmission, blank = emitomo.read_pet("transmission.hs"), emitomo.read_pet("blank.hs")
        >>> emitomo.attenuation_from_transmission(transmission, blank).unit
        '1/mm'
    """
    require_kind(transmission, PetAcquisition, "transmission")
    require_kind(blank, PetAcquisition, "blank")

    def method(scan: PetAcquisition, job: Job) -> tuple[str, Floats]:
        scan, flat = flattened(scan, 3)
        through, free = (
            rebinner(each.layout, flat)(net_counts(each)) / np.float32(live_fraction_of(each))
            for each in (scan, blank.sinograms(scan.layout))
        )
        if (seconds := duration_of(scan)) and (blank_seconds := duration_of(blank)):
            ratio = seconds / blank_seconds
        else:
            outer = np.abs(bin_steps(flat)) > 0.4 * flat.bins
            ratio = through[..., outer].sum() / max(free[..., outer].sum(), 1e-30)
            warn("the transmission or the blank has no duration; taking their outer bins as air")
        if not (ratio > 0 and through.sum() > 0):
            raise InputError("the transmission or the blank holds no counts")
        if through.sum() > 1.1 * ratio * free.sum():
            raise InputError("the transmission has a higher rate than the blank; are they swapped?")
        # Half a count more takes the bias out of the logarithm of a few.
        step = 0.5 * min(1.0, float(through.mean()))
        depths = np.log(ratio * (np.maximum(free, 0) + step) / (np.maximum(through, 0) + step))
        live = free > 0.1 * np.median(free, axis=(0, 2), keepdims=True)
        return "transmission", back_project_planes(
            *on_equal_bins(depths, live, flat), placement_of(scan), job
        )

    plain = transmission.without_time_of_flight().replace(mu=None, normalisation=None)
    image = run_pet(plain, method, **options)
    matter = image.smoothed(3 * max(image.grid.voxel_mm)).data > _AIR_PER_MM
    return Image(np.maximum(image.data, 0) * matter, image.grid, unit="1/mm", record=image.record)
