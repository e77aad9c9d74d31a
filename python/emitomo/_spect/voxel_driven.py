"""The voxel-driven kernel, set up for a geometry and a grid."""

from dataclasses import astuple

import numpy as np
from numpy.typing import NDArray

from emitomo import _kernels
from emitomo._core.arrays import Doubles, Floats, Indices, Mask, padded
from emitomo._core.grid import Grid, affine_along
from emitomo._core.kernel import batches
from emitomo._core.support import support_runs

from .blur import Layer, choose_layers, layer_taps
from .exposures import Exposures, select
from .optics import Optics
from .transmission import Transmissions

# Python sees Ctrl-C between calls of the kernel, so one call gets about a second's work at most.
_VOXELS_PER_CALL_AND_THREAD = 5 * 10**8
_BACK_SCRATCH_BYTES = 40 * 2**20
# Bilinear splats up to this many pixels apart ripple no more than closer ones do, which is 10%
# in a single plane of voxels. Voxels that are magnified more are split.
WIDEST_SPACING = 1.2
# Where every plane or every view ripples alike, nothing averages out, so splats must be closer.
WIDEST_ALIGNED_SPACING = 0.51
_COARSE_ROWS = 0.65  # for a voxel at the centre; finer ones ripple by about 1% as they are
# A rotation leaves rounding errors where an upright view has zeros.
_ROUNDING = 1e-12
# Points that step by these fractions of each side fill a box evenly.
_SAMPLE, _EVEN_STEPS = 400, 1.2207440846 ** -np.arange(1.0, 4)
_UPRIGHT_COST = 0.6  # of an oblique exposure's
_HULL_SLABS = 12


