"""What share of each voxel of a grid lies within a region."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from .arrays import Doubles, Floats
from .errors import InputError
from .grid import Grid, corner_indices
from .image import Image

Box = tuple[slice, ...]

_NO_SHARE = 2e-3  # files round their positions, which leaves slivers of this size
# Points that fill a voxel evenly and line up with no grid: the R3 sequence.
_POINTS = (0.5 + np.arange(1024)[:, None] / 1.2207440846 ** np.arange(1, 4)) % 1 - 0.5
_LEAST_POINTS, _SAMPLES = 64, 2_000_000  # a small region needs more points in each voxel


@dataclass(frozen=True)
class Coverage:
    name: str
    box: Box  # of the grid's voxels
    shares: Floats | Doubles  # of each voxel in the box, from 0 to 1
    beyond: float  # the share of the region that the grid does not cover


def label_coverages(
    labels: Image, grid: Grid, names: Mapping[int, str] | None
) -> Iterator[Coverage]:
    """For each label but 0, in their order."""
    from scipy import ndimage

    labels = labels.reoriented(grid.axes)
    numbers = np.unique(labels.data[labels.data != 0])
    if not np.isfinite(numbers).all() or (numbers % 1).any():
        raise InputError("the regions must be an image of whole numbers")
    ranks = np.zeros(labels.grid.shape, np.min_scalar_type(len(numbers)))
    for plane, values in zip(ranks, labels.data, strict=True):  # a CT's grid is large
        plane[values != 0] = np.searchsorted(numbers, values[values != 0]) + 1
    for rank, own in enumerate(ndimage.find_objects(ranks), 1):
        mask, number = (ranks[own] == rank).astype(np.float32), int(numbers[rank - 1])
        name = (names or {}).get(number, str(number))
        yield regridded(name, mask, _cropped(labels.grid, own), grid)


def _cropped(grid: Grid, box: Box) -> Grid:
    shift = np.eye(4)
    shift[:3, 3] = [each.start for each in box]
    return Grid([each.stop - each.start for each in box], grid.affine @ shift)


def regridded(name: str, mask: Floats | Doubles, own: Grid, grid: Grid) -> Coverage:
    """From the shares of the voxels of its `own` grid. It is exact if their axes are parallel."""
    to_grid = np.linalg.solve(grid.affine, own.affine)
    corners = (corner_indices(own) @ to_grid.T)[:, :3]
    box = _box_around(corners, grid)
    steps = np.diag(to_grid)[:3]
    shares: Any
    if any(each.start == each.stop for each in box):
        shares = np.zeros([each.stop - each.start for each in box])
    elif (np.abs(to_grid[:3, :3] - np.diag(steps)) @ own.shape).max() < _NO_SHARE:
        shares = mask
        for axis, side in enumerate(own.shape):
            edges = to_grid[axis, 3] + steps[axis] * (np.arange(side + 1) - 0.5)
            lengths: Any = overlaps(edges[:-1], edges[1:], box[axis]).astype(mask.dtype)
            shares = np.tensordot(shares, lengths, (0, 0))  # the new axis goes last
    else:
        shares = _sampled(mask, own, _cropped(grid, box))
    within = ((corners >= -0.5) & (corners <= np.subtract(grid.shape, 0.5))).all()
    whole_ml, seen_ml = (
        mask.sum(dtype=float) * own.voxel_ml,
        shares.sum(dtype=float) * grid.voxel_ml,
    )
    return Coverage(name, box, shares, 0.0 if within or not whole_ml else 1 - seen_ml / whole_ml)


def _box_around(points: Doubles, grid: Grid) -> Box:
    """The voxels of the grid that the span of these indices touches."""
    first = np.clip(np.floor(points.min(axis=0) + 0.5), 0, grid.shape).astype(int)
    end = np.clip(np.ceil(points.max(axis=0) + 0.5), first, grid.shape).astype(int)
    return tuple(map(slice, first.tolist(), end.tolist()))


def overlaps(starts: Doubles, ends: Doubles, voxels: slice) -> Doubles:
    """[interval, voxel]: how much of each voxel along one axis each interval covers."""
    low, high = np.minimum(starts, ends)[:, None], np.maximum(starts, ends)[:, None]
    centres = np.arange(voxels.start, voxels.stop)
    lengths = np.minimum(high, centres + 0.5) - np.maximum(low, centres - 0.5)
    return np.where(lengths > _NO_SHARE * np.minimum(high - low, 1), lengths, 0)


def _sampled(mask: Floats | Doubles, own: Grid, grid: Grid) -> Doubles:
    from scipy.ndimage import affine_transform

    to_own = np.linalg.solve(own.affine, grid.affine)
    turn, total = to_own[:3, :3], np.zeros(grid.shape)
    points = _POINTS[: max(_LEAST_POINTS, _SAMPLES // grid.size)]
    for point in points - points.mean(axis=0):
        offset = to_own[:3, 3] + turn @ point
        total += affine_transform(mask, turn, offset, grid.shape, order=0, mode="grid-constant")
    return total / len(points)
