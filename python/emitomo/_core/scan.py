"""A scan from any counts and any projector."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .acquisition import Acquisition
from .arrays import Floats, Indices, as_floats, require_counts
from .errors import GeometryError, InputError
from .grid import Grid
from .image import ARBITRARY_UNIT, as_grid
from .operators import Restriction
from .projector import Projector, engine_of, project
from .support import as_mask


class Scan(Acquisition):
    """Counts with a projector of your choice, for a system that emitomo does not model itself.

    `reconstruct`, `osem` and `mlem` take such a scan, and work on the projector's grid. The counts
    follow a Poisson distribution with this mean::

        gains * projector.forward(image) + background

    Args:
        counts: The measured counts, in the projector's `data_shape`.
        projector: One of emitomo's projectors, or your own.
        gains: A factor for each bin, or anything that broadcasts to that. A dead bin has 0.
        background: The mean counts that do not come from the image. They broadcast likewise.
        unit: The unit that the image has with these gains and this projector.

    Example:
        >>> grid = emitomo.Grid.centred((2, 1, 1), voxel_mm=4)
        >>> projector = emitomo.MatrixProjector([[1, 0], [0, 1], [1, 1]], grid)
        >>> image = emitomo.mlem(emitomo.Scan([10, 30, 40], projector))
        >>> image.data.round().ravel().tolist()
        [10.0, 30.0]
    """

    _ARGUMENTS = ("counts", "gains", "background")

    def __init__(
        self,
        counts: ArrayLike,
        projector: Projector,
        *,
        gains: ArrayLike | None = None,
        background: ArrayLike | None = None,
        unit: str = ARBITRARY_UNIT,
    ) -> None:
        engine_of(projector)  # which refuses anything else
        self._projector, self._unit = projector, unit
        self.counts = as_floats(counts, "counts", projector.data_shape)
        require_counts(self.counts, "the scan")
        self.gains = None if gains is None else self._for_each_bin(gains, "gains")
        if background is not None:
            self.background = self._for_each_bin(background, "background")

    def _for_each_bin(self, values: ArrayLike, name: str) -> Floats:
        given = as_floats(values, name)
        try:
            spread = np.broadcast_to(given, self.counts.shape)
        except ValueError:
            raise InputError(
                f"{name} must broadcast to the counts' shape {self.counts.shape}, not {given.shape}"
            ) from None
        require_counts(spread, name)
        return np.ascontiguousarray(spread)

    def _arguments(self) -> dict[str, Any]:
        return super()._arguments() | {"projector": self._projector, "unit": self._unit}

    @property
    def unit(self) -> str:
        return self._unit

    def default_grid(self) -> Grid:
        return self._projector.grid

    def projector(
        self,
        grid: Grid | None = None,
        *,
        support: ArrayLike | None = None,
        support_radius_mm: float | None = None,
        threads: int | None = None,
    ) -> Projector:
        own = self._projector
        if grid is not None and as_grid(grid) != own.grid:
            raise GeometryError(f"the scan's projector is for {own.grid!r}, and no other grid")
        if support_radius_mm is not None:
            raise InputError("a Scan has no axis for support_radius_mm; give support instead")
        if support is None:
            return own
        return own @ Restriction(own.grid, as_mask(support, own.grid) & own.support)

    def _efficiencies(self, threads: int | None = None) -> tuple[Floats, Indices]:
        if self.gains is None:
            return super()._efficiencies()
        return self.gains, np.arange(len(self.gains))

    def _identity(self) -> dict[str, Any]:
        """A projector is known only by what it does."""
        random = np.random.default_rng(0)
        projected = project(self._projector, random.random(self._projector.grid.shape))
        probe = (projected * random.random(projected.shape)).sum()
        parts = {"counts": self.counts, "gains": self.gains, "background": self.background}
        present = {name: part for name, part in parts.items() if part is not None}
        return present | {"projector": f"{probe:.4e}"}

    def _settings(self) -> dict[str, Any]:
        return {
            "projector": type(self._projector).__name__.lstrip("_"),
            "counts": float(self.counts.sum(dtype=float)),
            "gains": self.gains is not None,
            "background": self.background is not None,
        }

    def __repr__(self) -> str:
        return f"<Scan of {self.counts.sum(dtype=float):.4g} counts in {self.counts.shape} bins>"
