"""Filtered back-projection: plain for parallel holes, and Feldkamp's (FDK) for a pinhole."""

import math
from functools import partial
from typing import Any

import numpy as np

from emitomo._cluster.divisions import fill_in_slabs
from emitomo._core.acquisition import efficiencies_of, view_factors_of
from emitomo._core.arrays import Doubles, Floats, Mask
from emitomo._core.errors import GeometryError, InputError, warn
from emitomo._core.machine import active_kernel
from emitomo._core.projector import engine_of
from emitomo._recon.analytic import Job
from emitomo._recon.filters import ramp_filtered

from .exposures import Exposures
from .geometry import about_centre, orbit_views, view_frames
from .scan import SpectScan
from .voxel_driven import VoxelDrivenKernel

_LEAST_SEEN = 0.02  # the share of the views, for a voxel to get a value


def filtered_back_projection(scan: SpectScan, job: Job) -> tuple[str, Floats]:
    geometry, exposures = scan.geometry, Exposures.of(scan.geometry)
    _review_terms(scan)
    if exposures.through_pinholes:
        (weighted, spacings), shares = _weigh_cones(scan), None
    else:
        weighted, spacings, shares = _weigh_parallel(scan)
    filtered = ramp_filtered(weighted, 1.0, window=job.filter, cutoff=job.cutoff)
    ones = np.ones((len(exposures.optics), *geometry.shape[1:]), np.float32)
    setting = about_centre(geometry, job.grid), geometry.axes, job.support, active_kernel()
    kernel = VoxelDrivenKernel(exposures, ones, *setting, job.threads)  # 1 / w^2 is FDK's weight
    data = _back_projected(kernel.back, (filtered / spacings[:, None, None]).astype("f4"), job)
    if shares is not None:
        seen = _back_projected(kernel.back, shares, job)
        data = np.divide(data, seen, out=np.zeros_like(data), where=seen > _LEAST_SEEN)
    if scan.mu is not None:
        data *= _chang_factors(scan, job)
    return "fdk" if exposures.through_pinholes else "fbp", data


def _review_terms(scan: SpectScan) -> None:
    if scan.rays is not None:
        warn("filtered back-projection traces no rays, so their number (`rays`) has no effect")
    if scan.sheets is not None:
        warn("filtered back-projection has a kernel of its own, so `sheets` has no effect")
    geometry, exposures = scan.geometry, Exposures.of(scan.geometry)
    aims, (maps, heads) = exposures.aims_mm, efficiencies_of(scan)
    measured = np.asarray(maps.any(axis=(1, 2)))[heads]
    for number, views in enumerate(orbit_views(geometry), 1):
        if not measured[views].any():
            raise InputError(f"orbit {number} is blank; leave it out, or use OSEM")
    row_mm = geometry.detectors[0].pixel_mm[1]
    own = [aims[np.isin(exposures.views, range(v.start, v.stop))] for v in orbit_views(geometry)]
    if not exposures.through_pinholes and max(map(np.ptp, own)) > 2 * row_mm:
        warn("an orbit moves along the axis, so FBP lacks angles at the ends of its way; use OSEM")
    if exposures.through_pinholes and np.ptp([each.mean() for each in own]) > 2 * row_mm:
        warn("FDK averages the orbits, so it is too low where they do not overlap; use OSEM")


def _back_projected(back: Any, data: Floats, job: Job) -> Floats:
    return fill_in_slabs(job.team, partial(back, data, np.arange(len(data))), job.support)


