"""Units, as people write them."""

import re

from .errors import InputError

BQ_PER_ML = "Bq/mL"
_PREFIXES = {"": 1.0, "k": 1e3, "g": 1e9, "n": 1e-9, "u": 1e-6, "µ": 1e-6, "μ": 1e-6, "micro": 1e-6}
_CONCENTRATION = re.compile(r"(micro|[kmgnuµμ]?)(bq|ci)(?:/|per)(ml|cc|ccm|cm\^?[3³]|l)")
_SECONDS = {
    "ms|msec|milliseconds?": 1e-3,
    "s|secs?|seconds?": 1,
    "mins?|minutes?": 60,
    "h|hours?": 3600,
}


def becquerels_per_ml(unit: str) -> float | None:
    """In one of this unit, if it is a concentration of activity."""
    if not (found := _CONCENTRATION.fullmatch(re.sub(r"\s", "", unit.lower()))):
        return None
    prefix, amount, volume = found.groups()
    # Whatever their case, nobody measures in millibecquerels or in megacuries.
    scale = _PREFIXES.get(prefix) or (1e6 if amount == "bq" else 1e-3)
    return scale * (3.7e10 if amount == "ci" else 1) / (1000 if volume == "l" else 1)


def seconds_in(unit: str) -> float:
    for spellings, seconds in _SECONDS.items():
        if re.fullmatch(spellings, unit.strip().lower()):
            return seconds
    raise InputError(f"the unit of time {unit[:30]!r} is unknown; it may be ms, s, min or h")
