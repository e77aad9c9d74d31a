"""Half-lives and decay."""

import math
import re
from dataclasses import KW_ONLY, dataclass

import numpy as np

from .arrays import Doubles, positive_number
from .errors import InputError

_HOUR, _DAY = 3600.0, 86400.0


@dataclass(frozen=True)
class Isotope:
    """A radionuclide. `Isotope.named` has the common ones."""

    name: str
    _: KW_ONLY
    half_life_s: float

    def __post_init__(self) -> None:
        object.__setattr__(self, "half_life_s", positive_number(self.half_life_s, "half_life_s"))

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

    def _decays_per_becquerel(self, start_s: Doubles, duration_s: Doubles) -> Doubles:
        """The decays in each interval, from 1 Bq at time zero."""
        rate = math.log(2) / self.half_life_s
        return np.exp(-rate * start_s) * -np.expm1(-rate * duration_s) / rate


_KNOWN = (
    Isotope("Tc-99m", half_life_s=6.0067 * _HOUR),
    Isotope("I-123", half_life_s=13.2234 * _HOUR),
    Isotope("I-125", half_life_s=59.388 * _DAY),
    Isotope("I-131", half_life_s=8.0233 * _DAY),
    Isotope("In-111", half_life_s=2.8049 * _DAY),
    Isotope("Tl-201", half_life_s=3.0421 * _DAY),
    Isotope("Ga-67", half_life_s=3.2613 * _DAY),
    Isotope("Lu-177", half_life_s=6.647 * _DAY),
    Isotope("Co-57", half_life_s=271.8 * _DAY),
)
_ELEMENTS = {
    "co": "cobalt",
    "ga": "gallium",
    "i": "iodine",
    "in": "indium",
    "lu": "lutetium",
    "tc": "technetium",
    "tl": "thallium",
}