class VoxelDrivenKernel:
    """Bilinear splats with weight 1 / w^2, blurred, times a map of factors for each optics.

    The grid is about the scanner's centre. `columns_per_pixel` will be added up afterwards.
    """

    def __init__(
        self,
        exposures: Exposures,
        responses: Floats,
        grid: Grid,
        axes: str,
        support: Mask,
        kernel: str,
        threads: int,
        *,
        blur: bool = False,
        columns_per_pixel: int = 1,
        transmissions: Transmissions | None = None,
    ) -> None:
        runs = support_runs(support)
        voxels = int((runs[..., 1] - runs[..., 0]).sum(dtype=np.int64))
        # The kernel knows one run of voxels a line. Gaps within runs are masked here.
        self._gaps = None if voxels == np.count_nonzero(support) else ~support
        self._exposures, self._support = exposures, support
        self._whole = _exposure_table(exposures, grid, axes, blur, columns_per_pixel)
        forms = np.stack([self._whole[name] for name in ("column", "row", "depth", "distance")])
        shadows = np.einsum("fea,pa->fep", forms, _hull(runs))
        self._table, taps = self._whole.copy(), np.zeros(0)
        if blur:
            self._table, taps = _in_layers(self._whole, exposures, shadows[3], grid)
        _set_windows(self._table, shadows, responses)
        self._views = exposures.views[self._table["transmission"]]

        margin = int(self._table["blur_radius"].max())
        self._kernel = _kernels.VoxelKernel(
            runs, grid.shape[2], responses, padded(taps), margin, kernel, threads
        )
        if transmissions is not None:
            self._kernel.attenuate(
                transmissions.tables, transmissions.first, transmissions.step, transmissions.lines
            )
        per_call = threads * max(1, _VOXELS_PER_CALL_AND_THREAD // max(voxels, 1))
        self._views_per_forward = max(threads, per_call // int(np.bincount(exposures.views).max()))
        fitting = max(1, _BACK_SCRATCH_BYTES // self._kernel.back_scratch_bytes())
        self._exposures_per_back = min(per_call, fitting, _kernels.MAX_BATCH)

    def forward(self, image: Floats, views: Indices, out: Floats, spans: Indices | None) -> None:
        if self._gaps is not None:
            image = np.where(self._gaps, np.float32(0), image)
        for batch in batches(len(views), self._views_per_forward):
            exposures = self._exposures_of(views[batch])
            if spans is not None:
                wanted = spans[batch][exposures["projection"]]
                exposures["columns"] = exposures["columns"].clip(wanted[:, :1], wanted[:, 1:])
            self._kernel.forward(exposures, image, out[batch])

    def back(self, data: Floats, views: Indices, slab: Floats, first_plane: int = 0) -> None:
        exposures = self._exposures_of(views)
        for batch in batches(len(exposures), self._exposures_per_back):
            self._kernel.back(exposures[batch], data, slab, first_plane, batch.start > 0)
        if self._gaps is not None:
            slab[self._gaps[first_plane : first_plane + len(slab)]] = 0

    def column_costs(self) -> Doubles:
        """Estimated from where a sample of the support lands."""
        support, table, views = self._support, self._whole, self._exposures.views
        columns = self._exposures.optics[0].detector.shape[1]
        sample = (np.arange(_SAMPLE)[:, None] * _EVEN_STEPS % 1 * support.shape).astype(int)
        points = np.column_stack([sample, np.ones(_SAMPLE)])[support[tuple(sample.T)]]
        depths = np.maximum(np.einsum("ea,pa->ep", table["depth"], points), 1e-9)
        landings = np.einsum("ea,pa->ep", table["column"], points) / depths
        exposure, point = np.nonzero((landings >= 0) & (landings < columns))
        weights = np.where(table["distance"][:, 2] == 0, _UPRIGHT_COST, 1)
        bins = views[exposure] * columns + landings[exposure, point].astype(int)
        costs = np.bincount(bins, weights[exposure], (views[-1] + 1) * columns).astype(float)
        return costs.reshape(-1, columns) + 0.02 * max(costs.mean(), 1)

    def _exposures_of(self, views: Indices) -> NDArray[np.void]:
        items, places = select(self._views, views)
        exposures = self._table.take(items)
        exposures["projection"] = places
        return exposures


def _hull(runs: NDArray[np.int32]) -> Doubles:
    """Rows (i, j, k, 1): the corners of a few boxes that hold the support between them."""
    corners = []
    for planes in np.array_split(np.arange(len(runs)), _HULL_SLABS):
        i, j = np.nonzero(runs[planes, :, 1])
        if len(i):
            ends = runs[planes[i], j]
            sides = (
                (planes[i[0]], planes[i[-1]] + 1),
                (j.min(), j.max() + 1),
                (ends.min(), ends.max()),
            )
            corners.append(np.stack(np.meshgrid(*np.subtract(sides, 0.5), 1)).reshape(4, 8).T)
    return np.concatenate(corners)


def _exposure_table(
    exposures: Exposures, grid: Grid, axes: str, blur: bool, columns_per_pixel: int
) -> NDArray[np.void]:
    forms = exposures.matrices() @ affine_along(grid, axes)
    steps = forms[:, :, :3]
    steps[np.abs(steps) < _ROUNDING * np.abs(steps).max(axis=2, keepdims=True)] = 0
    scales = np.array([optics.pixels_per_mm for optics in exposures.optics]) / (
        columns_per_pixel,
        1,
    )
    scale = scales.max(axis=1)[exposures.kinds]

    table = np.zeros(len(forms), _kernels.EXPOSURE)
    table["column"], table["row"], table["depth"], table["distance"] = forms.transpose(1, 0, 2)
    table["layer"] = -np.inf, np.inf
    table["split_depth"] = scale[:, None] * grid.voxel_mm / WIDEST_SPACING
    table["near_depth"] = np.linalg.norm(grid.voxel_mm) if exposures.through_pinholes else 0.5
    aligned = _aligned_axes(exposures, steps, blur)
    table["split_depth"][aligned] *= WIDEST_SPACING / WIDEST_ALIGNED_SPACING
    table["response"], table["transmission"] = exposures.kinds, np.arange(len(forms))
    return table


def _aligned_axes(exposures: Exposures, steps: Doubles, blur: bool) -> Mask:
    """For each exposure, the axes of the grid along which ripples would show in the image."""
    across, rows = np.abs(steps[:, 0]) + np.abs(steps[:, 3]) > 0, np.abs(steps[:, 1])
    if exposures.through_pinholes:  # without blur, the model is the plain bilinear one
        return blur & ~across & (rows > _COARSE_ROWS * exposures.centre_distances_mm[:, None])
    return np.where(across, not blur, np.abs(rows - 1) > 1e-4)


def _in_layers(
    whole: NDArray[np.void],
    exposures: Exposures,
    distances: Doubles,
    grid: Grid,
) -> tuple[NDArray[np.void], Doubles]:
    """An entry for each layer that each exposure has voxels in, and the taps of all layers."""
    voxel, nearest, farthest = np.mean(grid.voxel_mm), distances.min(axis=1), distances.max(axis=1)
    layers: list[tuple[Optics, Layer, NDArray[np.void]]] = []
    for kind, each in enumerate(exposures.optics):
        own = whole["response"] == kind
        near, far = max(nearest[own].min(), 2 * voxel), farthest[own].max()
        axis = float(np.median(exposures.centre_distances_mm[own]))
        parts = np.ceil(
            whole["split_depth"][own] / (max(axis, near) if exposures.through_pinholes else 1)
        )
        for layer in choose_layers(each, (near, axis, far), float(np.mean(grid.voxel_mm / parts))):
            entries = whole[own & (nearest <= layer.far_mm) & (farthest > layer.near_mm)]
            entries["layer"], entries["blur_radius"] = astuple(layer)[:2], layer.radius(each)
            if len(entries):
                layers.append((each, layer, entries))

    margin = max(int(entries["blur_radius"][0]) for *_, entries in layers)
    taps, start = [], 0
    for each, layer, entries in layers:
        taps.append(layer_taps(each, layer, margin))
        entries["taps"], start = start, start + len(taps[-1])
    table = np.concatenate([entries for *_, entries in layers], dtype=whole.dtype)
    return table[np.argsort(table["transmission"], kind="stable")], np.concatenate(taps)


def _set_windows(table: NDArray[np.void], shadows: Doubles, responses: Floats) -> None:
    """Along each axis of the detector, the open pixels that the support can reach."""
    in_front = (shadows[2] > 0).all(axis=1)
    for name, coordinate, other_axis in (("columns", 0, 1), ("rows", 1, 2)):
        reach = np.tile([-np.inf, np.inf], (len(in_front), 1))
        pixels = shadows[coordinate, in_front] / shadows[2, in_front]
        reach[in_front] = np.column_stack([pixels.min(axis=1) // 1, pixels.max(axis=1) // 1 + 2])
        reach = reach[table["transmission"]] + np.outer(table["blur_radius"], [-1, 1])
        is_open = np.asarray(responses.any(axis=other_axis))[table["response"]]
        first, end = is_open.argmax(axis=1), is_open.shape[1] - is_open[:, ::-1].argmax(axis=1)
        table[name] = reach.clip(first[:, None], end[:, None])
