"""The voxels that may hold activity."""

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike, NDArray

from .arrays import Doubles, Mask, positive_number, read_only, real_array
from .errors import GeometryError, InputError, warn
from .grid import Grid, affine_along, corner_indices, shifted_grid
from .image import Image


def support_mask(
    grid: Grid,
    scanner: tuple[str, Doubles],
    mask: ArrayLike | None,
    radius_mm: float | None,
    widest_mm: Callable[[Doubles, Doubles], float],
) -> Mask:
    """The mask, the cylinder about z, or what they share; by default, the widest safe cylinder.

    `scanner` has the axes and the centre. `widest_mm` gives its own limit, for a grid with
    this lowest and this highest corner.
    """
    axes, centre_mm = scanner
    support = np.ones((), bool) if mask is None else as_mask(mask, grid)
    grid = shifted_grid(grid, -centre_mm, axes)
    if mask is None and radius_mm is None:
        corners = (corner_indices(grid) @ affine_along(grid, axes).T)[:, :3]
        low, high = corners.min(axis=0), corners.max(axis=0)
        if (np.abs(low + high)[:2] > 0.9 * (high - low)[:2]).any():
            warn(
                "the scanner's axis misses the grid or runs along its edge; a grid's position is "
                "measured from the centre of the scanner, so check the origin of the one you gave"
            )
        radius_mm = min(float(np.abs(corners[:, :2]).max()), widest_mm(low, high))
    if radius_mm is not None:
        x, y, _ = grid.coordinates(axes)
        inside = np.hypot(x, y) <= positive_number(radius_mm, "the support's radius")
        support = np.ascontiguousarray(np.broadcast_to(support & inside, grid.shape))
    if not support.any():
        raise GeometryError("the support holds no voxel of the grid")
    return read_only(support)


def as_mask(mask: ArrayLike, grid: Grid, name: str = "support") -> Mask:
    """Where an image on any grid, or an array on this one, is positive."""
    if isinstance(mask, Image):
        return Image(mask.data > 0, mask.grid).resampled(grid).data >= 0.5
    values = real_array(mask, name)
    if values.shape != grid.shape:
        raise InputError(f"{name} must have the grid's shape {grid.shape}, not {values.shape}")
    if values.dtype == bool and values.flags.owndata and not values.flags.writeable:
        return np.ascontiguousarray(values)  # it cannot change, so it needs no copy
    return np.ascontiguousarray(values > 0)


def support_runs(support: Mask) -> NDArray[np.int32]:
    """For each line along the last axis, its first voxel and one past its last."""
    runs = np.zeros((*support.shape[:2], 2), np.int32)
    full = support[:, :, 0] & support[:, :, -1]
    runs[full, 1] = support.shape[2]
    lines = support[~full]
    if len(used := np.flatnonzero(lines.any(axis=1))):
        ends = np.zeros((len(lines), 2), np.int32)
        ends[used, 0] = lines[used].argmax(axis=1)
        ends[used, 1] = support.shape[2] - lines[used, ::-1].argmax(axis=1)
        runs[~full] = ends
    return runs
