"""Half-lives and decay."""

import math
import re
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass

import numpy as np

from .arrays import Doubles, positive_number, positive_numbers
from .assignment import immutable
from .errors import InputError

Window = Sequence[tuple[float, float]]

_HOUR, _DAY = 3600.0, 86400.0
_OFF_PEAK = 1.02  # a window that starts this near a line still holds much of its peak


@immutable
@dataclass(frozen=True)
class Isotope:
    """A radionuclide. `Isotope.named` has the common ones.

    `lines` are its photons, as (energy in keV, number per decay), the usual one to image first.
    Those of a positron emitter are its prompt gamma rays.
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
        """Look one up by any usual spelling: 'Tc-99m', '99mTc', '^99m^Technetium'."""
        squeezed = re.sub(r"[^a-z0-9]", "", name.lower())
        for isotope in _KNOWN:
            symbol, mass = isotope.name.lower().split("-")
            for element in (symbol, _ELEMENTS[symbol]):
                if squeezed in (element + mass, mass + element):
                    return isotope
        known = ", ".join(isotope.name for isotope in _KNOWN)
        raise InputError(f"the isotope {name!r} is not known; the known ones are {known}")


# X-rays of nearly one energy count as one line.
_KNOWN = (
    Isotope("Tc-99m", half_life_s=6.0067 * _HOUR, lines=((140.5, 0.885),)),
    Isotope("I-123", half_life_s=13.2234 * _HOUR, lines=((159.0, 0.8325),)),
    Isotope("I-125", half_life_s=59.388 * _DAY, lines=((28.4, 1.45),)),
    Isotope("I-131", half_life_s=8.0233 * _DAY, lines=((364.5, 0.812),)),
    Isotope("In-111", half_life_s=2.8049 * _DAY, lines=((171.3, 0.906), (245.4, 0.941))),
    Isotope(
        "Tl-201", half_life_s=3.0421 * _DAY, lines=((70.1, 0.737), (80.7, 0.204), (167.4, 0.10))
    ),
    Isotope(
        "Ga-67", half_life_s=3.2613 * _DAY, lines=((93.3, 0.381), (184.6, 0.21), (300.2, 0.166))
    ),
    Isotope("Lu-177", half_life_s=6.647 * _DAY, lines=((208.4, 0.1038), (112.9, 0.062))),
    Isotope("Co-57", half_life_s=271.8 * _DAY, lines=((122.1, 0.855), (136.5, 0.107))),
    Isotope("F-18", half_life_s=6586.2, positron_fraction=0.9673),
    Isotope("C-11", half_life_s=1221.8, positron_fraction=0.9975),
    Isotope("N-13", half_life_s=597.9, positron_fraction=0.998),
    Isotope("O-15", half_life_s=122.24, positron_fraction=0.999),
    Isotope("Ga-68", half_life_s=4062.6, positron_fraction=0.889),
    Isotope("Ge-68", half_life_s=270.95 * _DAY, positron_fraction=0.889),
    Isotope("Cu-64", half_life_s=12.701 * _HOUR, positron_fraction=0.175),
    Isotope("Zr-89", half_life_s=78.42 * _HOUR, positron_fraction=0.228),
    Isotope("Rb-82", half_life_s=75.45, lines=((776.5, 0.151),), positron_fraction=0.954),
    Isotope("I-124", half_life_s=4.176 * _DAY, lines=((602.7, 0.629),), positron_fraction=0.227),
    Isotope("Na-22", half_life_s=950.6 * _DAY, lines=((1274.5, 0.999),), positron_fraction=0.903),
    Isotope("Sc-44", half_life_s=4.04 * _HOUR, lines=((1157.0, 0.999),), positron_fraction=0.9427),
    Isotope("Sc-44m", half_life_s=58.6 * _HOUR, lines=((1157.0, 0.999),), positron_fraction=0.9427),
)
_ELEMENTS = {
    "c": "carbon",
    "co": "cobalt",
    "cu": "copper",
    "f": "fluorine",
    "ga": "gallium",
    "ge": "germanium",
    "i": "iodine",
    "in": "indium",
    "lu": "lutetium",
    "n": "nitrogen",
    "na": "sodium",
    "o": "oxygen",
    "rb": "rubidium",
    "sc": "scandium",
    "tc": "technetium",
    "tl": "thallium",
    "zr": "zirconium",
}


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
