"""Several images that feed several sinograms, dressed as one image and one scan for `osem`."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from emitomo._core.arrays import Doubles, Floats, Indices, Mask
from emitomo._core.errors import InputError
from emitomo._core.grid import Grid
from emitomo._core.image import Image
from emitomo._core.operator import Acquisition, Projector
from emitomo._pet.scan import PetScan


class MixtureProjector(Projector):
    """Channel c sees the sum over the tracers t of weights[c, t] times their images.

    The images lie side by side along the second axis, `gap` voxels apart, so that a slab has a part
    of each. The channels lie side by side along the planes.
    """

    def __init__(self, single: Projector, weights: Floats, gap: int) -> None:
        self.single, self.weights, self.gap = single, weights, gap
        support = self.joined(np.array([single.support] * weights.shape[1]))
        views, planes, bins = single.data_shape
        grid = Grid(support.shape, single.grid.affine)
        super().__init__(grid, (views, len(weights) * planes, bins), support, single.threads)

    def joined(self, images: Any) -> Any:
        return np.hstack(list(np.pad(images, ((0, 0), (0, 0), (0, self.gap), (0, 0)))))

    def parts(self, image: Floats) -> list[Floats]:
        width = self.single.grid.shape[1]
        return [each[:, :width] for each in np.hsplit(image, self.weights.shape[1])]

    def subsets(self, count: int) -> list[Indices]:
        return self.single.subsets(count)

    def _forward(
        self, image: Floats, views: Indices, out: Floats, spans: Indices | None = None
    ) -> None:
        sinograms = np.zeros((len(views), *self.single.data_shape[1:]), np.float32)
        for weights, channel in zip(self.weights, np.hsplit(out, len(self.weights)), strict=True):
            seen = (weights * self.parts(image)).sum(axis=0)
            self.single._forward(seen, views, sinograms, spans)
            channel[:] = sinograms

    def _adjoint(self, data: Floats, views: Indices, slab: Floats, first_plane: int) -> None:
        slab[:] = 0
        back = np.empty((len(slab), *self.single.grid.shape[1:]), np.float32)
        for weights, channel in zip(self.weights, np.hsplit(data, len(self.weights)), strict=True):
            self.single._adjoint(np.ascontiguousarray(channel), views, back, first_plane)
            for weight, part in zip(weights, self.parts(slab), strict=True):
                part += weight[first_plane : first_plane + len(slab)] * back

    def _column_costs(self) -> Doubles:
        return self.single._column_costs()


class Recast(Acquisition):
    """Other counts, which may be negative, with a scan's gains and a projector of their own."""

    def __init__(
        self,
        like: PetScan,
        projector: Projector,
        counts: Floats,
        background: Floats | None,
        start: Floats | None = None,
    ) -> None:
        self._like, self._projector, self._first = like, projector, start
        self.counts, self.background = counts, background

    @property
    def unit(self) -> str:
        return self._like.unit

    def default_grid(self) -> Grid:
        return self._projector.grid

    def projector(self, grid: Grid | None = None, **options: Any) -> Projector:
        return self._projector

    def _support(self, grid: Grid, mask: ArrayLike | None, radius_mm: float | None) -> Mask:
        return self._projector.support

    def _filtered_back_projection(self, job: Any) -> tuple[str, Floats]:
        raise InputError("tracers are reconstructed by EM")

    def _view_factors(self) -> Floats:
        return self._like._view_factors()

    def _efficiencies(self, threads: int | None = None) -> tuple[Floats, Indices]:
        gains, heads = self._like._efficiencies(threads)
        return np.tile(gains, (1, self.counts.shape[1] // gains.shape[1], 1)), heads

    def _start(self) -> Floats | None:
        return self._first

    def _review(self, image: Image) -> None:
        """The images that it was made from have been reviewed."""

    def _identity(self) -> dict[str, Any]:
        """Ranks have compared the scans. What is derived from them may differ in its last bits."""
        return {"shape": self.counts.shape}

    def _settings(self) -> dict[str, Any]:
        return self._like._settings()
