"""A scan of several beds, as a stack in which each bed has only the slices that it sees."""

import itertools
from functools import partial

import numpy as np
from numpy.typing import ArrayLike

from emitomo._core.arrays import Doubles, Floats, Indices, Mask, read_only
from emitomo._core.grid import Grid, affine_along, is_oblique
from emitomo._core.image import Image
from emitomo._core.stacks import StackedProjector

from .exposures import Exposures
from .field_of_view import choose_support, default_grid
from .geometry import SpectGeometry, about_centre, orbit_views
from .projector import SpectProjector
from .sheets.attenuation import sharing_the_budget

_SIGMAS = 3.0
_SAMPLES_A_SIDE, _CLEARANCE_MM = 32, 15.0
_DEEPEST = 1.5  # of the orbit's radius; few photons come from further away


def beds_projector(
    geometry: SpectGeometry,
    make: "partial[SpectProjector]",
    efficiencies: tuple[Floats, Indices],
    mask: ArrayLike | None,
    radius_mm: float | None,
) -> StackedProjector:
    """`make` takes the geometry of one bed, and its `support`."""
    grid, mu = make.keywords["grid"], make.keywords["mu"]
    support = choose_support(geometry, grid, mask, radius_mm)
    if mask is None and radius_mm is None and mu is not None and _is_upright(geometry):
        within = support & _within_orbits(geometry, grid, mu)
        support = within if within.any() else support
    z_mm = about_centre(geometry, grid).coordinates(geometry.axes)[2]
    maps, heads = efficiencies
    # Rows fall between slices here, and only sheets attenuate along the rows' own rays.
    plain = not any(make.keywords[name] is not None for name in ("rays", "sheets"))
    if plain and _is_upright(geometry) and not is_oblique(grid) and grid.axes[0] not in "SI":
        make = partial(make, sheets=True)
    parts, beds = [], _beds(geometry)
    for bed, views in beds:
        low, high = _seen_mm(bed, np.asarray(maps[np.unique(heads[views])].any(axis=(0, 2))))
        reach = max(grid.voxel_mm)
        seen = support & (z_mm > low - reach) & (z_mm < high + reach)
        # A projector needs some voxels, even for a bed that lies beyond the grid.
        with sharing_the_budget(len(beds)):
            parts.append(make(bed, support=read_only(seen) if seen.any() else support))
    return StackedProjector(parts)


def _within_orbits(geometry: SpectGeometry, grid: Grid, mu: Image) -> Mask:
    """No patient lies behind a collimator's face, and that is often half of the grid.

    The body in the map is kept in any case, since a header's radii may be wrong.
    """
    steps = [max(1, side // _SAMPLES_A_SIDE) for side in mu.grid.shape]
    samples = np.argwhere(mu.data[:: steps[0], :: steps[1], :: steps[2]] > 0) * steps
    to_mm = affine_along(about_centre(geometry, mu.grid), geometry.axes)[:2]
    body = samples @ to_mm[:, :3].T + to_mm[:, 3]
    x, y, _ = about_centre(geometry, grid).coordinates(geometry.axes)
    within = np.zeros((), bool)
    for bed, _ in _beds(geometry):
        exposures = Exposures.of(bed)
        outward = exposures.frames[:, 1, :2]
        reaches = np.maximum(exposures.centre_distances_mm, (body @ outward.T).max(0, initial=0))
        inside = np.ones((), bool)
        for (a, b), reach in zip(outward, reaches + _CLEARANCE_MM, strict=True):
            inside = inside & (a * x + b * y < reach)
        within = within | inside
    return within


def beds_grid(geometry: SpectGeometry) -> Grid:
    """The default one, with its slices as near as can be to the rows of every bed.

    A slice that lies half way between two rows is blurred along the axis, and then rings.
    """
    grid = default_grid(geometry)
    if not _is_upright(geometry):
        return grid
    row_mm, aims_mm = grid.voxel_mm[2], Exposures.of(geometry).aims_mm
    places = np.unique(((aims_mm - aims_mm.min()) / row_mm).round(5))
    phases = np.sort(places % 1)
    gaps = np.diff(phases, append=phases[0] + 1)
    phase = phases[gaps.argmax()] + (gaps.max() + 1) / 2  # opposite the widest gap
    first, last = np.rint(places[[0, -1]] - phase)
    shape = *grid.shape[:2], geometry.shape[1] + int(last - first)
    middle_mm = round(aims_mm.min() + row_mm * (phase + (first + last) / 2), 4)
    centre = geometry.centre_mm + np.array([0, 0, middle_mm])
    return Grid.centred(shape, grid.voxel_mm, axes=geometry.axes, centre_mm=centre)


def _is_upright(geometry: SpectGeometry) -> bool:
    """Whether it has parallel holes, and rows that each see one slice."""
    exposures = Exposures.of(geometry)
    along_z = np.allclose(np.abs(exposures.frames[:, 2, 2]), 1, rtol=0, atol=1e-9)
    return along_z and not exposures.through_pinholes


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
    if not _is_upright(bed) or not live_rows.any():
        return np.array([-np.inf, np.inf])
    exposures = Exposures.of(bed)
    _, _, per_mm, at_zero = exposures.matrices()[:, 1].T
    edges = np.flatnonzero(live_rows)[[0, -1]] + [-0.5, 0.5]
    z_mm = (edges[:, None] - at_zero) / per_mm
    deepest = np.array([_DEEPEST * exposures.centre_distances_mm.max()])
    sigma = max(
        np.hypot(each.aperture_sigma_mm(deepest).max(), each.intrinsic_sigma_mm)
        for each in exposures.optics
    )
    return np.array([z_mm.min() - _SIGMAS * sigma, z_mm.max() + _SIGMAS * sigma])
