"""Time of flight in the headers of STIR and Siemens: the bins, their order and their sign."""

import re
from contextlib import suppress
from dataclasses import replace

from emitomo._core.errors import GeometryError, InputError, warn
from emitomo._io.fields import used
from emitomo._io.timing_wish import TimingWish
from emitomo._pet.time_of_flight import TimeOfFlight, mashing_between

from .header import Header, Lines, squeeze

_COUNT_KEYS = "maximum number of (unmashed) TOF time bins", "number of TOF time bins"
_WIDTH_KEYS = "size of unmashed TOF time bins (ps)", "size of timing bin (ps)"
_FWHM_KEYS = "TOF timing resolution (ps)", "timing resolution (ps)"
_MASH_KEY, _ORDER_KEY = "TOF mashing factor", "TOF bin order"

TIME_FIELDS = (
    used(
        *(*_COUNT_KEYS, *_WIDTH_KEYS, *_FWHM_KEYS, _MASH_KEY),
        note="the time bins; what the header lacks comes from the scanner, or else they are "
        "summed, with a warning",
    ),
    used(_ORDER_KEY, note="the order of STIR's time bins"),
)


def scanner_timing(header: Header, known: TimeOfFlight | None) -> TimeOfFlight | None:
    """Before any mashing, by STIR's keys. They are -1 or absent where `known` is to hold."""
    bins = header.integer(header.first_of(*_COUNT_KEYS), 0, least=-1)
    width, fwhm = (header.number(header.first_of(*keys), 0.0) for keys in (_WIDTH_KEYS, _FWHM_KEYS))
    if known and fwhm <= 0:
        fwhm = known.fwhm_ps
    if bins > 1 and width > 0 and fwhm > 0:
        return TimeOfFlight(fwhm_ps=fwhm, bin_ps=width, bins=bins)
    return known and replace(known, fwhm_ps=fwhm)


def stored_bins(header: Header) -> int:
    """In STIR's older headers, Siemens's key gives those of the scanner and not of the data."""
    axis = 5
    if header.from_siemens() and "tof" in squeeze(header.text("matrix axis label [4]", "")):
        axis = 4
    elif header.from_siemens() and "matrix size [5]" not in header:
        return header.integer(_COUNT_KEYS[1], 1, least=0) or 1
    bins, label = header.integer(f"matrix size [{axis}]", 1, least=0), f"matrix axis label [{axis}]"
    if bins > 1 and not re.search("timing|tof|flight", squeeze(header.text(label, "timing"))):
        raise InputError(
            f"'{label}' is {header.text(label)[:40]!r}; only timing positions are read"
        )
    return bins or 1


def stored_order(header: Header) -> list[int]:
    """Our number for each of the file's time bins. Both makers count the other way."""
    bins = stored_bins(header)
    positions = list(range(-(bins // 2), bins - bins // 2))
    if header.from_siemens():
        positions.sort(key=lambda each: (abs(each), -each))
    elif bins > 1 and _ORDER_KEY in header:
        if sorted(listed := header.integers(_ORDER_KEY)) != positions:
            raise InputError(
                f"'{_ORDER_KEY}' must list each of {positions[0]} to {positions[-1]} once"
            )
        positions = listed
    return [(bins - 1) // 2 - each for each in positions]


def read_timing(header: Header, own: TimeOfFlight | None, wish: TimingWish) -> TimeOfFlight | None:
    """Of the data, or None if their bins are to be summed. `own` is the scanner's."""
    if (bins := stored_bins(header)) == 1 or wish.summed:
        return None
    if wish.given:
        if wish.given.bins != bins:
            raise InputError(f"has {bins} time bins, and `time_of_flight` has {wish.given.bins}")
        return wish.over(None)
    width = 0.0 if header.from_siemens() else _stir_width_ps(header, bins)
    if width <= 0 and own and not (own.bins % bins and bins % own.bins):
        width = own.bin_ps * own.bins / bins
    stated = max(header.number(header.first_of(*_FWHM_KEYS), 0.0), 0)
    fwhm = wish.fwhm_ps or (own.fwhm_ps if own else stated)
    if width > 0 and fwhm:
        return TimeOfFlight(fwhm_ps=fwhm, bin_ps=width, bins=bins)
    lack = "resolution (`tof_resolution_ps`)" if width > 0 else "width (`scanner` can give it)"
    warn(f"{header.path}: its {bins} time bins are summed, for lack of their {lack}")
    return None


def _stir_width_ps(header: Header, bins: int) -> float:
    unmashed = header.integer(header.first_of(*_COUNT_KEYS), 0, least=-1)
    mash = header.integer(_MASH_KEY, max(unmashed // bins, 1))
    if unmashed > 0 and unmashed // mash != bins:
        raise InputError(
            f"has {bins} time bins, but {unmashed} with a '{_MASH_KEY}' of {mash} make "
            f"{unmashed // mash}"
        )
    return mash * header.number(header.first_of(*_WIDTH_KEYS), 0.0)


def timing_lines(timing: TimeOfFlight | None, own: TimeOfFlight | None) -> tuple[Lines, Lines]:
    """For the data, and for their scanner, whose `own` bins they may be mashed from."""
    if timing is None:
        return [], []
    mash = 1
    with suppress(GeometryError):
        mash = mashing_between(own, timing)
    axis: Lines = [("matrix axis label [5]", "timing positions"), ("!matrix size [5]", timing.bins)]
    return [*axis, (_MASH_KEY, mash)], [
        (_COUNT_KEYS[0], timing.bins * mash),
        (_WIDTH_KEYS[0], timing.bin_ps / mash),
        (_FWHM_KEYS[0], timing.fwhm_ps),
    ]
