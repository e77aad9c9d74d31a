"""The dead times of the counter of doubles and of that of triples."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from emitomo._core.arrays import (
    Doubles,
    finite_numbers,
    non_negative_number,
    positive_number,
    positive_numbers,
)
from emitomo._core.assignment import immutable
from emitomo._core.errors import InputError, warn
from emitomo._core.isotopes import Isotope, decays_per_becquerel

from .scan import DualIsotopeScan, recorded_rates, true_counts

RATE_INDICES = ("both", "triples", "none")


@immutable
@dataclass(frozen=True, kw_only=True)
class RateCorrection:
    """The dead time of the counters of doubles and of triples in dual-isotope PET.

    Both counters are non-paralysable. All rates are those that were recorded, in counts per second.
    `from_rates` and `from_scans` fit the values to a decaying source.

    Args:
        doubles_dead_time_s: The dead time after each double, in seconds.
        triples_dead_time_s: The dead time after each triple, in seconds.
        triples_per_double: The ratio of the two at a low rate, for the nuclide that was measured.
        highest_cps: The highest rates of doubles and of triples that were measured. A rate beyond
            them gets a warning.

    Example:
        >>> rates = emitomo.RateCorrection(
        ...     doubles_dead_time_s=36e-6, triples_dead_time_s=50e-6, triples_per_double=0.08
        ... )
        >>> print(round(rates.ratio(triples_cps=1), 3))
        0.08
    """

    doubles_dead_time_s: float
    triples_dead_time_s: float
    triples_per_double: float
    highest_cps: tuple[float, float] | None = None

    def __post_init__(self) -> None:
        non_negative_number(self.doubles_dead_time_s, "doubles_dead_time_s")
        non_negative_number(self.triples_dead_time_s, "triples_dead_time_s")
        positive_number(self.triples_per_double, "triples_per_double")
        if self.highest_cps is not None:
            highest = positive_numbers(self.highest_cps, "highest_cps", 2)
            object.__setattr__(self, "highest_cps", tuple(highest.tolist()))

    @classmethod
    def from_rates(
        cls,
        start_seconds: ArrayLike,
        seconds: ArrayLike,
        doubles_cps: ArrayLike,
        triples_cps: ArrayLike,
        isotope: str | Isotope,
    ) -> "RateCorrection":
        """Fit the dead times to the rates of one source, counted several times as it decays.

        Args:
            start_seconds: The start of each measurement, in seconds.
            seconds: The duration of each, in seconds.
            doubles_cps: The rate of doubles in each, in counts per second.
            triples_cps: The rate of triples in each, in counts per second.
            isotope: The source's radionuclide.
        """
        count = np.size(start_seconds)
        starts = finite_numbers(start_seconds, "the start times", count)
        given = {"durations": seconds, "doubles": doubles_cps, "triples": triples_cps}
        durations, *rates = (positive_numbers(v, f"the {n}", count) for n, v in given.items())
        return cls._fit(starts, durations, np.array(rates), np.array(rates), isotope)

    @classmethod
    def from_scans(
        cls, scans: Sequence[DualIsotopeScan], isotope: str | Isotope | None = None
    ) -> "RateCorrection":
        """Fit the dead times as `from_rates` does, allowing for delayeds and chance triples.

        Args:
            scans: Scans of one source as it decays, each with its start and its duration.
            isotope: The source's radionuclide. By default it is that of the first scan.
        """
        if not scans or not all(scan.doubles.seconds for scan in scans):
            raise InputError("each scan of a decay series needs its start and its duration")
        if not (isotope := isotope or scans[0].doubles.isotope):
            raise InputError("a decay series needs its isotope")
        starts, seconds = np.array([(s.doubles.start_seconds, s.doubles.seconds) for s in scans]).T
        recorded = np.array([recorded_rates(scan) for scan in scans]).T
        trues = np.array([true_counts(scan) for scan in scans]).T
        return cls._fit(starts, seconds, trues / seconds, recorded, isotope)

    @classmethod
    def _fit(
        cls,
        starts: Doubles,
        seconds: Doubles,
        trues: Doubles,
        rates: Doubles,
        isotope: str | Isotope,
    ) -> "RateCorrection":
        """For each counter, trues / activity = efficiency * (1 - dead time * rate): a line.

        The ratio of the two rates alone would fix only a difference of the two dead times.
        """
        isotope = Isotope.named(isotope) if isinstance(isotope, str) else isotope
        activity = decays_per_becquerel(isotope, starts - starts.min(), seconds) / seconds
        if len(starts) < 3 or activity.max() < 1.5 * activity.min():
            raise InputError(
                f"a decay series needs three scans, over at least 0.6 half-lives of {isotope.name}"
            )
        if activity.min() < 1e-9 * activity.max():
            raise InputError(f"the decay series lasts over 30 half-lives of {isotope.name}")
        if rates[1].sum() >= rates[0].sum():
            raise InputError("the decay series has more triples than doubles; are they swapped?")
        lines = []
        for net, rate in zip(trues, rates, strict=True):
            weights = activity * np.sqrt(seconds / rate)
            slope, efficiency = np.polyfit(rate, net / activity, 1, w=weights)
            if not efficiency > 0 or slope * rate.max() > 0.1 * efficiency:
                raise InputError(f"the decay series falls faster than {isotope.name} decays")
            lines.append((max(-slope / efficiency, 0.0), efficiency))
        (tau_2, doubles), (tau_3, triples) = np.array(lines).tolist()
        return cls(
            doubles_dead_time_s=tau_2,
            triples_dead_time_s=tau_3,
            triples_per_double=triples / doubles,
            highest_cps=tuple(rates.max(axis=1)),
        )

    def ratio(self, triples_cps: float) -> float:
        """Return the triples for each double from the nuclide alone, at this rate of triples."""
        doubles, triples = _counters_live(self, None, triples_cps)
        return self.triples_per_double * triples / doubles

    def factor(self, normalisation_cps: float, scan_cps: float) -> float:
        """Return the factor that scales the triples before they are subtracted.

        Args:
            normalisation_cps: The rate of triples in the normalisation's scan, in counts per
                second.
            scan_cps: The rate of triples in the scan to correct, in counts per second.
        """
        _warn_if_beyond(self, None, max(normalisation_cps, scan_cps))
        return self.ratio(normalisation_cps) / self.ratio(scan_cps)


def live_fractions(
    correction: RateCorrection | None, rates: Sequence[float] | None, index: str
) -> Doubles:
    """Of the doubles and of the triples."""
    if index not in RATE_INDICES:
        raise InputError(f"rate_index must be one of {', '.join(RATE_INDICES)}, not {index!r}")
    if correction is None or index == "none":
        return np.ones(2)
    if rates is None:
        raise InputError("the rate correction needs the durations of the scan and the cylinders")
    doubles = rates[0] if index == "both" else None
    _warn_if_beyond(correction, doubles, rates[1])
    return _counters_live(correction, doubles, rates[1])


def _counters_live(
    correction: RateCorrection, doubles_cps: float | None, triples_cps: float
) -> Doubles:
    """Of the two counters. Without a rate of doubles, it is the one that the triples imply."""
    triples = 1 - non_negative_number(triples_cps, "a rate") * correction.triples_dead_time_s
    if doubles_cps is None:
        implied = triples_cps / max(triples, 1e-9) / correction.triples_per_double
        doubles = 1 / (1 + implied * correction.doubles_dead_time_s)
    else:
        doubles = 1 - doubles_cps * correction.doubles_dead_time_s
    if min(doubles, triples) <= 0:
        raise InputError("the scan counted faster than the fitted dead times allow")
    return np.array([doubles, triples])


def _warn_if_beyond(correction: RateCorrection, *rates: float | None) -> None:
    for name, rate, most in zip(
        ("doubles", "triples"), rates, correction.highest_cps or (), strict=False
    ):
        if rate and rate > 1.05 * most:
            warn(
                f"the rate correction is extrapolated to {rate:.0f} {name} a second, and was "
                f"measured up to {most:.0f}"
            )