def _line_integrals(scan: SpectScan) -> Doubles:
    """Of the activity, along each pixel's ray."""
    exposures = Exposures.of(scan.geometry)
    gains = np.array([each.counts_per_line_integral() for each in exposures.optics])
    gains[[each.acceptance(*each.pixel_slopes()) < 0.5 for each in exposures.optics]] = 0
    scales = np.divide(1, gains, out=np.zeros_like(gains), where=gains > 0)
    counts = scan.counts if scan.background is None else scan.counts - scan.background
    maps, heads = efficiencies_of(scan)
    if (maps != 1).any():
        counts = _evened(counts, maps, heads)
    factors = view_factors_of(scan) * exposures.tail_gains()
    integrals = counts * scales[exposures.kinds] / factors[:, None, None]
    measured = np.asarray(maps.any(axis=(1, 2)))[heads]
    for views in orbit_views(scan.geometry):
        _bridge_lost_views(integrals[views], measured[views])
    return integrals


def _bridge_lost_views(views: Doubles, measured: Mask) -> None:
    """Interpolate between the measured views on either side."""
    known = np.flatnonzero(measured)
    for view in np.flatnonzero(~measured):
        place = float(np.interp(view, known, np.arange(len(known))))
        before, after = known[math.floor(place)], known[math.ceil(place)]
        views[view] = views[before] + place % 1 * (views[after] - views[before])


def _evened(counts: Floats, maps: Floats, heads: np.ndarray[Any, Any]) -> Floats:
    """The counts over their efficiency. A dead pixel takes the value of the nearest live one."""
    from scipy.ndimage import distance_transform_edt

    evened = np.zeros_like(counts)
    for head, efficiency in enumerate(maps):
        if not efficiency.any():
            continue
        rows, columns = distance_transform_edt(efficiency == 0, None, False, True)
        evened[heads == head] = counts[heads == head][:, rows, columns] / efficiency[rows, columns]
    return evened


def _chang_factors(scan: SpectScan, job: Job) -> Floats:
    """One over each voxel's mean transmission."""
    ones, options = (
        np.ones(scan.geometry.shape, "f4"),
        {"support": job.support, "threads": job.threads},
    )
    plain = scan.replace(rays=None, sheets=None)
    free, attenuated = (
        _back_projected(engine_of(each.projector(job.grid, **options)).back, ones, job)  # type: ignore[arg-type]
        for each in (plain.replace(mu=None), plain)
    )
    return np.divide(free, attenuated, out=np.ones_like(free), where=attenuated > 0)


def _weigh_parallel(scan: SpectScan) -> tuple[Doubles, Doubles, Floats | None]:
    """The line integrals times the angle that each view stands for, and their spacings in mm.

    Last comes each pixel's share of the half turn, if some slices are not seen by all the views.
    """
    columns, outward, rows = view_frames(scan.geometry).transpose(1, 0, 2)
    if np.abs(np.abs(rows @ rows[0]) - 1).max() > 1e-3:
        raise GeometryError("FBP needs all views around one axis; use OSEM for these orbits")
    # Opposite views measure the same rays, whichever head they are of.
    angles = np.arctan2(columns @ outward[0], columns @ columns[0])
    distinct, which, repeats = np.unique(
        np.rint(angles / np.pi * 18000) % 18000, return_inverse=True, return_counts=True
    )
    gaps = np.diff(distinct, append=distinct[0] + 18000) * np.pi / 18000
    if gaps.max() > max(np.deg2rad(20), 3 * np.median(gaps)) or len(gaps) < 2:
        raise GeometryError(f"FBP needs 180 degrees, and {np.rad2deg(gaps.max()):.0f} are missing")
    weights = ((gaps + np.roll(gaps, 1)) / 2 / repeats)[which]
    spacings = np.array([detector.pixel_mm[0] for detector in scan.geometry.detectors])
    active = _active_rows(scan)
    by_row = weights[:, None, None] * active[:, :, None]
    shares = None
    if not active.all() or np.ptp(Exposures.of(scan.geometry).aims_mm) > 1e-6:
        shares = np.broadcast_to(by_row / np.pi, scan.counts.shape).astype("f4", order="C")
    return _line_integrals(scan) * by_row, spacings, shares


