"""When each view of a scan was taken, and what was decaying."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from emitomo._core.arrays import Doubles, finite_numbers, positive_numbers
from emitomo._core.errors import InputError, warn
from emitomo._core.isotopes import Isotope
from emitomo._io.projections import UNDATED, Projections
from emitomo._io.tables.toml_table import Table

_HALF_LIFE_TOLERANCE = 0.02


@dataclass(frozen=True)
class Timing:
    view_seconds: Doubles | None = None
    start_seconds: Doubles | None = None
    isotope: Isotope | None = None
    decay_corrected: bool = False


def scan_timing(
    parts: Sequence[Projections],
    orbits: Sequence[Table],
    isotope: Isotope | None,
    view_seconds: float | None,
) -> Timing:
    """Arguments come first, then the geometry file's orbits, then the headers."""
    nuclide = isotope or _stated(parts)
    if len({part.decay_corrected for part in parts}) > 1:
        raise InputError("some files say 'decay corrected := Y' and others do not")
    durations = []
    for part, orbit in zip(parts, orbits, strict=True):
        seconds = (
            orbit.get("view_seconds", part.view_seconds) if view_seconds is None else view_seconds
        )
        if seconds is None:
            missing = part.lacks("view_seconds")
            if isotope is not None or any(part.view_seconds for part in parts):
                raise InputError(missing)
            if nuclide is not None:
                warn(f"{missing}, so decay is not modelled and the unit is arbitrary")
            return Timing()
        if view_seconds is None and "view_seconds" not in orbit and nuclide is not None:
            part.check("view_seconds")
        durations.append(positive_numbers(seconds, "the time of a view", len(part.counts)))
    corrected = parts[0].decay_corrected
    if nuclide is None and not corrected:
        named = f" {parts[0].isotope[:30]!r}" if parts[0].isotope else ""
        warn(f"the isotope{named} is not known, so there is no decay model and no unit (`isotope`)")
    if corrected and len({part.started for part in parts if part.started}) > 1:
        warn(
            "the files began at different times and are corrected for decay; taking them all to be "
            "corrected to one time"
        )
    starts = _starts(parts, orbits, durations, matters=nuclide is not None and not corrected)
    return Timing(np.concatenate(durations), np.concatenate(starts), nuclide, corrected)


def _stated(parts: Sequence[Projections]) -> Isotope | None:
    found = {isotope for part in parts if (isotope := _isotope_of(part))}
    if len(found) > 1:
        names = " and ".join(sorted(isotope.name for isotope in found))
        raise InputError(f"the files name different isotopes, {names}; `isotope` overrides them")
    return found.pop() if found else None


def _isotope_of(part: Projections) -> Isotope | None:
    name, half_life_s = part.isotope or "unnamed", part.half_life_s
    if part.lines is not None and half_life_s:
        return Isotope(name, half_life_s=half_life_s, lines=part.lines)
    try:
        known = Isotope.named(name)
    except InputError:
        return Isotope(name, half_life_s=half_life_s) if half_life_s else None
    if half_life_s and abs(half_life_s / known.half_life_s - 1) > _HALF_LIFE_TOLERANCE:
        warn(
            f"{part.path} gives {known.name} a half-life of {half_life_s:g} s; "
            f"taking {known.half_life_s:g} s"
        )
    return known


def _starts(
    parts: Sequence[Projections], orbits: Sequence[Table], durations: list[Doubles], matters: bool
) -> list[Doubles]:
    firsts = [part for part in parts if part.head == part.rotation == 0]
    clocks = [part.started for part in firsts if part.started]
    # Files of one study often all carry the time at which the study began.
    dated = len(set(clocks)) == len(firsts) and len({c.year == UNDATED.year for c in clocks}) == 1
    starts: list[Doubles] = []
    begin = previous_end = latest_end = 0.0
    for part, orbit, seconds in zip(parts, orbits, durations, strict=True):
        given = orbit.get("start_seconds")
        if dated and part.started:
            begin = (part.started - min(clocks)).total_seconds()
        elif orbit.get("head", part.head + 1) == 1:
            begin = previous_end if dated else latest_end
            if starts and matters and given is None:
                warn(
                    f"{part.path} gives its orbit no '{part.keys['started']}' of its own; taking "
                    "it to follow the one before (start_seconds in [[orbit]] overrides)"
                )
        times = finite_numbers(begin if given is None else given, "start_seconds", len(seconds))
        if not isinstance(given, list):
            pauses = max((part.study_seconds or 0) - seconds.sum(), 0)
            times += seconds.cumsum() - seconds + np.linspace(0, pauses, len(seconds))
        starts.append(times)
        previous_end = float((times + seconds).max())
        latest_end = max(latest_end, previous_end)
    return starts
