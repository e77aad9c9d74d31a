"""For each exposure, the share of each voxel's photons that gets out of the body."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from emitomo import _kernels
from emitomo._core.arrays import Doubles, Mask, padded
from emitomo._core.grid import Grid, affine_along, corner_indices
from emitomo._core.image import Image
from emitomo._core.machine import require_memory

from .exposures import Exposures
from .optics import Optics

# Tables skip lines of voxels, down to this spacing, or further if they would outgrow the budget.
FINEST_MM = 1.0
BUDGET_BYTES = 2**28
_MOST_SKIPPED = 8
_POINTS_PER_CALL_AND_THREAD = 10**8  # between looks at Ctrl-C


@dataclass(frozen=True)
class Transmissions:
    """As `VoxelKernel.attenuate` takes them."""

    tables: NDArray[np.uint16]
    first: list[int]
    step: list[int]
    lines: list[int]


def transmissions(
    exposures: Exposures, mu: Image, grid: Grid, axes: str, support: Mask, kernel: str, threads: int
) -> Transmissions:
    """`mu` is in 1/mm, and is not zero everywhere. Both grids are about the scanner's centre."""
    used = [np.flatnonzero(support.any(axis=other)) for other in ((1, 2), (0, 2))]
    first, spans = [int(each[0]) for each in used], np.array([np.ptp(each) for each in used])
    for skip in range(1, _MOST_SKIPPED + 1):
        step = np.maximum(FINEST_MM / np.array(grid.voxel_mm[:2]) + 1e-3, skip).astype(int)
        shape = (len(exposures.views), *(-(-spans // step) + 1).tolist(), grid.shape[2])
        if 2 * math.prod(shape) <= BUDGET_BYTES:
            break
    require_memory(2 * math.prod(shape), "the table of transmissions")
    flat = np.zeros(math.prod(shape) + _kernels.PADDING, np.uint16)
    tables = flat[: -_kernels.PADDING].reshape(shape)

    to_voxel = np.diag([*step, 1.0, 1.0])
    to_voxel[:2, 3] = first
    entries = Grid(shape[1:], grid.affine @ to_voxel)
    spacing = max(min(grid.voxel_mm), min(entries.voxel_mm[:2]) / 2)
    body = compact(mu, spacing)
    plans = _table_plans(exposures, entries, body.grid, axes, spacing)
    values, metric = padded(body.data), body.grid.affine[:3, :3]
    batch = threads * max(1, _POINTS_PER_CALL_AND_THREAD // entries.size)
    for start in range(0, len(tables), batch):
        part = slice(start, start + batch)
        _kernels.transmissions(
            values, body.grid.shape, metric, plans[part], tables[part], kernel, threads
        )
    return Transmissions(flat, first, step.tolist(), list(shape[1:3]))


def compact(mu: Image, spacing_mm: float) -> Image:
    """The map without the air around it or detail finer than the spacing, in a border of zeros."""
    others = ((1, 2), (0, 2), (0, 1))
    box = [np.flatnonzero(mu.data.any(axis=axes))[[0, -1]] for axes in others]
    data = mu.data[tuple(slice(low, high + 1) for low, high in box)]
    blocks = np.maximum(spacing_mm / np.array(mu.grid.voxel_mm) + 1e-3, 1).astype(int)
    while np.prod(data.shape / blocks + 4) > _kernels.MAX_TABLE_POINTS:
        blocks[(blocks * mu.grid.voxel_mm).argmin()] += 1
    for axis, block in enumerate(blocks.tolist()):
        data = np.add.reduceat(data, np.arange(0, data.shape[axis], block), axis) / block
    to_old = np.diag([*blocks, 1.0])
    to_old[:3, 3] = [low for low, _ in box] + (blocks - 1) / 2 - blocks
    data = np.pad(data, 1)
    return Image(data, Grid(data.shape, mu.grid.affine @ to_old))


def _table_plans(
    exposures: Exposures, entries: Grid, body: Grid, axes: str, spacing: float
) -> NDArray[np.void]:
    """Rays from the aperture that pass through both the body and the table."""
    plans = np.zeros(len(exposures.views), _kernels.TABLE_PLAN)
    to_body = np.linalg.inv(affine_along(body, axes))
    boxes = [corner_indices(each) @ affine_along(each, axes).T for each in (entries, body)]
    open_slopes = [_open_slopes(optics) for optics in exposures.optics]
    for plan, way, kind in zip(plans, exposures.ways(), exposures.kinds, strict=True):
        pinhole = exposures.through_pinholes
        table, matter = (box @ way.T for box in boxes)  # rows of (x, distance, z, 1)
        near = max(matter[:, 1].min(), 0 if pinhole else -np.inf)
        far = max(min(table[:, 1].max(), matter[:, 1].max()), near + spacing)

        # A ray is known by x / w and z / w: its slopes through a pinhole, or else its place.
        low, high, pitch = np.full(2, -np.inf), np.full(2, np.inf), spacing
        if pinhole:
            low, high = open_slopes[kind]
            pitch = spacing / max(table[:, 1].mean(), far / 2)
        for corners in (table, matter):
            if not pinhole or corners[:, 1].min() > 0:
                rays = corners[:, [0, 2]] / (corners[:, 1:2] if pinhole else 1)
                low, high = np.maximum(low, rays.min(axis=0)), np.minimum(high, rays.max(axis=0))
        sizes = np.append(np.maximum(high - low, 0) / pitch, (far - near) / spacing)
        coarser = 1.0
        while (counts := _point_counts(sizes / coarser)).prod() > _kernels.MAX_TABLE_POINTS:
            coarser *= 1.2
        pitch, stride = pitch * coarser, spacing * coarser

        # Rows: at a = b = 0, per a, and per b.
        lateral = np.array([[low[0], 0, low[1], 0], [pitch, 0, 0, 0], [0, 0, pitch, 0]])
        onward, origin = np.outer([1, 0, 0], [0, 1, 0, 0]), np.outer([1, 0, 0], [0, 0, 0, 1])
        direction = onward + pinhole * lateral
        start = origin + near * direction + (not pinhole) * lateral
        to_index = (to_body @ np.linalg.inv(way))[:3]
        plan["rays"] = np.array([start, stride * direction]) @ to_index.T

        x, distance, z, one = way @ affine_along(entries, axes)
        plan["w"] = w = distance if pinhole else one
        plan["a"], plan["b"] = (x - low[0] * w) / pitch, (z - low[1] * w) / pitch
        plan["strides"] = (distance - near * one) / stride
        plan["count"], plan["steps"] = counts[:2], counts[2] - 1
    return plans


def _open_slopes(optics: Optics) -> Doubles:
    """The lowest and the highest slopes, along x and z, of rays that are counted."""
    is_open = optics.response(*optics.pixel_slopes()) > 0
    ends = [np.nonzero(is_open)[axis] if is_open.any() else np.zeros(1) for axis in (1, 0)]
    beyond = [np.array([each.min() - 2.0, each.max() + 2.0]) for each in ends]
    return np.sort(optics.slopes(*beyond), axis=1).T


def _point_counts(sizes: Doubles) -> Doubles:
    return np.maximum(np.ceil(sizes) + 1, (_kernels.MIN_TABLE_RAYS,) * 2 + (2,))
