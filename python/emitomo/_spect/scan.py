"""A SPECT acquisition."""

import os
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from emitomo._core.arrays import (
    Doubles,
    Floats,
    as_floats,
    finite_numbers,
    positive_numbers,
    require_counts,
)
from emitomo._core.errors import InputError
from emitomo._core.grid import Grid
from emitomo._core.image import ARBITRARY_UNIT
from emitomo._core.isotopes import Isotope
from emitomo._core.operator import Acquisition

from .field_of_view import default_grid
from .geometry import SpectGeometry
from .pinhole import PinholeProjector


class SpectScan(Acquisition):
    """Counts, indexed [view, row, column], with their geometry and times.

    `view_seconds` is how long each view counted. `start_seconds` is when each began, by default
    one after the other from zero. With an `isotope` too, decay is part of the model, and images
    show the activity at time zero, unless the counts are `decay_corrected` already.
    """

    def __init__(
        self,
        counts: ArrayLike,
        geometry: SpectGeometry,
        *,
        view_seconds: ArrayLike | None = None,
        start_seconds: ArrayLike | None = None,
        isotope: str | Isotope | None = None,
        decay_corrected: bool = False,
    ) -> None:
        if not isinstance(geometry, SpectGeometry):
            raise InputError(f"geometry must be a SpectGeometry, not {type(geometry).__name__}")
        self.geometry = geometry
        self.counts = as_floats(counts, "counts", geometry.shape)
        require_counts(self.counts, "the scan")
        self.isotope = Isotope.named(isotope) if isinstance(isotope, str) else isotope
        self.decay_corrected = decay_corrected
        self.view_seconds: Doubles | None = None
        self.start_seconds: Doubles | None = None
        if view_seconds is not None:
            self.view_seconds = positive_numbers(view_seconds, "view_seconds", len(self.counts))
            if start_seconds is None:
                start_seconds = self.view_seconds.cumsum() - self.view_seconds
            self.start_seconds = finite_numbers(start_seconds, "start_seconds", len(self.counts))
        elif start_seconds is not None or isotope is not None:
            raise InputError(
                "decay needs the time of each view; give view_seconds (--view-seconds)"
            )

    @property
    def unit(self) -> str:
        return ARBITRARY_UNIT

    def default_grid(self) -> Grid:
        return default_grid(self.geometry)

    def projector(
        self,
        grid: Grid | None = None,
        *,
        support: ArrayLike | None = None,
        support_radius_mm: float | None = None,
        threads: int | None = None,
    ) -> PinholeProjector:
        return PinholeProjector(
            self.geometry,
            self.default_grid() if grid is None else grid,
            support=support,
            support_radius_mm=support_radius_mm,
            threads=threads,
        )

    def orbit(self, index: int) -> "SpectScan":
        """The views of one orbit, counted from 0, as a scan with the same time zero."""
        whole = self.geometry
        if not 0 <= index < len(whole.orbits):
            raise InputError(f"orbits are numbered from 0 to {len(whole.orbits) - 1}, not {index}")
        views = whole._orbit_views()[index]
        part = SpectGeometry(
            whole.orbits[index], whole.collimators[views], whole.detectors[views], axes=whole.axes
        )
        return SpectScan(
            self.counts[views],
            part,
            view_seconds=None if self.view_seconds is None else self.view_seconds[views],
            start_seconds=None if self.start_seconds is None else self.start_seconds[views],
            isotope=self.isotope,
            decay_corrected=self.decay_corrected,
        )

    def save(self, folder: str | os.PathLike[str]) -> list[Path]:
        """Write orbit-1.hs, orbit-2.hs, ... and scanner.toml, and return the headers' paths."""
        from emitomo._io.spect import write_spect

        return write_spect(self, Path(folder))

    def _view_factors(self) -> Floats:
        if self.view_seconds is None or self.start_seconds is None:
            return np.ones(len(self.counts), np.float32)
        if self.isotope is None or self.decay_corrected:
            return self.view_seconds.astype(np.float32)
        decays = self.isotope._decays_per_becquerel(self.start_seconds, self.view_seconds)
        return decays.astype(np.float32)

    def _identity(self) -> dict[str, Any]:
        identity = {"counts": self.counts, **self.geometry._identity()}
        if self.view_seconds is not None and self.start_seconds is not None:
            identity["times"] = [self.view_seconds, self.start_seconds]
        if self.isotope is not None:
            identity["isotope"] = f"{self.isotope.name} {self.decay_corrected}"
            identity["half-life"] = self.isotope.half_life_s
        return identity

    def _settings(self) -> dict[str, Any]:
        return {
            "views": [len(orbit) for orbit in self.geometry.orbits],
            "scanner_axes": self.geometry.axes,
            "isotope": self.isotope.name if self.isotope else None,
            "decay_modelled": self.isotope is not None and not self.decay_corrected,
        }

    def __repr__(self) -> str:
        return f"<SpectScan of {self.counts.sum(dtype=float):.4g} counts in {self.geometry!r}>"