def _active_rows(scan: SpectScan) -> Mask:
    """For each view, from its head's first row with a live pixel to its last."""
    maps, heads = efficiencies_of(scan)
    live = np.asarray(maps.any(axis=2))
    lost = ~live.any(axis=1)  # the map of the blank views, which are interpolated
    live[lost] = live[~lost].all(axis=0)
    from_first, to_last = live.cumsum(axis=1) > 0, live[:, ::-1].cumsum(axis=1)[:, ::-1] > 0
    return np.asarray(from_first & to_last)[heads]


def _weigh_cones(scan: SpectScan) -> tuple[Doubles, Doubles]:
    """Integrals and spacings on a detector scaled to the centre. The orbits are averaged."""
    weighted, spacings = [], []
    for number in range(count := len(scan.geometry.orbits)):
        part = scan.orbit(number)
        exposures = Exposures.of(part.geometry)
        if len(exposures.views) != len(part.counts) or len(exposures.optics) > 1:
            raise GeometryError("FDK needs one fixed pinhole; use OSEM for this geometry")
        radius, angles = _circle(exposures)
        x, z = exposures.optics[0].pixel_slopes()
        weights = (
            radius**2 / count * _view_weights(angles, np.arctan(x)) / np.sqrt(1 + x * x + z * z)
        )
        weighted.append(_line_integrals(part) * weights)
        spacings += [radius / exposures.optics[0].pixels_per_mm[0]] * len(angles)
    return np.concatenate(weighted), np.array(spacings)


def _circle(exposures: Exposures) -> tuple[float, Doubles]:
    """The radius of the orbit, and the angle in radians that it has turned through at each view."""
    columns, outward, rows = exposures.frames.transpose(1, 0, 2)
    angles = np.unwrap(np.arctan2(columns @ outward[0], columns @ columns[0]))
    steps = np.diff(angles)
    if len(angles) > 2 and ((steps > 0).all() or (steps < 0).all()):
        # The pinhole is at centre + radius * outward + shift * columns.
        basis = [
            *(np.tile(axis, len(angles)) for axis in np.eye(3)),
            outward.ravel(),
            columns.ravel(),
        ]
        design, places = np.column_stack(basis), exposures.positions_mm.ravel()
        fit = np.linalg.lstsq(design, places, rcond=None)[0]
        on_circle = np.abs(design @ fit - places).max() < 0.01 * fit[3]
        if on_circle and np.abs(rows - rows[0]).max() < 0.02:
            return float(fit[3]), angles
    raise GeometryError("FDK needs views in order on a circle; use OSEM for this orbit")


def _view_weights(angles: Doubles, fan: Doubles) -> Doubles:
    """The angle that each ray stands for, shared out where the opposite ray is measured too."""
    steps = np.abs(np.gradient(angles))[:, None, None]
    arc = float(steps.sum())
    if arc > 2 * np.pi - steps.mean() / 2:
        turned = steps.cumsum(axis=0) - steps / 2
        overlap = arc % (2 * np.pi)
        passes = arc // (2 * np.pi) + (turned % (2 * np.pi) < overlap)
        return steps / 2 / np.maximum(passes, 1)
    if arc <= np.pi:
        raise GeometryError(f"FDK needs over 180 degrees, not {np.rad2deg(arc):.0f}; use OSEM")
    spare = (arc - np.pi) / 2
    if spare < 0.9 * np.abs(fan).max():
        warn(
            f"an arc of {np.rad2deg(arc):.0f} degrees gives FDK complete data only within "
            f"{np.rad2deg(spare):.0f} degrees of the detector's middle"
        )
    # Parker's weights. The ray opposite (turned, fan) is (turned + pi + 2 fan, -fan).
    fan = np.clip(-fan * np.sign(angles[-1]), -0.999 * spare, 0.999 * spare)
    turned = steps.cumsum(axis=0) - steps / 2
    rising = np.minimum(turned / (spare - fan), 2)
    falling = np.minimum((arc - turned) / (spare + fan), 2)
    return steps * (np.sin(np.pi / 4 * rising) * np.sin(np.pi / 4 * falling)) ** 2
