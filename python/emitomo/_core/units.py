"""Units, as people write them."""

import re
import unicodedata

from .errors import InputError

BQ_PER_ML = "Bq/mL"

# Each kind of quantity has the spellings of its units, in lower case, with their sizes.
_MILLIMETRES = {
    "um|microns?|micromet(er|re)s?": 1e-3,
    "mm|millimet(er|re)s?": 1.0,
    "cm|centimet(er|re)s?": 10.0,
    "m|met(er|re)s?": 1e3,
    "in|inch(es)?": 25.4,
}
_SECONDS = {
    "ps|psec|picoseconds?": 1e-12,
    "ns|nsec|nanoseconds?": 1e-9,
    "us|usec|microseconds?": 1e-6,
    "ms|msecs?|milliseconds?": 1e-3,
    "s|secs?|seconds?|sek|sekunden": 1.0,
    "mins?|minutes?|minuten": 60.0,
    "h|hrs?|hours?": 3600.0,
}
_KILOELECTRONVOLTS = {"ev": 1e-3, "kev": 1.0, "mev": 1e3}
_COUNTS_PER_S = {
    "cpm|counts?(/|per)?min(ute)?": 1 / 60,
    "cps|hz|1/?s|s-1|counts?(/|per)?(s|sec|second)": 1.0,
    "kcps|khz": 1e3,
    "mcps|mhz": 1e6,
}
_BQ, _CI = "(bq|becquerels?)", "(ci|curies?)"
# Whatever their case, nobody measures in millibecquerels or in megacuries.
_BECQUERELS = {
    "dpm": 1 / 60,
    f"{_BQ}|dps": 1.0,
    f"(k|kilo){_BQ}": 1e3,
    f"(m|mega){_BQ}": 1e6,
    f"(g|giga){_BQ}": 1e9,
    f"(n|nano){_CI}": 37.0,
    f"(u|micro){_CI}": 3.7e4,
    f"(m|milli){_CI}": 3.7e7,
    _CI: 3.7e10,
}
_MILLILITRES = {
    "ul|mm3|microlit(er|re)s?": 1e-3,
    "ml|cc|ccm|cm3|millilit(er|re)s?": 1.0,
    "l|lit(er|re)s?": 1e3,
}
_BECQUERELS_PER_ML = {
    f"({amount})(/|per)?({volume})(-1)?": becquerels / millilitres
    for amount, becquerels in _BECQUERELS.items()
    for volume, millilitres in _MILLILITRES.items()
}
_KINDS = (
    _MILLIMETRES,
    _SECONDS,
    _KILOELECTRONVOLTS,
    _COUNTS_PER_S,
    _BECQUERELS,
    _BECQUERELS_PER_ML,
)

_BRACKETS = re.compile(r"(.*?)[\[({]([^\])}]*)[\])}]")


def _size(unit: str, kind: dict[str, float]) -> float | None:
    plain = unicodedata.normalize("NFKC", unit).lower().replace("\u03bc", "u")
    plain = re.sub(r"[\s_.*^\u00b7\u22c5]", "", plain).replace("\u2212", "-")
    plain = plain.replace("cm-3", "cm3")
    return next((size for spelt, size in kind.items() if re.fullmatch(spelt, plain)), None)


def is_unit(text: str) -> bool:
    return any(_size(text, kind) for kind in _KINDS)


def conversion(unit: str, wanted: str) -> float | None:
    """How many of the `wanted` unit make one of `unit`, if both measure the same thing."""
    for kind in _KINDS:
        if (target := _size(wanted, kind)) and (own := _size(unit, kind)):
            return own / target
    return None


def becquerels_per_ml(unit: str) -> float | None:
    """In one of this unit, if it is a concentration of activity."""
    return _size(unit, _BECQUERELS_PER_ML)


def seconds_in(unit: str) -> float:
    if seconds := _size(unit, _SECONDS):
        return seconds
    raise InputError(f"the unit of time {unit[:30]!r} is unknown; it may be ms, s, min or h")


def split_unit(label: str) -> tuple[str, str | None]:
    """A label's name and its unit: 'x[m]', 'X (cm)', 'time_minutes', 't/ms' or 'time in s'.

    What brackets hold is taken for a unit even if it is not a known one.
    """
    bracketed = list(_BRACKETS.finditer(label))
    for found in bracketed:
        if is_unit(found[2]):
            return label[: found.end(1)].strip(" _,"), found[2].strip()
    rest = bracketed[0][1].strip(" _,") if bracketed else label
    for gap in re.finditer(r"[\s_,/.:-]+(in[\s_]+)?", rest[:80], re.IGNORECASE):
        if gap.start() and is_unit(rest[gap.end() :]):
            return rest[: gap.start()], rest[gap.end() :].strip()
    return rest, (bracketed[0][2].strip() or None) if bracketed else None
