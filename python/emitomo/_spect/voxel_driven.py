"""The voxel-driven kernel, set up for a geometry and a grid."""

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from emitomo import _kernels
from emitomo._core.arrays import Doubles, Floats, Indices, Mask
from emitomo._core.grid import Grid

from .optics import Exposures

# Python sees Ctrl-C between calls of the kernel, so one call gets about a second's work at most.
_VOXELS_PER_CALL_AND_THREAD = 5 * 10**8
_BACK_SCRATCH_BYTES = 32 * 2**20
# Bilinear splats up to this many pixels apart ripple no more than closer ones do, which is 10%
# in a single plane of voxels. Voxels that are magnified more are split.
_WIDEST_SPACING = 1.2
# A rotation leaves rounding errors where an upright view has zeros.
_ROUNDING = 1e-12
# Points that step by these fractions of each side fill a box evenly.
_SAMPLE, _EVEN_STEPS = 400, 1.2207440846 ** -np.arange(1.0, 4)
_UPRIGHT_COST = 0.6  # of an oblique exposure's


class VoxelDrivenKernel:
    """Bilinear splats with weight 1 / depth^2, times a map of factors for each kind of optics."""

    def __init__(
        self,
        exposures: Exposures,
        responses: Floats,
        grid: Grid,
        axes: str,
        support: Mask,
        kernel: str,
        threads: int,
    ) -> None:
        runs = _support_runs(support)
        lengths = runs[..., 1] - runs[..., 0]
        voxels = int(lengths.sum(dtype=np.int64))
        # The kernel knows one run of voxels a line. Gaps within runs are masked here.
        self._gaps = None if voxels == np.count_nonzero(support) else ~support
        self._kernel = _kernels.PinholeKernel(runs, grid.shape[2], responses, kernel, threads)
        self._table = _exposure_table(exposures, responses, grid, axes)
        self._starts = np.searchsorted(exposures.views, np.arange(exposures.views[-1] + 2))
        per_call = threads * max(1, _VOXELS_PER_CALL_AND_THREAD // max(voxels, 1))
        self._views_per_forward = max(threads, per_call // int(np.diff(self._starts).max()))
        fitting = max(1, _BACK_SCRATCH_BYTES // self._kernel.scratch_bytes(False))
        self._exposures_per_back = min(per_call, fitting, _kernels.MAX_BATCH)

    def forward(self, image: Floats, views: Indices, out: Floats, spans: Indices | None) -> None:
        if self._gaps is not None:
            image = np.where(self._gaps, np.float32(0), image)
        for batch in _batches(len(views), self._views_per_forward):
            exposures = self._exposures_of(views[batch])
            if spans is not None:
                wanted = spans[batch][exposures["projection"]]
                exposures["columns"] = exposures["columns"].clip(wanted[:, :1], wanted[:, 1:])
            self._kernel.forward(exposures, image, out[batch])

    def back(self, data: Floats, views: Indices, slab: Floats, first_plane: int = 0) -> None:
        exposures = self._exposures_of(views)
        for batch in _batches(len(exposures), self._exposures_per_back):
            self._kernel.back(exposures[batch], data, slab, first_plane, batch.start > 0)
        if self._gaps is not None:
            slab[self._gaps[first_plane : first_plane + len(slab)]] = 0

    def column_costs(self, support: Mask, columns: int) -> Doubles:
        """Estimated from where a sample of the support lands."""
        sample = (np.arange(_SAMPLE)[:, None] * _EVEN_STEPS % 1 * support.shape).astype(int)
        points = np.column_stack([sample, np.ones(_SAMPLE)])[support[tuple(sample.T)]]
        table = self._table
        depths = np.maximum(np.einsum("ea,pa->ep", table["depth"], points), 1e-9)
        landings = np.einsum("ea,pa->ep", table["column"], points) / depths
        exposure, point = np.nonzero((landings >= 0) & (landings < columns))
        views = np.searchsorted(self._starts, np.arange(len(table)), "right") - 1
        weights = np.where(table["depth"][:, 2] == 0, _UPRIGHT_COST, 1)
        bins = views[exposure] * columns + landings[exposure, point].astype(int)
        costs = np.bincount(bins, weights[exposure], (views[-1] + 1) * columns).astype(float)
        return costs.reshape(-1, columns) + 0.02 * max(costs.mean(), 1)

    def _exposures_of(self, views: Indices) -> NDArray[np.void]:
        starts = self._starts[views]
        counts = self._starts[views + 1] - starts
        places = np.arange(counts.sum()) + np.repeat(starts - (counts.cumsum() - counts), counts)
        exposures: NDArray[np.void] = self._table[places]
        exposures["projection"] = np.repeat(np.arange(len(views)), counts)
        return exposures


def _batches(count: int, size: int) -> Iterator[slice]:
    return (slice(start, start + size) for start in range(0, count, size))


def _support_runs(support: Mask) -> NDArray[np.int32]:
    """For each line along the last axis, its first voxel and one past its last."""
    runs = np.zeros((*support.shape[:2], 2), np.int32)
    runs[..., 0] = support.argmax(axis=2)
    runs[support[:, :, -1], 1] = support.shape[2]
    short = support.any(axis=2) & ~support[:, :, -1]  # searching backwards is slow
    runs[short, 1] = support.shape[2] - support[short][:, ::-1].argmax(axis=1)
    return runs


def _exposure_table(
    exposures: Exposures, responses: Floats, grid: Grid, axes: str
) -> NDArray[np.void]:
    forms = exposures.matrices() @ grid._affine_along(axes)
    steps = forms[:, :, :3]
    steps[np.abs(steps) < _ROUNDING * np.abs(steps).max(axis=2, keepdims=True)] = 0
    focal = np.array([optics.focal_pixels.max() for optics in exposures.optics])[exposures.kinds]

    table = np.zeros(len(forms), _kernels.EXPOSURE)
    table["column"], table["row"], table["depth"] = forms.transpose(1, 0, 2)
    table["split_depth"] = focal[:, None] * grid.voxel_mm / _WIDEST_SPACING
    table["near_depth"] = np.linalg.norm(grid.voxel_mm)
    table["response"] = exposures.kinds
    shadows = forms @ grid._corners().T
    for name, coordinate, other_axis in (("columns", 0, 1), ("rows", 1, 2)):
        open_pixels = np.asarray(responses.any(axis=other_axis))[exposures.kinds]
        table[name] = _window(shadows[:, coordinate], shadows[:, 2], open_pixels)
    return table


def _window(landings: Doubles, depths: Doubles, open_pixels: Mask) -> Indices:
    """Along one axis of the detector, the open pixels that the grid's corners can reach."""
    count = open_pixels.shape[1]
    first, end = open_pixels.argmax(axis=1), count - open_pixels[:, ::-1].argmax(axis=1)
    in_front = (depths > 0).all(axis=1)
    pixels = landings[in_front] / depths[in_front]
    first[in_front] = np.clip(np.floor(pixels.min(axis=1)), first[in_front], end[in_front])
    end[in_front] = np.clip(np.ceil(pixels.max(axis=1)) + 1, first[in_front], end[in_front])
    return np.column_stack([first, end])
