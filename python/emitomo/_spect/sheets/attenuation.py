"""Transmissions for each sheet, along the rays of the detector's pixels."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

import numpy as np
from numpy.typing import NDArray

from emitomo import _kernels
from emitomo._core.arrays import Doubles, padded
from emitomo._core.grid import affine_along, corner_indices
from emitomo._core.image import Image
from emitomo._core.kernel import batches
from emitomo._core.machine import require_memory

from ..transmission import BUDGET_BYTES, FINEST_MM
from .lattice import Lines
from .plan import Plan

_MOST_ROW_SHIFT = 3
_ENTRIES_PER_CALL = 2 * 10**8  # between looks at Ctrl-C
_SAMPLES_A_LINE = 8
_COARSEST_SHARED_MM = 10.0  # between rows, which is within the blur of a camera with such tables

sharers: ContextVar[int] = ContextVar("sharers", default=1)


@contextmanager
def sharing_the_budget(kernels: int) -> Iterator[None]:
    """So many kernels, which are made within this, have one budget for their tables."""
    token = sharers.set(kernels)
    try:
        yield
    finally:
        sharers.reset(token)


def typical_mu(body: Image) -> float:
    """That of the denser matter, and not of a little bone or metal."""
    sample = body.data.ravel()[:: body.data.size // 2**15 | 1]
    sample = sample[sample > 0] if sample.any() else body.data[body.data > 0]
    return float(np.sort(sample)[len(sample) * 9 // 10])


def attenuate(
    kernel: _kernels.SheetKernel, plan: Plan, blocks: slice, body: Image, axes: str, shared_by: int
) -> None:
    """Give the kernel the tables that some blocks need. `body` is compact, and about the centre."""
    windows, rows = plan.sheet_windows(blocks), plan.responses.shape[1] + 4 * plan.margin
    shift = _row_shift(plan, rows, shared_by)
    entries = int(np.diff(windows).sum()) * ((rows >> shift) + 2)
    require_memory(2 * entries, "the table of transmissions")
    to_body = np.linalg.inv(affine_along(body.grid, axes)).astype(float)
    kernel.attenuate(windows, shift, _mu_of_lines(plan.sight.lines, body, to_body))
    rays, values, metric = _rays(plan, body, to_body), padded(body.data), body.grid.affine[:3, :3]
    for batch in batches(len(rays), max(1, _ENTRIES_PER_CALL * len(rays) // max(entries, 1))):
        end = min(batch.stop, len(rays))
        kernel.fill_transmissions(values, body.grid.shape, metric, rays, batch.start, end)


def _row_shift(plan: Plan, rows: int, shared_by: int) -> int:
    """Rows are skipped where they are fine, or the tables large. All ranks must skip alike."""
    sight = plan.sight
    per_mm = max(each.pixels_per_mm[1] for each in sight.exposures.optics)
    per_mm /= float(sight.w_at(np.sort(sight.centre_mm))[len(sight.centre_mm) // 2])
    sheets, columns = (np.diff(plan.layers[n])[:, 0].astype(float) for n in ("sheets", "columns"))
    budgets = 2 * rows * (sheets @ columns) / BUDGET_BYTES
    alone, shared = (math.ceil(math.log2(max(budgets * count, 1))) for count in (1, shared_by))
    for_budget = max(alone, min(shared, int(math.log2(max(_COARSEST_SHARED_MM * per_mm, 1)))))
    return max(int(math.log2(max(FINEST_MM * per_mm, 1))), min(for_budget, _MOST_ROW_SHIFT))


def _mu_of_lines(lines: Lines, body: Image, to_body: Doubles) -> Doubles:
    """The mean along each line, where it is in the body: how the loss varies within a sheet."""
    i, j = np.ix_(*(np.arange(side) for side in lines.ranges.shape[:2]))
    first, end = np.moveaxis(lines.ranges.astype(np.float32), 2, 0)
    sums = np.zeros((2, *first.shape), np.float32)
    for share in (np.arange(_SAMPLES_A_LINE) + 0.5) / _SAMPLES_A_LINE:
        k = first + (end - first) * share - 0.5
        index = [
            np.rint(a * i + b * j + c * k + d).astype(np.intp)
            for a, b, c, d in (to_body @ lines.affine)[:3]
        ]
        mu = body.data.take(np.ravel_multi_index(index, body.grid.shape, mode="clip"))
        sums += mu, mu * mu
    return sums[1] / np.maximum(sums[0], 1e-20)


def _rays(plan: Plan, body: Image, to_body: Doubles) -> NDArray[np.void]:
    exposures, cut = plan.sight.exposures, plan.cut
    rays = np.zeros(len(exposures.views), _kernels.SHEET_RAYS)
    per_sheet = math.ceil(cut.thickness_mm / max(min(body.grid.voxel_mm), FINEST_MM) - 1e-3)
    stride, ways = cut.thickness_mm / max(per_sheet, 1), exposures.ways()
    nearest = (ways[:, 1] @ np.linalg.solve(to_body, corner_indices(body.grid).T)).min(axis=1)
    if pinhole := exposures.through_pinholes:
        nearest = np.maximum(nearest, stride / 2)
    rays["steps_per_sheet"] = max(per_sheet, 1)
    rays["first_step"] = np.ceil((cut.first_distances_mm - nearest) / stride)
    start = cut.first_distances_mm - rays["first_step"] * stride

    # A ray is known by x / w and z / w. Rows: at the frame's pixel (0, 0), per column and per row.
    matrices = np.array([each.matrix() for each in exposures.optics])[exposures.kinds]
    per_pixel, middle = 1 / matrices[:, [0, 1], [0, 2]], matrices[:, :2, 1 if pinhole else 3]
    lateral = np.zeros((len(rays), 3, 4))
    lateral[:, 0, [0, 2]] = -(middle + 2 * plan.margin) * per_pixel
    lateral[:, [1, 2], [0, 2]] = per_pixel
    onward, origin = np.outer([1, 0, 0], [0, 1, 0, 0]), np.outer([1, 0, 0], [0, 0, 0, 1])
    direction = onward + pinhole * lateral
    first = origin + start[:, None, None] * direction + (not pinhole) * lateral
    to_index = (to_body @ np.linalg.inv(ways))[:, :3]
    rays["rays"] = np.einsum("esra,eba->esrb", np.stack([first, stride * direction], 1), to_index)
    return rays
