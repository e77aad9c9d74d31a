"""The value of --isotope: a name, or an isotope of the user's own."""

import argparse
import re
from typing import TYPE_CHECKING

from emitomo._core.decay_data import DAY, HOUR, MINUTE, YEAR

if TYPE_CHECKING:
    from emitomo._core.isotopes import Isotope

EXAMPLE = "Tb-149,4.12h,165:0.26,352:0.29"
_SECONDS = {"s": 1.0, "min": MINUTE, "h": HOUR, "d": DAY, "y": YEAR}
_POSITRONS = "e+"
_MOST_PER_DECAY = 3  # more than any line has, so it is a percentage


def isotope_option(text: str) -> "str | Isotope":
    """A name, then the half-life, then keV:number per decay for each line, or e+:fraction."""
    if "," not in text:
        return text
    from emitomo._core.isotopes import Isotope

    name, half_life, *emissions = (part.strip() for part in text.split(","))
    try:
        if not (life := re.fullmatch(rf"(.+?) *({'|'.join(_SECONDS)})", half_life.lower())):
            raise ValueError(f"the half-life needs one of the units {', '.join(_SECONDS)}")
        pairs = [_emission(each) for each in emissions]
        return Isotope(
            name or "unnamed",
            half_life_s=float(life[1]) * _SECONDS[life[2]],
            lines=tuple((float(kev), share) for kev, share in pairs if kev != _POSITRONS),
            positron_fraction=dict(pairs).get(_POSITRONS, 0.0),
        )
    except ValueError as error:
        raise argparse.ArgumentTypeError(f"{error}; write it like {EXAMPLE}") from None


def _emission(text: str) -> tuple[str, float]:
    kind, colon, number = text.partition(":")
    if not colon:
        raise ValueError(f"{text!r} is not keV:photons per decay")
    share = float(number[:-1]) / 100 if number.endswith("%") else float(number)
    if share > _MOST_PER_DECAY:
        raise ValueError(f"{number} photons per decay are too many, unless you mean {number}%")
    return kind.strip().lower(), share
