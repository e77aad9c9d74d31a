"""The pinhole projector."""

import numpy as np
from numpy.typing import ArrayLike

from emitomo._core.arrays import Doubles, Floats, Indices
from emitomo._core.grid import Grid
from emitomo._core.operator import Projector, as_grid

from .field_of_view import choose_support
from .geometry import SpectGeometry
from .optics import Exposures
from .voxel_driven import VoxelDrivenKernel


class PinholeProjector(Projector):
    """Voxel-driven projection through pinholes, with its exact adjoint.

    It takes photons emitted per mL to photons counted per pixel, indexed [view, row, column].
    The support is `support` (a mask, or an image that is positive inside), a cylinder of
    `support_radius_mm` about z, or what they share. By default it is the cylinder that touches the
    sides of the grid, kept clear of the pinholes.
    """

    def __init__(
        self,
        geometry: SpectGeometry,
        grid: Grid,
        *,
        support: ArrayLike | None = None,
        support_radius_mm: float | None = None,
        threads: int | None = None,
    ) -> None:
        grid = as_grid(grid)
        mask = choose_support(geometry, grid, support, support_radius_mm)
        super().__init__(grid, geometry.shape, mask, threads)
        self.geometry = geometry
        exposures = Exposures.of(geometry)
        responses = np.array(
            [grid.voxel_ml * each.response(*each.pixel_tangents()) for each in exposures.optics],
            np.float32,
        )
        self._voxel_driven = VoxelDrivenKernel(
            exposures, responses, grid, geometry.axes, mask, self.kernel, self.threads
        )

    def subsets(self, count: int) -> list[Indices]:
        """Subset s holds views s, s + count, ... of each orbit."""
        return self.geometry._subsets(count)

    def _column_costs(self) -> Doubles:
        return self._voxel_driven.column_costs(self.support, self.data_shape[-1])

    def _forward(
        self, image: Floats, views: Indices, out: Floats, spans: Indices | None = None
    ) -> None:
        self._voxel_driven.forward(image, views, out, spans)

    def _adjoint(self, data: Floats, views: Indices, slab: Floats, first_plane: int) -> None:
        self._voxel_driven.back(data, views, slab, first_plane)
