"""Regions that are drawn as closed contours on parallel planes, as in an RT structure set."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from .arrays import Doubles
from .coverage import Coverage, overlaps, regridded
from .errors import InputError, warn
from .grid import Grid
from .machine import require_memory

_SAME_PLANE_MM = 0.02
_FLAT_MM = 0.2  # how far rounding may take a point from its plane
_LINES_A_ROW = 64
_FINER = 4  # than the image, a grid that follows tilted contours


@dataclass(frozen=True, eq=False)
class Structure:
    name: str
    contours: Sequence[Doubles]  # each is [point, xyz], in patient coordinates
    frame_of_reference: str | None = None
    slab_mm: float | None = None  # what a contour stands for, if the file says


@dataclass(frozen=True, eq=False)
class StructureSet:
    structures: Sequence[Structure]

    def __repr__(self) -> str:
        return f"<StructureSet of {', '.join(each.name for each in self.structures)}>"


@dataclass(frozen=True)
class _Planes:
    normal: Doubles
    heights: Doubles  # rising
    contours: list[list[Doubles]]  # of each plane


def structure_coverages(regions: StructureSet, grid: Grid) -> Iterator[Coverage]:
    """A contour within another is a hole. Each plane stands for one slice of the CT."""
    drawn = [(each, _planes(each)) for each in regions.structures]
    for structure, planes in drawn:
        if planes is None:
            warn(f"the region {structure.name!r} has no area, and is left out")
            continue
        parallel = [
            each.heights * np.sign(each.normal @ planes.normal)
            for _, each in drawn
            if each and abs(each.normal @ planes.normal) > 1 - 1e-6
        ]
        finest = min(filter(None, map(_usual_gap, parallel)), default=None)
        slice_mm = structure.slab_mm or finest or _usual_gap(np.concatenate(parallel))
        if slice_mm is None:
            slice_mm = float(np.abs(planes.normal @ grid.affine[:3, :3]).max())
            warn(
                f"all contours lie in one plane, so {structure.name!r} is taken to be as thick as "
                f"a slice of the image, {slice_mm:.3g} mm"
            )
        yield _coverage(structure.name, planes, _slabs(structure, planes.heights, slice_mm), grid)


def _planes(structure: Structure) -> _Planes | None:
    # A contour that is listed twice would be its own hole.
    contours = list({each.tobytes(): each for each in structure.contours}.values())
    areas = np.array(
        [np.cross(c - c[0], np.roll(c, -1, axis=0) - c[0]).sum(axis=0) for c in contours]
    ).reshape(-1, 3)
    if not (sizes := np.linalg.norm(areas, axis=1)).any():
        return None
    normal = areas[sizes.argmax()] / sizes.max()
    if max(np.ptp(each @ normal) for each in contours) > _FLAT_MM:
        raise InputError(f"the contours of {structure.name!r} do not lie in parallel planes")
    heights: list[float] = []
    planes: list[list[Doubles]] = []
    for contour in sorted(contours, key=lambda each: each.mean(axis=0) @ normal):
        height = float(contour.mean(axis=0) @ normal)
        if not heights or height - heights[-1] > _SAME_PLANE_MM:
            heights.append(height)
            planes.append([])
        planes[-1].append(contour)
    return _Planes(normal, np.array(heights), planes)


def _usual_gap(heights: Doubles) -> float | None:
    gaps = np.diff(np.sort(heights))
    gaps = gaps[gaps > _SAME_PLANE_MM]
    return float(np.quantile(gaps, 0.5, method="lower")) if gaps.size else None


def _slabs(structure: Structure, heights: Doubles, slice_mm: float) -> tuple[Doubles, Doubles]:
    """How far each plane reaches down and up: half way to the next, unless an island ends."""
    gaps = np.diff(heights)
    joined = gaps < 1.5 * slice_mm
    if structure.slab_mm is None:
        # A run of equal gaps is a part of the CT with thicker slices, or every nth slice.
        even = np.isclose(gaps[1:], gaps[:-1], rtol=0.02)
        wide = (np.append(even, False) | np.append(False, even))[: len(gaps)] & ~joined
        if wide.any():
            warn(
                f"{structure.name!r} has contours {gaps[wide].max():.3g} mm apart, and the "
                f"slices are {slice_mm:.3g} mm; filling the space between them"
            )
        joined |= wide
    halves = np.where(joined, gaps / 2, np.nan)
    down, up = np.append(np.nan, halves), np.append(halves, np.nan)
    at_an_end = np.nan_to_num(np.fmax(down, up), nan=slice_mm / 2)
    return np.where(np.isnan(down), at_an_end, down), np.where(np.isnan(up), at_an_end, up)


def _coverage(name: str, planes: _Planes, slabs: tuple[Doubles, Doubles], grid: Grid) -> Coverage:
    own = _grid_along(planes, slabs, grid)
    require_memory(16 * own.size, f"the region {name!r}")
    to_index = np.linalg.inv(own.affine)[:3]
    per_mm, areas, levels = to_index[2, :3] @ planes.normal, [], []
    for contours in planes.contours:
        indices = [each @ to_index[:, :3].T + to_index[:, 3] for each in contours]
        areas.append(_areas([each[:, :2] for each in indices], own.shape[:2]))
        levels.append(indices[0][:, 2].mean())
    starts, ends = levels - per_mm * slabs[0], levels + per_mm * slabs[1]
    shares = np.tensordot(areas, overlaps(starts, ends, slice(0, own.shape[2])), (0, 0))
    return regridded(name, np.minimum(shares, 1), own, grid)


def _grid_along(planes: _Planes, slabs: tuple[Doubles, Doubles], grid: Grid) -> Grid:
    """A grid around the region whose slices are its planes: of the image's voxels, if they fit."""
    steps, normal = grid.affine[:3, :3], planes.normal
    cosines = np.abs(normal @ steps) / grid.voxel_mm
    order = np.argsort(cosines, kind="stable")
    order[:2].sort()
    affine = grid.affine[:, [*order, 3]]
    if cosines[order[:2]].max() > 1e-4 or cosines.max() < 1 - 1e-6:
        across = np.cross(normal, steps[:, order[0]])
        across /= np.linalg.norm(across)
        axes = np.column_stack([np.cross(across, normal), across, normal])
        affine[:3, :3] = axes * min(grid.voxel_mm) / _FINER
    points = np.concatenate([each for contours in planes.contours for each in contours])
    reach = normal * np.max(slabs)
    points = np.concatenate([points - reach, points + reach])
    indices = np.linalg.solve(affine[:3, :3], (points - affine[:3, 3]).T).T
    first = np.floor(indices.min(axis=0) + 0.5)
    affine[:3, 3] += affine[:3, :3] @ first
    return Grid((np.floor(indices.max(axis=0) + 1.5) - first).astype(int).tolist(), affine)


