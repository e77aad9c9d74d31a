"""The image as lines along an orbit's axis."""

import itertools
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from emitomo._core.arrays import Doubles
from emitomo._core.grid import Grid

from ..exposures import Exposures
from .polygons import rectangle

# A line may stray from the axis by this much of a voxel, over the size of the grid.
_STRAY_VOXELS = 0.02
# Sharing a voxel among cells by area spreads it by two boxes, whose variance is 1/12 each.
_TURNED_VARIANCE = 1 / 6
_WIDEST_TURNED = 0.8  # pixels, for a voxel at the centre


@dataclass(frozen=True)
class Lines:
    """`affine` takes (plane, line, point, 1) to the scanner's mm. Planes are the image's own."""

    affine: Doubles
    length: int
    ranges: NDArray[np.int32]  # [plane, line]: the first point, and one past the last
    matrix: Doubles | None  # from a voxel's (j, k, 1) to (line, point), unless they are the same
    spread: float  # the variance that this adds along each of those, in their spacings squared

    @property
    def spacing_mm(self) -> Doubles:
        return np.linalg.norm(self.affine[:3, :3], axis=0)

    def box(self, first: int, end: int) -> Doubles:
        """[plane, line or point; lowest or highest] of what these planes hold; NaN if nothing."""
        ranges = self.ranges[first:end]
        used = ranges[..., 0] < ranges[..., 1]
        if not used.any():
            return np.full((3, 2), np.nan)
        planes, lines = (np.flatnonzero(used.any(axis=axis))[[0, -1]] for axis in (1, 0))
        points = ranges[..., 0][used].min(), ranges[..., 1].max(where=used, initial=0) - 1
        return np.array([first + planes, lines, points], float)

    def usual_ends(self) -> Doubles:
        """Of lines that were all alike, and whose points had the same mean and variance."""
        first, end = np.moveaxis(self.ranges[:: len(self.ranges) // 16 + 1] - 0.5, 2, 0)
        if not (first < end).any():
            return self.box(0, len(self.ranges))[2]
        count, total, squares = ((end**n - first**n).sum() / n for n in (1, 2, 3))
        half = np.sqrt(3 * max(squares / count - (total / count) ** 2, 0))
        return total / count + np.array([-half, half])


def stray_angle(grid: Grid) -> float:
    return (
        _STRAY_VOXELS
        * min(grid.voxel_mm)
        / float(np.linalg.norm(np.multiply(grid.shape, grid.voxel_mm)))
    )


def runs_of_orbits(
    exposures: Exposures, lengths: list[int], affine: Doubles, angle: float
) -> list[tuple[range, Doubles | None]]:
    """The views of orbits in a row that have one axis, and that axis; or None if sheets cannot.

    All rows must run along the axis, which must lie in the planes of a grid with right angles.
    """
    units = affine[:3, :3] / np.linalg.norm(affine[:3, :3], axis=0)
    is_square = np.abs(units.T @ units - np.eye(3)).max() < angle
    runs: list[tuple[range, Doubles | None]] = []
    for first, end in itertools.pairwise(np.cumsum([0, *lengths]).tolist()):
        rows = exposures.of_views(first, end).frames[:, 2]
        stray = max(np.abs(np.cross(rows, rows[0])).max(), abs(rows[0] @ units[:, 0]))
        axis = rows[0] if is_square and stray < angle else None
        if runs and _are_alike(axis, runs[-1][1], angle):
            first = runs.pop()[0].start
        runs.append((range(first, end), axis))
    return runs


def turning_shows(exposures: Exposures, lines: Lines) -> bool:
    """Whether the lines' spread is wide beside a pixel. That matters if no blur can absorb it."""
    per_mm = max(each.pixels_per_mm.max() for each in exposures.optics)
    w = np.abs(exposures.centre_distances_mm).mean() if exposures.through_pinholes else 1
    return bool(lines.spread and per_mm * lines.spacing_mm[1:].max() > _WIDEST_TURNED * w)


def _are_alike(a: Doubles | None, b: Doubles | None, angle: float) -> bool:
    return a is b if a is None or b is None else bool(np.abs(np.cross(a, b)).max() < angle)


def lines_along(
    axis: Doubles, affine: Doubles, runs: NDArray[np.int32], nz: int, angle: float
) -> Lines:
    """`runs` are those of the support."""
    steps = affine[:3, 1:3]
    across = np.cross(affine[:3, 0], axis)
    frame = np.array([across / np.linalg.norm(across), axis])
    in_mm = frame @ steps
    cosines = np.abs(in_mm) / np.linalg.norm(steps, axis=0)
    if cosines[1, 0] < angle:
        return Lines(affine, nz, runs, None, 0.0)

    spacing, sides = np.linalg.norm(in_mm, axis=1), np.array([runs.shape[1], nz])
    matrix = in_mm / spacing[:, None]
    counts = np.ceil(np.abs(matrix) @ sides - 1e-6).astype(int)
    counts += (counts - sides[cosines.argmax(axis=1)]) % 2  # or the middle would lie between cells
    matrix = np.column_stack([matrix, (counts - 1) / 2 - matrix @ (sides - 1) / 2])
    to_voxel = np.eye(4)
    to_voxel[1:, 1:] = np.linalg.inv(np.vstack([matrix, [0, 0, 1]]))
    spread = 0.0 if cosines[1, 1] < angle else _TURNED_VARIANCE
    ranges = _turned_ranges(runs, matrix, int(counts[0]))
    return Lines(affine @ to_voxel, int(counts[1]), ranges.clip(0, counts[1]), matrix, spread)


def _turned_ranges(runs: NDArray[np.int32], matrix: Doubles, lines: int) -> NDArray[np.int32]:
    """The cells that the rectangle around each plane's support touches."""
    used = runs[..., 0] < runs[..., 1]
    sides = np.column_stack(
        [
            used.argmax(axis=1),
            used.shape[1] - used[:, ::-1].argmax(axis=1),
            runs[..., 0].min(axis=1, where=used, initial=runs.max()),
            runs[..., 1].max(axis=1),
        ]
    )
    changes = np.append(True, (sides[1:] != sides[:-1]).any(axis=1))
    distinct, which = sides[changes], changes.cumsum() - 1
    corners = rectangle(distinct[:, :2] - 0.5, distinct[:, 2:] - 0.5) @ matrix.T
    inverse = np.linalg.inv(np.vstack([matrix, [0, 0, 1]]))[:2]
    left, right = corners[..., 0].min(axis=1)[:, None], corners[..., 0].max(axis=1)[:, None]
    starts = np.maximum(np.arange(lines) - 0.5, left) + 1e-6
    ends = np.minimum(np.arange(lines) + 0.5, right) - 1e-6

    def furthest(sign: int) -> Doubles:
        """Within each line, which is as near to the furthest corner as it lets one get."""
        corner = np.take_along_axis(corners[..., 0], (sign * corners[..., 1]).argmax(1)[:, None], 1)
        across, reach = np.minimum(np.maximum(corner, starts), ends), np.full(starts.shape, np.inf)
        for (per_line, per_point, base), limits in zip(
            inverse, np.hsplit(distinct, 2), strict=True
        ):
            if abs(per_point) > 1e-9:
                limit = limits[:, [int(sign * per_point > 0)]] - 0.5
                reach = np.minimum(reach, sign * (limit - base - per_line * across) / per_point)
        return sign * reach

    ranges = np.stack([np.floor(furthest(-1) + 0.5 + 1e-6), np.ceil(furthest(1) + 0.5 - 1e-6)], -1)
    ranges[starts > ends] = 0
    return (ranges[which] * np.reshape(used.any(axis=1), (-1, 1, 1))).astype(np.int32)
