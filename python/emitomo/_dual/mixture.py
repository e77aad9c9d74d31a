"""Several tracers that feed several sinograms, as one image and a stack of scans."""

from dataclasses import replace
from typing import Any

import numpy as np

from emitomo._core.acquisition import Fill, likelihood_of
from emitomo._core.arrays import Floats
from emitomo._core.grid import Grid
from emitomo._core.kernel import Source, Step
from emitomo._core.likelihood import Likelihood
from emitomo._core.operators import StepProjector
from emitomo._core.projector import Projector
from emitomo._core.scan import Scan
from emitomo._pet.scan import PetScan


class Mixture(StepProjector):
    """From the tracers' images to what one channel sees: their sum, each times its weights.

    The images lie side by side along the second axis, `gap` voxels apart, so that a slab has a part
    of each.
    """

    def __init__(self, single: Projector, weights: Floats, gap: int) -> None:
        self.weights, self.gap = weights, gap
        support = self.joined(np.array([single.support] * len(weights)))
        grid = Grid(support.shape, single.grid.affine)
        super().__init__(grid, single.grid.shape, support, single.threads)

    def joined(self, images: Any) -> Any:
        return np.hstack(list(np.pad(images, ((0, 0), (0, 0), (0, self.gap), (0, 0)))))

    def parts(self, image: Floats) -> list[Floats]:
        return [each[:, : self.data_shape[1]] for each in np.hsplit(image, len(self.weights))]

    def _step(self) -> Step:
        return self

    def __call__(self, image: Floats) -> Floats:
        return (self.weights * self.parts(image)).sum(axis=0)

    def fill(self, slab: Floats, first_plane: int, source: Source) -> None:
        source(seen := np.empty((len(slab), *self.data_shape[1:]), np.float32), first_plane)
        slab[:] = self.joined(self.weights[:, first_plane : first_plane + len(slab)] * seen)


class Channel(Scan):
    """A PET scan with another projector, and maybe other counts, which may be negative.

    Args:
        like: Whose gains it has.
        projector: From the image to the scan's sinograms.
        measured: Whose counts and background it has; or those two.
    """

    def __init__(
        self, like: PetScan, projector: Projector, measured: PetScan | tuple[Floats, Floats]
    ) -> None:
        super().__init__(like.counts, projector, unit=like.unit)
        self._like, self._measured = like, measured
        self.counts = measured.counts if isinstance(measured, PetScan) else measured[0]

    def _likelihood(self, projector: Projector, fill: Fill) -> Likelihood:
        if isinstance(self._measured, PetScan):
            background = likelihood_of(self._measured, projector, fill).background
        else:
            background = self._measured[1]
        total = 0.0 if background is None else float(background.sum())
        own = likelihood_of(self._like, projector, fill)
        return replace(own, counts=self.counts, background=background, background_total=total)

    def _identity(self) -> dict[str, Any]:
        """Ranks have compared the scans. What is derived from them may differ in its last bits."""
        return {"shape": self.counts.shape}
