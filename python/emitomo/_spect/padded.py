"""A ray is attenuated only within the kernel's grid, so that grid must hold all the matter."""

import numpy as np

from emitomo._core.arrays import Floats, Indices
from emitomo._core.grid import Grid, affine_along
from emitomo._core.image import Image, as_grid
from emitomo._core.kernel import Kernel

from .exposures import Exposures
from .geometry import SpectGeometry


def margins_for(mu: Image, grid: Grid, geometry: SpectGeometry) -> Indices:
    """The voxels to add before and after each axis, for the matter on the way to the camera."""
    if not mu.data.any():
        return np.zeros((3, 2), np.intp)
    ends = [np.flatnonzero(mu.data.any(axis=axes))[[0, -1]] for axes in ((1, 2), (0, 2), (0, 1))]
    box = np.stack(np.meshgrid(*ends, 1)).reshape(4, 8)
    matter = np.linalg.solve(grid.affine, mu.grid.affine @ box)[:3]
    heads = Exposures.of(geometry).positions_mm + geometry.centre_mm
    to_index = np.linalg.inv(affine_along(grid, geometry.axes))
    apertures = to_index[:3, :3] @ heads.T + to_index[:3, 3:]
    low = np.maximum(matter.min(axis=1), apertures.min(axis=1))
    high = np.minimum(matter.max(axis=1), apertures.max(axis=1))
    return np.maximum(np.rint(np.column_stack([-low, high + 1 - grid.shape])), 0).astype(np.intp)


def padded_grid(grid: Grid, margins: Indices) -> Grid:
    shift = np.eye(4)
    shift[:3, 3] = -margins[:, 0]
    return as_grid(Grid((grid.shape + margins.sum(axis=1)).tolist(), grid.affine @ shift), images=4)


class Padded:
    """A kernel on a grid with margins, which hold no activity."""

    def __init__(self, kernel: Kernel, margins: Indices) -> None:
        self._kernel, self._margins = kernel, margins

    def forward(self, image: Floats, views: Indices, out: Floats, spans: Indices | None) -> None:
        self._kernel.forward(np.pad(image, self._margins), views, out, spans)

    def back(self, data: Floats, views: Indices, slab: Floats, first_plane: int) -> None:
        i, j, k = self._margins[:, 0].tolist()
        wide = np.empty((len(slab), *(slab.shape + self._margins.sum(axis=1))[1:]), np.float32)
        self._kernel.back(data, views, wide, first_plane + i)
        slab[:] = wide[:, j : j + slab.shape[1], k : k + slab.shape[2]]
