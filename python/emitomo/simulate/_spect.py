"""Simulated SPECT scans."""

import numpy as np
from numpy.typing import ArrayLike

from emitomo._core.arrays import Floats, positive_number
from emitomo._core.errors import GeometryError, InputError
from emitomo._core.grid import Grid
from emitomo._core.isotopes import Isotope
from emitomo._spect.camera import Detector, PinholeCollimator
from emitomo._spect.field_of_view import default_grid
from emitomo._spect.geometry import SpectGeometry
from emitomo._spect.orbit import Orbit
from emitomo._spect.pinhole import PinholeProjector
from emitomo._spect.scan import SpectScan

from ._phantom import Phantom

# Of the default voxel. It is no simple fraction, so the voxels line up with no reconstruction's.
_FINENESS = 0.4472


def two_orbit_geometry() -> SpectGeometry:
    """Two orbits of 120 views of 128 x 128 pixels, the second tilted by 45 degrees."""
    return SpectGeometry(
        [Orbit.circular(120, radius_mm=85, tilt_deg=tilt) for tilt in (0, 45)],
        PinholeCollimator(focal_length_mm=135, diameter_mm=1),
        Detector(shape=128, pixel_mm=1.6),
    )


def spect_scan(
    phantom: Phantom,
    geometry: SpectGeometry,
    *,
    total_counts: float | None = None,
    noise: bool = True,
    seed: int = 0,
    view_seconds: ArrayLike | None = None,
    isotope: str | Isotope | None = None,
    threads: int | None = None,
) -> SpectScan:
    """Scan a phantom, through a fine grid of the simulator's own.

    Without `total_counts`, the phantom's values are photons per second and mL, and a view without
    `view_seconds` lasts a second. `noise` draws Poisson counts from `seed`.
    """
    if not isinstance(seed, int | np.integer) or seed < 0:
        raise InputError(f"seed must be a whole number that is not negative, not {seed!r}")
    scan = SpectScan(np.zeros(geometry.shape), geometry, view_seconds=view_seconds, isotope=isotope)
    mean = _project(phantom, geometry, threads) * scan._view_factors()[:, None, None].astype(float)
    if total_counts is not None:
        if not mean.any():
            raise GeometryError("no view sees the phantom")
        mean *= positive_number(total_counts, "total_counts") / mean.sum()
    if noise and mean.max() > 1e18:
        raise InputError("there are too many counts to draw noise for")
    scan.counts[:] = np.random.default_rng(seed).poisson(mean) if noise else mean
    return scan


def _project(phantom: Phantom, geometry: SpectGeometry, threads: int | None) -> Floats:
    low, high = phantom._bounds()
    voxel = min(_FINENESS * default_grid(geometry).voxel_mm[0], (high - low).min() / 8)
    shape = (np.ceil((high - low) / voxel) + 2).astype(int).tolist()
    grid = Grid.centred(shape, voxel, axes=geometry.axes, centre_mm=(low + high) / 2)
    fine = phantom.image(grid)
    return PinholeProjector(geometry, grid, support=fine.data > 0, threads=threads).forward(fine)
