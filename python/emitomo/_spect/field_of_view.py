"""The default grid, and the voxels that may hold activity."""

import math

import numpy as np
from numpy.typing import ArrayLike

from emitomo._core.arrays import Doubles, Mask
from emitomo._core.errors import GeometryError
from emitomo._core.grid import Grid, affine_along
from emitomo._core.support import support_mask

from .exposures import Exposures
from .geometry import SpectGeometry, about_centre
from .optics import SOFT_EDGE, PinholeOptics

# No object touches the pinhole, and voxels close to it would soak up noise.
_CLEARANCE = 0.8
# Of a pixel as seen at the centre. Few voxels are then magnified beyond a pixel, which is slow.
_VOXELS_PER_PIXEL = 0.6
_MOST_DEFAULT_VOXELS = 256**3


def default_grid(geometry: SpectGeometry) -> Grid:
    """The cylinder that a typical view covers, along the whole travel of the orbits."""
    exposures = Exposures.of(geometry)
    aims = exposures.aims_mm
    if exposures.through_pinholes:
        sides, voxel = _through_pinholes(exposures)
    else:
        detector = geometry.detectors[0]
        voxel = np.take(detector.pixel_mm, [0, 0, 1])
        sides = voxel * np.take(detector.shape, [1, 1, 0])
    shape = np.ceil((sides + np.array([0, 0, np.ptp(aims)])) / voxel - 1e-6).astype(int)
    centre = geometry.centre_mm + np.array([0, 0, round((aims.min() + aims.max()) / 2, 6)])
    return Grid.centred(shape.tolist(), voxel.tolist(), axes=geometry.axes, centre_mm=centre)


def _through_pinholes(exposures: Exposures) -> tuple[Doubles, Doubles]:
    """The sides of what a typical view covers, and of a voxel."""
    if (depth := float(np.median(exposures.centre_distances_mm))) <= 0:
        raise GeometryError("the views look away from the centre; give a grid, or check the poses")
    pinholes = [each for each in exposures.optics if isinstance(each, PinholeOptics)]
    across, along = np.max([_half_angles(optics) for optics in pinholes], axis=0)
    radius = depth * min(math.sin(across), _CLEARANCE)
    sides = 2 * np.array([radius, radius, depth * min(math.tan(along), 1.5)])
    pixel_at_centre = depth / max(optics.pixels_per_mm.max() for optics in pinholes)
    voxel = max(_VOXELS_PER_PIXEL * pixel_at_centre, np.cbrt(sides.prod() / _MOST_DEFAULT_VOXELS))
    voxel = float(f"{voxel:.2g}")
    return 2 * voxel * np.ceil(sides / voxel / 2), np.full(3, voxel)


def _half_angles(optics: PinholeOptics) -> Doubles:
    """How far from the head's axis the pinhole sees, along x and z, in radians."""
    half_detector = np.multiply(optics.detector.shape[::-1], optics.detector.pixel_mm) / 2
    cone = SOFT_EDGE[1] * np.array(optics.pinhole.acceptance_deg or 90)
    cone = cone + np.abs(optics.pinhole.tilt_deg)
    return np.minimum(np.arctan(half_detector / optics.distance_mm), np.deg2rad(cone))


def choose_support(
    geometry: SpectGeometry, grid: Grid, mask: ArrayLike | None, radius_mm: float | None
) -> Mask:
    """The mask, the cylinder about z, or what they share; by default, the widest safe cylinder."""
    exposures = Exposures.of(geometry)
    pinholes = exposures.positions_mm if exposures.through_pinholes else np.zeros((0, 3))

    def widest_mm(low: Doubles, high: Doubles) -> float:
        beyond_ends = np.maximum(low[2] - pinholes[:, 2], pinholes[:, 2] - high[2])
        distances = np.hypot(pinholes[:, 0], pinholes[:, 1])
        alongside = beyond_ends <= (1 - _CLEARANCE) * distances
        radius = _CLEARANCE * float(distances[alongside].min(initial=np.inf))
        if radius < 0.499 * min(grid.voxel_mm):
            raise GeometryError("a pinhole lies on the scanner's axis, within the grid")
        return radius

    support = support_mask(grid, (geometry.axes, geometry.centre_mm), mask, radius_mm, widest_mm)
    _refuse_pinhole_inside(support, about_centre(geometry, grid), geometry.axes, pinholes)
    return support


def _refuse_pinhole_inside(support: Mask, grid: Grid, axes: str, pinholes: Doubles) -> None:
    to_index = np.linalg.inv(affine_along(grid, axes))
    indices = np.rint(pinholes @ to_index[:3, :3].T + to_index[:3, 3])
    on_grid = ((indices >= 0) & (indices < grid.shape)).all(axis=1)
    inside = pinholes[on_grid][support[tuple(indices[on_grid].astype(int).T)]]
    if len(inside):
        raise GeometryError(
            f"a pinhole lies inside the support, {np.hypot(*inside[:, :2].T).min():.4g} mm from "
            "the axis; use a smaller support radius, or check the orbit's radius"
        )
