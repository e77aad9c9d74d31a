"""A PET frame, in sinograms."""

import os
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from emitomo._core.acquisition import Fill, mean_background_of
from emitomo._core.arrays import Floats, Indices, Mask, as_floats, format_shape, require_counts
from emitomo._core.errors import InputError, warn
from emitomo._core.grid import Grid
from emitomo._core.image import Image, as_grid
from emitomo._core.likelihood import Likelihood
from emitomo._core.projector import Projector
from emitomo._core.saving import writer_of

from .acquisition import (
    TERMS,
    PetAcquisition,
    attenuator,
    exposure_of,
    normalisation_of,
    over_time,
    prompts_of,
)
from .gains import bin_gains
from .layout import SinogramLayout, changed_layout, layout_facts, untimed
from .normalisation import Normalisation, detector_gains
from .projector import SinogramProjector
from .randoms import smooth_delayeds
from .rebinning import rebinner
from .room import TO_RECONSTRUCT, require_room
from .scanner import live_crystals
from .scatter import table_of
from .share import SinogramShare
from .time_of_flight import TimeOfFlight
from .unmeasured import unmeasured, warn_of_unmeasured


class PetScan(PetAcquisition):
    """PET sinograms, with all that is needed to model them.

    Each argument is also an attribute, and `replace` returns a scan with some of them changed.

    Args:
        counts: The prompts, in the layout's shape.
        layout: The `SinogramLayout`, which says what lines each bin holds.
        delayeds: The counts of delayed events, indexed [view, plane, bin]. Any time bins that they
            have are added up.
        background: Any other mean counts. If they lack the time bins, those bins share them
            equally.
        summed: Whether each bin adds up its pairs of crystals, as in a real scanner. If not, all
            bins have one sensitivity, as in a simulation by a projector or after a normalisation.
        precorrected: Whether the randoms have been subtracted, so that counts may be negative. Only
            the analytic methods take negative counts.
        **terms: Arguments of `PetAcquisition`, such as `seconds`, `isotope` and `mu`.

    Example:
        >>> layout = emitomo.SinogramLayout(emitomo.read_scanner("ring.toml"))
        >>> counts = np.random.default_rng(0).poisson(20, layout.shape)
        >>> scan = emitomo.PetScan(counts, layout, seconds=600, isotope="F-18")
        >>> scan.save("noise.hs")
    """

    _ARGUMENTS = ("counts", "layout", "delayeds", "background", "summed", "precorrected", *TERMS)

    def __init__(
        self,
        counts: ArrayLike,
        layout: SinogramLayout,
        *,
        delayeds: ArrayLike | None = None,
        background: ArrayLike | None = None,
        summed: bool = True,
        precorrected: bool = False,
        **terms: Any,
    ) -> None:
        if not isinstance(layout, SinogramLayout):
            raise InputError(f"layout must be a SinogramLayout, not {type(layout).__name__}")
        super().__init__(layout.scanner, **terms)
        self.layout, self.summed, self.precorrected = layout, bool(summed), bool(precorrected)
        self._lines = untimed(layout)
        self.counts = _checked(counts, "the sinogram", layout, signed=self.precorrected)
        self.delayeds = (
            None if delayeds is None else of_lines(self._either(delayeds, "the delayeds"))
        )
        self.background = None if background is None else self._either(background, "the background")
        self._gains: Floats | None = None

    def _either(self, values: ArrayLike, name: str) -> Floats:
        """With the time bins or without."""
        values = as_floats(values, name)
        return _checked(values, name, self._lines if values.ndim == 3 else self.layout)

    def projector(
        self,
        grid: Grid | None = None,
        *,
        support: ArrayLike | None = None,
        support_radius_mm: float | None = None,
        threads: int | None = None,
    ) -> SinogramProjector:
        grid = as_grid(self.default_grid() if grid is None else grid)
        return SinogramProjector(
            self.layout,
            grid,
            resolution_mm=self._resolution(grid),
            axes=self.axes,
            centre_mm=self.centre_mm,
            support=support,
            support_radius_mm=support_radius_mm,
            threads=threads,
        )

    def expected_counts(self, image: Image, *, threads: int | None = None) -> Floats:
        """Return the mean counts that an `Image` gives, with every term of the model."""
        everywhere = np.ones(image.grid.shape, bool)
        mean = self.projector(image.grid, support=everywhere, threads=threads).forward(image)
        mean *= self._efficiencies(threads)[0] * np.float32(exposure_of(self))
        return mean if (background := self._mean_background()) is None else mean + background

    def sinograms(self, layout: SinogramLayout | None = None) -> "PetScan":
        """Return the same counts and terms in a coarser layout.

        Args:
            layout: It may have more span or mash, arc correction, and wider time bins or none.
                Without it, the scan is returned as it is.
        """
        if layout is None or layout == changed_layout(self.layout, scanner=layout.scanner):
            return self
        rebinned, lines = rebinner(self.layout, layout), untimed(layout)
        if self._lines == lines:
            return self._in_time_bins(layout)
        gains = rebinned(np.broadcast_to(self._own_detector_gains(), self._lines.shape))
        factors = gains / bin_gains(lines, summed=True)
        background = mean_background_of(self.replace(randoms="none", scatter=None))
        scan = self.replace(
            counts=rebinned(self.counts),
            layout=layout,
            delayeds=None if self.delayeds is None else rebinned(self.delayeds),
            background=None if background is None else rebinned(background),
            normalisation=Normalisation(
                layout.scanner, bins=factors, layout=lines, absolute=self._efficiency.absolute
            ),
            summed=True,
            **dict.fromkeys(("lower_window", "scatter_factor", "background_frame")),
        )
        self._keep_dead_time(scan)
        return scan

    def without_time_of_flight(self) -> "PetScan":
        return self.sinograms(self._lines)

    def _in_time_bins(self, layout: SinogramLayout) -> "PetScan":
        """The lines stay, and so do their terms."""
        rebinned = rebinner(self.layout, layout)
        background = None if self.background is None else rebinned(self.background)
        return self.replace(counts=rebinned(self.counts), layout=layout, background=background)

    def _timing(self) -> TimeOfFlight | None:
        return self.layout.time_of_flight

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write Interfile as STIR reads it, with the terms of the model in keys of emitomo's."""
        writer_of("PetScan")(self, path)

    def _count(self) -> tuple[float, float]:
        return self._totals

    @cached_property
    def _totals(self) -> tuple[float, float]:
        parts = self.counts, self.delayeds
        prompts, delayeds = (
            0.0 if p is None else float(p.sum(axis=-1).sum(dtype=float)) for p in parts
        )
        return prompts, delayeds

    def _shareable_size(self, ranks: int) -> int:
        return self.counts.size if ranks <= self.layout.bins else 0

    def _share(self, rank: int, ranks: int) -> SinogramShare:
        return SinogramShare(
            self, self.layout, self._own_detector_gains(), slice(rank, None, ranks)
        )

    def _likelihood(self, projector: Projector, fill: Fill) -> Likelihood:
        require_room(self.layout, TO_RECONSTRUCT, "reconstructing")
        return super()._likelihood(projector, fill)

    def _own_detector_gains(self) -> Floats:
        return measured_gains(self, self._blank)

    @cached_property
    def _blank(self) -> Mask:
        return unmeasured(of_lines(self.counts), self._lines)

    def _view_factors(self) -> Floats:
        """Only the Poisson model asks for these."""
        if self.precorrected and (negative := np.count_nonzero(self.counts < 0)):
            raise InputError(
                f"the sinogram holds {negative} negative counts, as it does once the randoms are "
                "subtracted. EM needs the prompts; use `fbp`, `ssrb` or `fbp3d`"
            )
        return super()._view_factors()

    def _review(self, image: Image) -> None:
        if self._blank.any():
            warn_of_unmeasured(self._blank, _nominal_gains(self))
        if self.precorrected and self.delayeds is not None and self.randoms != "none":
            warn(
                "the counts are precorrected, so the randoms are subtracted twice "
                "(`randoms='none'`)"
            )
        super()._review(image)

    def _efficiencies(self, threads: int | None = None) -> tuple[Floats, Indices]:
        views = np.arange(len(self.counts))
        if self._gains is None:
            self._gains = attenuator(self, self.layout, threads)(self._own_detector_gains(), views)
        return over_time(self._gains, self.layout), views % len(self._gains)

    def _mean_randoms(self) -> Floats | None:
        if self.delayeds is None or self.randoms == "none":
            return None
        if self.randoms == "raw":
            return self.delayeds
        return smooth_delayeds(self.delayeds, self._lines, live_crystals(self.scanner))

    @cached_property
    def _all_background(self) -> Floats | None:
        parts = [self.background, self._mean_randoms()]
        if self.lower_window or self.background_frame:
            gains = self._own_detector_gains()
            parts.append(over_time(gains, self.layout) * self._foreign_rates(self.layout, gains))
        if self.scatter is not None:
            parts.append(rates := table_of(self.scatter).of_sinograms(self.layout))
            rates *= over_time(
                self._own_detector_gains() * np.float32(exposure_of(self)), self.layout
            )
        present = [self._spread(part) for part in parts if part is not None]
        if not present:
            return None
        return np.ascontiguousarray(sum(present[1:], present[0]))

    def _spread(self, counts: Floats) -> Floats:
        """Over any time bins that they lack."""
        if counts.ndim == self.counts.ndim:
            return counts
        return np.broadcast_to(
            counts[:, None] / np.float32(self.counts.shape[1]), self.counts.shape
        )

    def _mean_background(self, threads: int | None = None) -> Floats | None:
        return self._all_background

    def _identity(self) -> dict[str, Any]:
        layout = self.layout
        shape = f"{layout.segments} {layout.mash} {layout.bin_mm} {self.summed}"
        parts = {"counts": self.counts, "delayeds": self.delayeds, "background": self.background}
        present = {name: part for name, part in parts.items() if part is not None}
        return super()._identity() | {"layout": shape} | present

    def _settings(self) -> dict[str, Any]:
        randoms = "none" if self.delayeds is None else self.randoms
        own = {"layout": layout_facts(self.layout), "summed": self.summed, "randoms": randoms}
        return super()._settings() | own

    def __repr__(self) -> str:
        return (
            f"<PetScan of {prompts_of(self):.4g} counts in {format_shape(self.layout.shape)} bins>"
        )


def _checked(
    values: ArrayLike, name: str, layout: SinogramLayout, *, signed: bool = False
) -> Floats:
    counts = as_floats(values, f"{name}, to fit its scanner,", layout.shape)
    require_counts(np.abs(counts) if signed else counts, name)
    return counts


def of_lines(counts: Floats) -> Floats:
    """Added up over any time bins."""
    return counts.sum(axis=1) if counts.ndim == 4 else counts


def _nominal_gains(scan: PetScan) -> Floats:
    views = np.arange(len(scan.counts))
    return detector_gains(normalisation_of(scan), untimed(scan.layout), views, summed=scan.summed)


def detector_gains_of(scan: PetScan) -> Floats:
    return scan._own_detector_gains()  # noqa: SLF001


def measured_gains(scan: PetScan, blank: Mask) -> Floats:
    """The detectors' gains, with 0 in the `blank` rows."""
    gains = _nominal_gains(scan)
    return gains * ~blank[..., None] if blank.any() else gains