def _areas(polygons: list[Doubles], shape: tuple[int, ...]) -> Doubles:
    """The share of each pixel that lies within an odd number of the polygons.

    Lines along the first axis cross each row of pixels, and go in and out at the edges by turns.
    """
    start = np.concatenate(polygons) + 0.5
    end = np.concatenate([np.roll(each, -1, axis=0) for each in polygons]) + 0.5
    a, b = (np.ceil(each[:, 1] * _LINES_A_ROW - 0.5).astype(int) for each in (start, end))
    crossings = np.abs(a - b)
    edge = np.repeat(np.arange(len(start)), crossings)
    line = np.minimum(a, b)[edge] + np.arange(len(edge)) - (crossings.cumsum() - crossings)[edge]
    (x, y), (across, along) = start[edge].T, (end - start)[edge].T
    x = np.clip(x + ((line + 0.5) / _LINES_A_ROW - y) * across / along, 0, shape[0])
    order = np.lexsort((x, line))
    x, row = x[order], np.clip(line[order] // _LINES_A_ROW, 0, shape[1] - 1)
    sign, column = 1 - 2 * (np.arange(len(x)) % 2), x.astype(int)
    changes = np.zeros((shape[0] + 2, shape[1]))
    np.add.at(changes, (column, row), sign * (column + 1 - x))
    np.add.at(changes, (column + 1, row), sign * (x - column))
    return changes.cumsum(axis=0)[: shape[0]].round(9) / _LINES_A_ROW
