"""A rank's share of a sinogram."""

from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from emitomo._core.acquisition import (
    Acquisition,
    identity_of,
    mean_background_of,
    settings_of,
    view_factors_of,
)
from emitomo._core.arrays import Floats, Indices, checksum
from emitomo._core.grid import Grid
from emitomo._core.image import as_grid

from .acquisition import PetAcquisition, attenuator_of_lines, placement_of, resolution_of
from .layout import SinogramLayout, lors_of
from .projector import LinesProjector


class SinogramShare(Acquisition):
    """Every few radial bins of a scan, so that all shares are alike. It keeps nothing of the rest.

    `gains` are the detectors', for all bins.
    """

    def __init__(
        self, scan: PetAcquisition, layout: SinogramLayout, gains: Floats, bins: slice
    ) -> None:
        def own(values: Floats) -> Floats:
            return np.ascontiguousarray(values[..., bins])

        lines, background = lors_of(layout), mean_background_of(scan)
        self._lines = replace(
            lines, angles=lines.angles[:, bins], offsets_mm=lines.offsets_mm[bins]
        )
        self.counts, self.background = (
            own(scan.counts),
            None if background is None else own(background),
        )
        self._bins = np.arange(layout.bins)[bins]
        self._whole_background = 0.0 if background is None else float(background.sum())
        self._place, self._resolution = placement_of(scan), resolution_of(scan)
        self._gains, self._factors = own(gains), view_factors_of(scan)
        self._mu, self._unit, self._facts = scan.mu, scan.unit, settings_of(scan)
        self._checksums = {name: checksum(part) for name, part in identity_of(scan).items()}

    @property
    def unit(self) -> str:
        return self._unit

    def default_grid(self) -> Grid:
        return self._place.default_grid()

    def projector(
        self,
        grid: Grid | None = None,
        *,
        support: ArrayLike | None = None,
        support_radius_mm: float | None = None,
        threads: int | None = None,
    ) -> LinesProjector:
        grid = as_grid(self.default_grid() if grid is None else grid)
        mask, blur = self._place.support(grid, support, support_radius_mm), self._resolution(grid)
        return LinesProjector(
            self._place, self._lines, self.counts.shape, grid, blur, mask, threads
        )

    def _view_factors(self) -> Floats:
        return self._factors

    def _efficiencies(self, threads: int | None = None) -> tuple[Floats, Indices]:
        views = np.arange(len(self.counts))
        gains = attenuator_of_lines(self._place, self._mu, self._lines, threads)(self._gains, views)
        return gains[:, None] if self._lines.time_of_flight else gains, views % len(gains)

    def _background_total(self, background: Floats) -> float:
        return self._whole_background

    def _shareable_size(self, ranks: int) -> int:
        return self.counts.size * ranks

    def _share(self, rank: int, ranks: int) -> Acquisition:
        return self

    def _own_bins(self) -> Indices:
        return self._bins

    def _identity(self) -> dict[str, Any]:
        return self._checksums

    def _settings(self) -> dict[str, Any]:
        return self._facts
