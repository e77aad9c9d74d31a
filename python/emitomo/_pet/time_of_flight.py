"""The times at which a pair's photons arrive, which place it along its line."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from emitomo._core.arrays import FWHM_PER_SIGMA, Doubles, Indices, positive_integer, positive_number
from emitomo._core.assignment import immutable
from emitomo._core.errors import GeometryError

MM_PER_PS = 0.149896229  # half the speed of light

_MOST_BINS = 4095
_REACH_SIGMAS = 3.2  # as csrc/time_of_flight.h has it
_BINS_IN_A_FWHM, _MASHABLE = 4, 15


@immutable
@dataclass(frozen=True, kw_only=True)
class TimeOfFlight:
    """The time-of-flight bins of a PET scan, and its timing resolution.

    They bin the time at which a line's first crystal is hit, minus that of its second. Bin k is
    centred on `(k - (bins - 1) / 2) * bin_ps`, so later bins lie nearer the second crystal, by 0.15
    mm for each ps. Together the bins make up the coincidence window.

    Args:
        fwhm_ps: The resolution of that difference in time, as a FWHM in ps.
        bin_ps: The width of a bin, in ps.
        bins: The number of bins.

    Example:
        >>> timing = emitomo.TimeOfFlight(fwhm_ps=400, bin_ps=100, bins=9)
        >>> timing.mashed(3).centres_ps.tolist()
        [-300.0, 0.0, 300.0]
    """

    fwhm_ps: float
    bin_ps: float
    bins: int

    def __post_init__(self) -> None:
        vars(self).update(
            fwhm_ps=float(f"{positive_number(self.fwhm_ps, 'fwhm_ps'):.9g}"),
            bin_ps=float(f"{positive_number(self.bin_ps, 'bin_ps'):.9g}"),
            bins=positive_integer(self.bins, "the number of time bins"),
        )
        if self.bins > _MOST_BINS:
            raise GeometryError(f"there can be {_MOST_BINS} time bins, and not {self.bins}")
        if not (1 <= self.fwhm_ps <= 1e5 and 1e-3 <= self.bin_ps / self.fwhm_ps <= 1e4):
            raise GeometryError(
                f"a resolution of {self.fwhm_ps:g} ps in bins of {self.bin_ps:g} ps is not that "
                "of a scanner; are both in ps?"
            )

    @classmethod
    def spanning(cls, window_ps: float, *, fwhm_ps: float) -> "TimeOfFlight":
        """Make fine bins across a whole coincidence window, for times that were not binned.

        The bins can be mashed by 3, 5 and 15.

        Args:
            window_ps: The whole width of the window, in ps.
            fwhm_ps: The timing resolution, as a FWHM in ps.
        """
        ratio = positive_number(window_ps, "window_ps") / positive_number(fwhm_ps, "fwhm_ps")
        runs = min(math.ceil(_BINS_IN_A_FWHM * ratio / _MASHABLE) | 1, _MOST_BINS // _MASHABLE)
        return cls(fwhm_ps=fwhm_ps, bin_ps=window_ps / (_MASHABLE * runs), bins=_MASHABLE * runs)

    @property
    def centres_ps(self) -> Doubles:
        """The centre of each bin, in ps."""
        return (np.arange(self.bins) - (self.bins - 1) / 2) * self.bin_ps

    def mashed(self, factor: int) -> "TimeOfFlight":
        """Return wider bins, each of which adds up `factor` adjacent ones."""
        if self.bins % positive_integer(factor, "the mashing of time bins"):
            raise GeometryError(
                f"{self.bins} time bins can be mashed by {', '.join(map(str, mashings(self)))}, "
                f"and not by {factor}"
            )
        return replace(self, bin_ps=self.bin_ps * factor, bins=self.bins // factor)


def mashings(timing: TimeOfFlight) -> list[int]:
    return [factor for factor in range(1, timing.bins + 1) if timing.bins % factor == 0]


def mashing_between(fine: TimeOfFlight | None, coarse: TimeOfFlight) -> int:
    if fine is None:
        raise GeometryError("the layout has time bins, and the scan has no time of flight")
    factor = max(fine.bins // coarse.bins, 1)
    if fine.bins % coarse.bins or not math.isclose(
        fine.bin_ps * factor, coarse.bin_ps, rel_tol=1e-4
    ):
        raise GeometryError(
            f"{fine.bins} time bins of {fine.bin_ps:g} ps cannot be added up into {coarse.bins} "
            f"of {coarse.bin_ps:g} ps"
        )
    return factor


def bins_of_times(timing: TimeOfFlight, tof_ps: ArrayLike) -> Indices:
    """Or -1, outside them all."""
    places = np.asarray(tof_ps, float) / timing.bin_ps + timing.bins / 2
    return np.where((places >= 0) & (places < timing.bins), places, -1).astype(np.intp)


def reach_mm(timing: TimeOfFlight) -> float:
    """An annihilation is never placed further than this from where it was."""
    return _REACH_SIGMAS * MM_PER_PS * timing.fwhm_ps / FWHM_PER_SIGMA


def window_if_short(timing: TimeOfFlight | None, radius_mm: float) -> TimeOfFlight | None:
    """All the bins as one, if they may miss annihilations so far from a line's middle."""
    if timing is None or MM_PER_PS * timing.bin_ps * timing.bins / 2 > radius_mm + reach_mm(timing):
        return None
    return timing.mashed(timing.bins)


def kernel_timing(timing: TimeOfFlight | None) -> tuple[int, float, float] | None:
    """The number of bins, a mm in units of the reach, and a bin in those units."""
    if timing is None:
        return None
    return timing.bins, 1 / reach_mm(timing), MM_PER_PS * timing.bin_ps / reach_mm(timing)


def timing_facts(timing: TimeOfFlight | None) -> dict[str, Any] | None:
    if timing is None:
        return None
    return {"bins": timing.bins, "bin_ps": timing.bin_ps, "fwhm_ps": timing.fwhm_ps}
