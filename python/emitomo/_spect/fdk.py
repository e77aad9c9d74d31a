"""Feldkamp, Davis and Kress's filtered back-projection, for one pinhole on circular orbits."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from emitomo._cluster.schemes import back_project_in_slabs
from emitomo._cluster.team import team_of
from emitomo._core.arrays import Doubles
from emitomo._core.errors import GeometryError, warn
from emitomo._core.grid import Grid
from emitomo._core.image import Image
from emitomo._core.machine import active_kernel
from emitomo._core.operator import as_grid
from emitomo._recon.filters import ramp_filtered
from emitomo._recon.record import make_record

from .field_of_view import choose_support
from .optics import Exposures
from .scan import SpectScan
from .voxel_driven import VoxelDrivenKernel


def fdk(
    scan: SpectScan,
    *,
    filter: str = "hann",
    cutoff: float = 1.0,
    grid: Grid | None = None,
    support: ArrayLike | None = None,
    support_radius_mm: float | None = None,
    threads: int | None = None,
    comm: Any = None,
) -> Image:
    """Reconstruct by FDK, in the unit that `osem` gives. Several orbits are averaged.

    `filter` is 'ramp' or 'hann', and `cutoff` a fraction of the Nyquist frequency. An orbit of less
    than a full turn gets Parker's weights. The other options are those of `osem`.
    """
    with team_of(comm) as team:
        geometry = scan.geometry
        grid = as_grid(scan.default_grid() if grid is None else grid, images=2)
        mask = choose_support(geometry, grid, support, support_radius_mm)
        threads = team.threads(threads)
        parameters = {"algorithm": "fdk", "filter": filter, "cutoff": cutoff}
        team.require_same(scan, grid, parameters)
        orbits = range(len(geometry.orbits))
        filtered = np.concatenate(
            [_filter_orbit(scan.orbit(n), filter, cutoff) for n in orbits], dtype=np.float32
        )

        exposures = Exposures.of(geometry)
        shares = np.full((len(exposures.optics), *geometry.shape[1:]), 1 / len(orbits), np.float32)
        # The kernel's 1 / depth^2 is FDK's distance weight.
        kernel = VoxelDrivenKernel(
            exposures, shares, grid, geometry.axes, mask, active_kernel(), threads
        )
        image = back_project_in_slabs(team, kernel.back, filtered, mask)
        record = make_record(scan, parameters, team, threads)
        return Image(image, grid, unit=scan.unit, record=record)


def _filter_orbit(scan: SpectScan, window: str, cutoff: float) -> Doubles:
    exposures = Exposures.of(scan.geometry)
    if len(exposures.views) != len(scan.counts) or len(exposures.optics) > 1:
        raise GeometryError("FDK needs one fixed pinhole; use OSEM for this geometry")
    optics = exposures.optics[0]
    radius, angles = _circle(exposures)
    x, z = optics.pixel_tangents()

    # A pixel counts response * cos * (its area) / distance^2 of the line integral, in mL / mm^2.
    # FDK filters the line integral times that same cosine.
    gain = optics.response(x, z) / optics.focal_pixels.prod() / 1000
    usable = (optics.acceptance(x, z) >= 0.5) & (gain > 0)
    integrals = scan.counts * np.divide(1, gain, out=np.zeros_like(gain), where=usable)
    integrals *= _view_weights(angles, np.arctan(x)) / scan._view_factors()[:, None, None]
    spacing = radius / optics.focal_pixels[0]
    return radius**2 * ramp_filtered(integrals, spacing, window=window, cutoff=cutoff)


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
