"""Half-lives and decay."""

import math
import re
import unicodedata
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass

import numpy as np

from .arrays import Doubles, positive_number, positive_numbers
from .assignment import immutable
from .decay_data import BREMSSTRAHLUNG, DECAYS, ELEMENTS
from .errors import InputError

Window = Sequence[tuple[float, float]]

_SOFTEST_KEV = 30.0  # few photons of less energy leave a body
_OFF_PEAK = 1.02  # a window that starts this near a line still holds much of its peak


@immutable
@dataclass(frozen=True)
class Isotope:
    """A radionuclide, with its half-life and its photons.

    `Isotope.named` looks up the common ones. The lines that it gives for Pb-212, Ra-223 and Ac-225
    include those of their daughters, in equilibrium.

    Args:
        name: Its name, such as 'Tc-99m'.
        half_life_s: Its half-life, in seconds.
        lines: Its photons, each as (energy in keV, number per decay). The one that is usually
            imaged comes first. For a positron emitter, these are the prompt gamma rays.
        positron_fraction: The share of its decays that emit a positron, from 0 to 1.

    Example:
        >>> round(emitomo.Isotope.named("99mTc").half_life_s / 3600, 1)
        6.0
        >>> copper = emitomo.Isotope("Cu-62", half_life_s=580, positron_fraction=0.98)
    """

    name: str
    _: KW_ONLY
    half_life_s: float
    lines: tuple[tuple[float, float], ...] = ()
    positron_fraction: float = 0.0

    def __post_init__(self) -> None:
        object.__setattr__(self, "half_life_s", positive_number(self.half_life_s, "half_life_s"))
        lines = tuple(tuple(positive_numbers(line, "a line", 2).tolist()) for line in self.lines)
        object.__setattr__(self, "lines", lines)
        if not 0 <= self.positron_fraction <= 1:
            raise InputError(f"positron_fraction must be from 0 to 1, not {self.positron_fraction}")

    @classmethod
    def named(cls, name: str) -> "Isotope":
        """Look up an isotope by any usual spelling, such as 'Tc-99m' or '99mTc'."""
        squeezed = re.sub(r"[^a-z0-9]", "", unicodedata.normalize("NFKC", name).lower())
        for isotope in _KNOWN:
            symbol, mass = isotope.name.lower().split("-")
            for element in (symbol, ELEMENTS[symbol], ELEMENTS[symbol] + symbol):
                if squeezed in (element + mass, mass + element):
                    return isotope
        known = ", ".join(isotope.name for isotope in _KNOWN)
        raise InputError(
            f"the isotope {name!r} is not known; the known ones are {known}. "
            "For another, give an `Isotope` of your own"
        )


_KNOWN = tuple(Isotope(name, **decay._asdict()) for name, decay in DECAYS.items())


def emits_bremsstrahlung(isotope: Isotope) -> bool:
    """Whether that is all that a gamma camera sees of it."""
    return isotope.name in BREMSSTRAHLUNG and not isotope.lines


def bremsstrahlung_energy_kev(window_kev: Window) -> float:
    """The mean in the window, of a spectrum that falls as 1 / E."""
    ranges = np.maximum(window_kev, _SOFTEST_KEV)
    if not (photons := np.diff(np.log(ranges)).sum()):
        return _SOFTEST_KEV
    return float(np.diff(ranges).sum() / photons)


def energies_kev(name: str | None) -> list[float]:
    """Of the isotope's photons, if it is a known one."""
    try:
        return [kev for kev, _ in Isotope.named(name or "").lines]
    except InputError:
        return []


def lines_in_window(isotope: Isotope, window_kev: Window | None) -> list[tuple[float, float]]:
    """The lines within the window, or else just beside it. With no window, the usual one."""
    if not window_kev:
        return list(isotope.lines[:1])
    for slack in (1.0, _OFF_PEAK):
        within = [
            (kev, photons)
            for kev, photons in _photons_of(isotope)
            if any(low / slack <= kev <= high * slack for low, high in window_kev)
        ]
        if within:
            return within
    return []


def _photons_of(isotope: Isotope) -> list[tuple[float, float]]:
    if emits_bremsstrahlung(isotope):
        return []
    pairs = [(511.0, 2 * isotope.positron_fraction)] if isotope.positron_fraction else []
    return [*isotope.lines, *pairs]


def window_misfit(isotope: Isotope, window_kev: Window | None) -> str | None:
    """For a message, if the window holds none of its lines."""
    if not window_kev or not _photons_of(isotope) or lines_in_window(isotope, window_kev):
        return None
    levels = " + ".join(f"{low:g}-{high:g}" for low, high in window_kev)
    energies = ", ".join(f"{kev:g}" for kev, _ in _photons_of(isotope))
    return f"the window of {levels} keV holds no line of {isotope.name}, which has {energies} keV"


def decays_per_becquerel(isotope: Isotope, start_s: Doubles, duration_s: Doubles) -> Doubles:
    """The decays in each interval, from 1 Bq at time zero."""
    rate = math.log(2) / isotope.half_life_s
    return np.exp(-rate * start_s) * -np.expm1(-rate * duration_s) / rate
