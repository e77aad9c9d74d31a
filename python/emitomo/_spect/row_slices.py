"""Projecting through parallel holes from slices that are in step with the detector's rows.

Every voxel of a slice lands on the same row in every view. Splats from slices of another height
would beat against the rows, and leave stripes of a few percent in the image.
"""

import math

import numpy as np

from emitomo._core.arrays import Doubles, Floats, Indices, Mask
from emitomo._core.grid import Grid

from .exposures import Exposures
from .voxel_driven import Kernel


def slice_ratio(exposures: Exposures, grid: Grid, axes: str) -> float | None:
    """The height of slices that are in step, over the grid's own; None where none are needed."""
    steps = np.abs(exposures.matrices() @ grid._affine_along(axes))[:, :, 2]
    rows = float(steps[0, 1])
    if exposures.through_pinholes or np.abs(steps - [0, rows, 0, 0]).max() > 1e-9:
        return None
    ratio = 1 / rows / math.ceil(1 / rows - 1e-4)
    return None if abs(ratio - 1) < 1e-4 else ratio


class Slicing:
    """Another grid that fills the same space, and each old slice's share of each new one."""

    def __init__(self, grid: Grid, support: Mask, ratio: float) -> None:
        old, new = grid.shape[2], math.ceil(grid.shape[2] / ratio - 1e-9)
        edges = old / 2 + ratio * (np.arange(new + 1) - new / 2)
        below = np.clip(edges[:, None] - np.arange(old), 0, 1)
        shares = np.diff(below, axis=0) / ratio
        self.to_new, self.to_old = _Taps(shares), _Taps(shares.T)

        to_old = np.diag([1, 1, ratio, 1])
        to_old[2, 3] = edges[0] + (ratio - 1) / 2
        self.grid = Grid((*grid.shape[:2], new), grid.affine @ to_old)
        self.old_support, self.support = support, self.to_new(support.astype(np.float32)) > 0


class _Taps:
    """A banded matrix, for the last axis. Unlike BLAS, it rounds alike in a slab of any size."""

    def __init__(self, matrix: Doubles) -> None:
        count = np.count_nonzero(matrix, axis=1).max()
        self.indices = np.argsort(-matrix, axis=1, kind="stable")[:, :count].T
        self.weights = matrix[np.arange(len(matrix)), self.indices].astype(np.float32)

    def __call__(self, volume: Floats) -> Floats:
        total = volume.take(self.indices[0], axis=2) * self.weights[0]
        for indices, weights in zip(self.indices[1:], self.weights[1:], strict=True):
            total += volume.take(indices, axis=2) * weights
        return total


class Resliced:
    """A kernel for the new slices, used with the old."""

    def __init__(self, kernel: Kernel, slicing: Slicing) -> None:
        self._kernel, self._slicing = kernel, slicing

    def forward(self, image: Floats, views: Indices, out: Floats, spans: Indices | None) -> None:
        inside = np.where(self._slicing.old_support, image, np.float32(0))
        self._kernel.forward(self._slicing.to_new(inside), views, out, spans)

    def back(self, data: Floats, views: Indices, slab: Floats, first_plane: int) -> None:
        new = np.empty((len(slab), *self._slicing.grid.shape[1:]), np.float32)
        self._kernel.back(data, views, new, first_plane)
        inside = self._slicing.old_support[first_plane : first_plane + len(slab)]
        np.multiply(self._slicing.to_old(new), inside, out=slab)

    def column_costs(self, columns: int) -> Doubles:
        return self._kernel.column_costs(columns)
