"""A scan of several beds, as a stack in which each bed has only the slices that it sees."""

import itertools
from collections.abc import Callable

import numpy as np

from emitomo._core.arrays import Doubles, Floats, Indices, Mask, read_only
from emitomo._core.grid import Grid
from emitomo._core.projector import Projector
from emitomo._core.stacks import StackedProjector

from .exposures import Exposures
from .geometry import SpectGeometry, about_centre, orbit_views

_SIGMAS = 3.0
_DEEPEST = 1.5  # of the orbit's radius; few photons come from further away


def beds_projector(
    geometry: SpectGeometry,
    grid: Grid,
    support: Mask,
    efficiencies: tuple[Floats, Indices],
    make: Callable[..., Projector],
) -> StackedProjector:
    """`make` takes the geometry of one bed, and its `support`."""
    z_mm = about_centre(geometry, grid).coordinates(geometry.axes)[2]
    maps, heads = efficiencies
    parts = []
    for bed, views in _beds(geometry):
        low, high = _seen_mm(bed, np.asarray(maps[np.unique(heads[views])].any(axis=(0, 2))))
        reach = max(grid.voxel_mm)
        seen = support & (z_mm > low - reach) & (z_mm < high + reach)
        # A projector needs some voxels, even for a bed that lies beyond the grid.
        parts.append(make(bed, support=read_only(seen) if seen.any() else support))
    return StackedProjector(parts)


def _beds(geometry: SpectGeometry) -> list[tuple[SpectGeometry, slice]]:
    """Each run of orbits that look at one place, and its views."""
    views = orbit_views(geometry)
    places = [orbit.positions_mm[:, 2].mean().round(3) for orbit in geometry.orbits]
    beds = []
    for _, run in itertools.groupby(range(len(views)), places.__getitem__):
        numbers = list(run)
        own = slice(views[numbers[0]].start, views[numbers[-1]].stop)
        bed = geometry.replace(
            orbits=[geometry.orbits[number] for number in numbers],
            collimator=geometry.collimators[own],
            detector=geometry.detectors[own],
            heads=None,
        )
        beds.append((bed, own))
    return beds


def _seen_mm(bed: SpectGeometry, live_rows: Mask) -> Doubles:
    """The lowest and the highest z from which photons reach a live row."""
    exposures = Exposures.of(bed)
    upright = np.allclose(np.abs(exposures.frames[:, 2, 2]), 1, rtol=0, atol=1e-9)
    if exposures.through_pinholes or not upright or not live_rows.any():
        return np.array([-np.inf, np.inf])
    _, _, per_mm, at_zero = exposures.matrices()[:, 1].T
    edges = np.flatnonzero(live_rows)[[0, -1]] + [-0.5, 0.5]
    z_mm = (edges[:, None] - at_zero) / per_mm
    deepest = np.array([_DEEPEST * exposures.centre_distances_mm.max()])
    sigma = max(
        np.hypot(each.aperture_sigma_mm(deepest).max(), each.intrinsic_sigma_mm)
        for each in exposures.optics
    )
    return np.array([z_mm.min() - _SIGMAS * sigma, z_mm.max() + _SIGMAS * sigma])
