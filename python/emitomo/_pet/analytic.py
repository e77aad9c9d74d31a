"""Filtered back-projection for PET: of planes, after single-slice rebinning, and in 3D."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from emitomo import _kernels
from emitomo._cluster.divisions import fill_in_slabs
from emitomo._core.acquisition import efficiencies_of
from emitomo._core.arrays import Doubles, Floats, padded
from emitomo._core.errors import GeometryError, InputError
from emitomo._core.grid import affine_along
from emitomo._core.image import Image
from emitomo._core.kernel import batches
from emitomo._core.machine import active_kernel
from emitomo._core.support import support_runs
from emitomo._recon.analytic import Job, run_analytic
from emitomo._recon.filters import colsher_filtered, ramp_filtered

from .acquisition import PetAcquisition, exposure_of, net_counts, placement_of, summed_for
from .crystal_pairs import ratio_of
from .kernels import SinogramKernel, Space
from .layout import SinogramLayout, arc_corrected_layout, changed_layout, lors_of, ring_sums
from .list_mode import ListModeScan, default_layout
from .projector import Placement
from .rebinning import rebinner
from .scan import PetScan, measured_gains
from .scanner import field_radius_mm
from .unmeasured import unmeasured

_FIRST_IMAGE_DIFFERENCE = 3  # the ring differences that make 3DRP's first image


def ssrb(scan: PetAcquisition, **options: Any) -> Image:
    """Reconstruct PET by single-slice rebinning (SSRB) and then filtered back-projection.

    Each line is moved to the plane of its middle, so oblique lines blur what is far from the axis.

    Args:
        scan: PET sinograms or list mode.
        **options: Arguments of `fbp`, such as `filter`, `cutoff` and `grid`.

    Returns:
        An `Image` in the scan's `unit`.

    Example:
        >>> image = emitomo.ssrb(emitomo.read_pet("sinograms.hs"), filter="ramp")
    """
    return run_pet(scan, lambda s, job: ("ssrb", _planar(s, job, len(s.scanner))), **options)


def fbp3d(scan: PetAcquisition, **options: Any) -> Image:
    """Reconstruct PET by 3D filtered back-projection with reprojection (3DRP).

    The lines that the scanner misses are filled in by projecting a first image, made in 2D.

    Args:
        scan: PET sinograms or list mode.
        **options: Arguments of `fbp`, such as `filter`, `cutoff` and `grid`.

    Returns:
        An `Image` in the scan's `unit`.

    Example:
        >>> image = emitomo.fbp3d(emitomo.read_pet("sinograms.hs"), cutoff=0.8)
    """
    return run_pet(scan, _reprojection, **options)


def direct_planes(scan: PetAcquisition, job: Job) -> tuple[str, Floats]:
    return "fbp", _planar(scan, job, 1)


def run_pet(
    scan: PetAcquisition,
    method: Callable[[PetAcquisition, Job], tuple[str, Floats]],
    **options: Any,
) -> Image:
    if not isinstance(scan, PetAcquisition):
        raise InputError(f"this method is for PET scans, and not for a {type(scan).__name__}")
    scan = summed_for(scan, "filtered back-projection")
    return run_analytic(scan, method, placement_of(scan).support, **options)


def flattened(scan: PetAcquisition, most: int) -> tuple[PetScan, SinogramLayout]:
    """Sinograms, and one segment for the middle one and all with ring differences up to `most`."""
    if isinstance(scan, ListModeScan):
        lines = default_layout(scan)
        most = min(most, lines.scanner.max_ring_difference)
        scan = scan.sinograms(
            changed_layout(lines, segments=[(-most, most)]) if most == 1 else lines
        )
    assert isinstance(scan, PetScan)
    own = [(a, b) for a, b in scan.layout.segments if a <= 0 <= b or max(-a, b) <= most]
    if not own:
        raise GeometryError("these sinograms have no direct planes")
    return scan, changed_layout(scan.layout, segments=[(own[0][0], own[-1][1])])


def _planar(scan: PetAcquisition, job: Job, most: int) -> Floats:
    scan, flat = flattened(scan, most)
    return back_project_planes(*_integrals(scan, flat, job.threads), placement_of(scan), job)


def _integrals(
    scan: PetScan, layout: SinogramLayout, threads: int
) -> tuple[Floats, SinogramLayout]:
    """Line integrals in a coarser layout, on equal bins.

    Each line is corrected for its own attenuation and weighed by its crystals' efficiency.
    """
    integrals, gains = _line_integrals(scan, threads)
    if layout != scan.layout:
        rebinned = rebinner(scan.layout, layout)
        weights = measured_gains(scan, unmeasured(scan.counts, scan.layout))
        gains = rebinned(np.broadcast_to(weights, gains.shape))
        integrals = ratio_of(rebinned(integrals * weights), gains)
    return on_equal_bins(integrals, gains > 0, layout)


def on_equal_bins(
    values: Floats, live: Any, layout: SinogramLayout
) -> tuple[Floats, SinogramLayout]:
    """Interpolated along each row, from its live bins alone, so that gaps close."""
    equal, places = arc_corrected_layout(layout), lors_of(layout).offsets_mm
    wanted, result = lors_of(equal).offsets_mm, np.zeros(equal.shape, np.float32)
    position = np.interp(wanted, places, np.arange(len(places)))
    below = position.astype(int)
    above, share = np.minimum(below + 1, len(places) - 1), (position - below).astype(np.float32)
    for out, sinogram, alive in zip(result, values, live, strict=True):
        out[:] = sinogram[:, below] * (1 - share) + sinogram[:, above] * share
        for plane in np.flatnonzero(alive.any(axis=1) & ~alive.all(axis=1)):
            out[plane] = np.interp(wanted, places[alive[plane]], sinogram[plane, alive[plane]])
    return result, equal


def back_project_planes(
    integrals: Floats, layout: SinogramLayout, place: Placement, job: Job
) -> Floats:
    """2D FBP of one segment with equal bins."""
    filtered = ramp_filtered(integrals, layout.bin_mm or 0, window=job.filter, cutoff=job.cutoff)
    filtered *= np.pi / len(filtered)
    sums = ring_sums(layout, layout.segments[0])
    return _back_projected([(filtered.astype(np.float32), sums, 0.0)], layout, place, job)


def _reprojection(scan: PetAcquisition, job: Job) -> tuple[str, Floats]:
    scan = scan.sinograms(default_layout(scan, 3) if isinstance(scan, ListModeScan) else None)
    layout, place = scan.layout, placement_of(scan)
    field = place.default_grid()
    everywhere = place.support(field, None, None)
    first = _planar(scan, replace(job, grid=field, support=everywhere), _FIRST_IMAGE_DIFFERENCE)
    most = min(-layout.segments[0][0], layout.segments[-1][1])
    if layout.segments == tuple((n, n) for n in range(-most, most + 1)) and most > 1:
        # Planes a whole ring apart sample too coarsely, and span 3 is a third of the work.
        layout = changed_layout(layout, segments=None, span=3, max_ring_difference=most)
    integrals, layout = _integrals(scan, layout, job.threads)

    scanner, start, segments = layout.scanner, 0, []
    slope = scanner.ring_pitch_mm / (2 * scanner.radius_mm)
    edges = np.arctan(slope * np.add(layout.segments, (-0.5, 0.5)))
    if not np.allclose(edges[1:, 0], edges[:-1, 1]) or not np.isclose(edges[0, 0], -edges[-1, 1]):
        raise GeometryError("3D FBP needs all ring differences from -n to n")
    setting = field_radius_mm(scanner), np.ones(len(first)), active_kernel(), job.threads
    space = Space(place.local(field), place.axes, *setting)
    for segment, (low, high) in zip(layout.segments, edges, strict=True):
        sums, difference = ring_sums(layout, segment), sum(segment) / 2
        measured, start = integrals[:, start : start + len(sums)], start + len(sums)
        complete, sums = _completed(measured, sums, difference, layout, space, first)
        tilt = np.arctan(slope * difference)
        spacing = sums.step * scanner.ring_pitch_mm / 2 * np.cos(tilt), layout.bin_mm or 0
        filtered = colsher_filtered(
            complete, spacing, tilt, edges[-1, 1], job.filter, job.cutoff, job.threads
        )
        filtered *= 2 * np.pi / len(filtered) * (np.sin(high) - np.sin(low))
        segments.append((filtered, sums, slope * difference))
    return "3drp", _back_projected(segments, layout, place, job)


def _completed(
    measured: Floats,
    sums: range,
    difference: float,
    layout: SinogramLayout,
    space: Space,
    image: Floats,
) -> tuple[Floats, range]:
    """A segment with the planes beyond its ends that still cross the image, and their ring sums."""
    reach = abs(difference) * space.radius_mm / layout.scanner.radius_mm + 1
    extra = int(np.ceil((sums.start + reach) / sums.step))
    whole = range(sums.start - extra * sums.step, sums[-1] + extra * sums.step + 1, sums.step)
    step, groups = 2 // sums.step, []
    for side, part in enumerate((whole[:extra], whole[-extra:])):
        for first in range(min(step, extra)):
            groups.append(
                (part[first], difference, side * extra + first, step, len(part[first::step]))
            )
    missing = np.empty((len(measured), 2 * extra, layout.bins), np.float32)
    kernel = SinogramKernel(replace(lors_of(layout), groups=groups), space)
    kernel.forward(image, np.arange(len(measured)), missing, None)
    return np.concatenate([missing[:, :extra], measured, missing[:, extra:]], axis=1), whole


def _back_projected(
    segments: list[tuple[Floats, range, float]], layout: SinogramLayout, place: Placement, job: Job
) -> Floats:
    """Each voxel interpolates in each view. A segment has its ring sums and its tilt's tangent."""
    affine, scanner = affine_along(place.local(job.grid), place.axes), layout.scanner
    angles, runs = lors_of(layout).angles[:, 0], support_runs(job.support)
    cos, sin, zero = np.cos(angles), np.sin(angles), np.zeros(len(angles))

    def exposures(rows: int, sums: range, tangent: float) -> Any:
        table = np.zeros(len(angles), _kernels.EXPOSURE)
        across: Doubles = np.column_stack([cos, sin, zero, zero]) / (layout.bin_mm or 0)
        table["column"] = (across + np.array([0, 0, 0, layout.bins // 2])) @ affine
        up = (
            np.column_stack([tangent * sin, -tangent * cos, zero + 1, zero])
            * 2
            / scanner.ring_pitch_mm
        )
        table["row"] = (
            (up + np.array([0, 0, 0, scanner.rings - 1 - sums.start])) / sums.step @ affine
        )
        table["depth"][:, 3], table["near_depth"], table["layer"] = 1, 0.5, (-np.inf, np.inf)
        table["rows"], table["columns"] = (0, rows), (0, layout.bins)
        table["projection"] = np.arange(len(angles))
        return table

    def back(slab: Floats, first_plane: int) -> None:
        slab[:] = 0
        for filtered, sums, tangent in segments:
            ones, table = np.ones_like(filtered[:1]), exposures(filtered.shape[1], sums, tangent)
            setting = padded(()), 0, active_kernel(), job.threads
            kernel = _kernels.VoxelKernel(runs, slab.shape[2], ones, *setting)
            for batch in batches(len(table), 64):
                kernel.back(table[batch], filtered, slab, first_plane, True)
        slab *= job.support[first_plane : first_plane + len(slab)]

    return fill_in_slabs(job.team, back, job.support)


def _line_integrals(scan: PetScan, threads: int | None) -> tuple[Floats, Floats]:
    """Of the activity, and the gains by which the counts were divided."""
    gains = np.broadcast_to(efficiencies_of(scan, threads)[0], scan.counts.shape)
    return ratio_of(net_counts(scan), gains) / np.float32(exposure_of(scan)), gains
