"""Reading Interfile SPECT projections."""

import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from datetime import datetime, timedelta
from typing import Any

import numpy as np

from emitomo._core.arrays import Doubles, Floats
from emitomo._core.errors import InputError, warn
from emitomo._core.isotopes import Window, energies_kev
from emitomo._io.projections import (
    CONVENTIONS,
    INTERFILE_KEYS,
    UNDATED,
    Projections,
    StartSense,
    choose_window,
)
from emitomo._io.text import parse_number

from . import simind
from . import spect_fields as keys
from .data import read_data
from .header import Header, choose, squeeze

CLOCKWISE = {"CW": True, "CCW": False, "CC": False, "clockwise": True, "counter-clockwise": False}
_MOST_WINDOWS = 1000
_LISTED = r"[^,{}\s]+"
_YES_OR_NO = {"Y": True, "yes": True, "N": False, "no": False}
_CENTRE_OF_ROTATION = {name: name for name in ("Corrected", "Single_value", "For_every_angle")}
_START_SENSES: dict[str, StartSense] = {
    "clockwise": "clockwise",
    "with the rotation": "with the rotation",
}


def require_spect(header: Header) -> None:
    kind = squeeze(header.text("type of data", "tomographic"))
    if header.is_pet():
        raise InputError("holds PET data, where SPECT is needed")
    if header.holds_image():
        raise InputError("holds an image, where projections are needed")
    if kind != "tomographic":
        raise InputError(f"'type of data' is {header.text('type of data')}, not Tomographic")
    if (frames := header.integer("number of time frames", 1)) > 1:
        raise InputError(f"holds {frames} time frames, and dynamic SPECT is not supported")


def _views_come_second(header: Header) -> bool:
    return squeeze(header.text("matrix axis label [2]", "")) == "view"


def counts_shape(header: Header) -> tuple[int, int, int, int]:
    """Heads, views of each, rows, columns."""
    view_axis, row_axis = (2, 3) if _views_come_second(header) else (3, 2)
    return (
        header.integer("number of detector heads", 1),
        header.integer(header.first_of("number of projections", f"matrix size [{view_axis}]")),
        header.integer(f"matrix size [{row_axis}]"),
        header.integer("matrix size [1]"),
    )


def pixel_mm(header: Header) -> tuple[float, float]:
    return header.pixel_mm(1), header.pixel_mm(3 if _views_come_second(header) else 2)


def isotope_name(header: Header) -> str | None:
    name = header.text(header.first_of(*keys.ISOTOPE_KEYS), "")
    return None if squeeze(name) in ("", "unknown", "none") else name


def energy_windows(header: Header) -> list[Window | None]:
    if keys.RANGES_KEY in header:
        return [_pairs(header, keys.RANGES_KEY)]
    count = header.integer("number of energy windows", 1, least=0) or 1
    if count > _MOST_WINDOWS:
        raise InputError(f"'number of energy windows' is {count}, which is too many")
    windows: list[Window | None] = []
    for number in range(1, count + 1):
        levels = []
        for end in ("lower", "upper"):
            plain = header.all(key := f"energy window {end} level")
            text = (
                plain[number - 1] if len(plain) == count else header.text(f"{key} [{number}]", "0")
            )
            levels.append(parse_number(text, f"'{key}'"))
        windows.append([(levels[0], levels[1])] if levels[1] > levels[0] else None)
    return windows


def read_projections(
    header: Header, wanted: int | None, energies: Sequence[float]
) -> list[Projections]:
    """One for each head."""
    require_spect(header)
    header.review(keys.FIELDS, harmless=keys.HARMLESS)
    levels = energy_windows(header)
    window = choose_window(levels, wanted, energies or energies_kev(isotope_name(header)))
    counts = _read_counts(header, window, len(levels))
    parts = [
        _read_head(_HeadBlock(header, head, len(counts), window, len(levels)), own, levels[window])
        for head, own in enumerate(counts)
    ]
    return [simind.completed(part, header) if header.from_simind else part for part in parts]


def static_facts(header: Header) -> dict[str, Any]:
    """What the header of a planar picture says, as arguments of Projections."""
    if len(levels := energy_windows(header)) > 1:
        raise InputError(f"holds {len(levels)} energy windows; export the photopeak's alone")
    return {
        "keys": INTERFILE_KEYS | {"view_seconds": "image duration (sec)"},
        "view_seconds": header.number("image duration (sec)", 0.0) or None,
        "pixel_mm": pixel_mm(header) if "scaling factor (mm/pixel) [1]" in header else None,
        "started": _started(header),
        "isotope": isotope_name(header),
        "half_life_s": header.number(header.first_of(*keys.HALF_LIFE_KEYS), 0.0) or None,
        "decay_corrected": header.keyword("decay corrected", _YES_OR_NO, "N"),
        "window_kev": levels[0],
    }


class _HeadBlock:
    """The values of one head in one energy window. Each of those may repeat the keys."""

    def __init__(self, header: Header, head: int, heads: int, window: int, windows: int) -> None:
        self.header, self.head, self.heads = header, head, heads
        self._index, self._blocks = window * heads + head, heads * windows

    def text(self, key: str) -> str | None:
        values = self.header.all(key)
        if len(values) in (self.heads, self._blocks):
            return values[self._index % len(values)]
        if key == "start angle" and self.head > 0:
            return None
        return self.header.text(key, "") or None

    def number(self, key: str) -> float | None:
        return None if (text := self.text(key)) is None else parse_number(text, f"'{key}'")


def _read_head(block: _HeadBlock, counts: Floats, window: Window | None) -> Projections:
    header, direction = block.header, "direction of rotation"
    radii, doubts = _radii(block, len(counts))
    if (extent := block.number("extent of rotation")) is not None and extent < 0:
        extent, doubts["extent_deg"] = None, "has a negative 'extent of rotation'"
    by_stir = squeeze(header.text("version of keys", "")).startswith("stir")
    conventions = {name: name for name in CONVENTIONS}
    applied = squeeze(header.text("applied corrections", ""))
    part = Projections(
        path=header.path,
        counts=counts,
        head=block.head,
        convention=header.keyword(keys.CONVENTION_KEY, conventions, "stir")
        if by_stir or keys.CONVENTION_KEY in header
        else None,
        pixel_mm=stated_pixel_mm(header),
        collimator_name=header.text(header.first_of(*keys.NAME_KEYS), "") or None,
        camera=" ".join(header.text(key, "") for key in keys.CAMERA_KEYS).strip() or None,
        start_deg=_start_deg(block, doubts),
        start_sense=_start_sense(header),
        extent_deg=extent or None,
        clockwise=choose(block.text(direction) or "CW", direction, CLOCKWISE),
        radii_mm=radii,
        axis_offset_mm=_axis_offset_mm(block),
        bed_mm=block.number(header.first_of(*keys.BED_KEYS)),
        view_seconds=_view_seconds(block, len(counts), doubts),
        study_seconds=block.number("study duration (sec)") or None,
        started=_started(header),
        isotope=isotope_name(header),
        half_life_s=header.number(header.first_of(*keys.HALF_LIFE_KEYS), 0.0)
        or 3600 * header.number("NUD/isotope half life [hours]", 0.0)
        or None,
        decay_corrected=header.keyword("decay corrected", _YES_OR_NO, "N") or "decay" in applied,
        window_kev=window,
        axes=header.axes(),
        doubts=doubts,
    )
    return _with_own_keys(part, header)


def stated_pixel_mm(header: Header) -> tuple[float, float] | None:
    pixel_keys = (f"{name} (mm/pixel) [1]" for name in ("scaling factor", "scale factor"))
    return pixel_mm(header) if header.first_of(*pixel_keys) in header else None


def _with_own_keys(part: Projections, header: Header) -> Projections:
    if keys.COLLIMATOR_KEY in header:
        part = replace(part, collimator={"type": header.text(keys.COLLIMATOR_KEY)})
    if keys.LINES_KEY in header:
        part = replace(part, lines=_pairs(header, keys.LINES_KEY))
    if keys.CENTRE_KEY in header:
        if len(centre := _numbers(header, keys.CENTRE_KEY)) != 3:
            raise InputError(f"'{keys.CENTRE_KEY}' must be three numbers")
        part = replace(part, centre_mm=tuple(centre), position_rule="the header's centre")
    return replace(part, geometry_file=header.text(keys.GEOMETRY_KEY, "") or None)


def _numbers(header: Header, key: str) -> list[float]:
    return [parse_number(each, f"'{key}'") for each in re.findall(_LISTED, header.text(key))]


def _pairs(header: Header, key: str) -> tuple[tuple[float, float], ...]:
    if len(values := _numbers(header, key)) % 2:
        raise InputError(f"'{key}' must be pairs of numbers")
    return tuple(zip(values[::2], values[1::2], strict=True))


def _written_by(header: Header, program: str) -> bool:
    names = ("originating system", "conversion program", "data description")
    return any(re.search(rf"\b{program}\b", value) for key in names for value in header.all(key))


def _start_deg(block: _HeadBlock, doubts: dict[str, str]) -> float | None:
    start = block.number("start angle")
    if start is None and block.head > 0:
        doubts["start_deg"] = f"has {block.heads} heads, but not a 'start angle' for each"
    elif (first := block.number(key := "first projection angle in data set")) is not None:
        if start is None:
            return first
        if abs(first - start) % 360 > 0.01:
            doubts["start_deg"] = f"has a '{key}' of {first:g}, and is read from its 'start angle'"
    return start


def _start_sense(header: Header) -> StartSense:
    if keys.START_SENSE_KEY in header:
        return header.keyword(keys.START_SENSE_KEY, _START_SENSES, "")
    if keys.CONVENTION_KEY in header:
        return "counter-clockwise"
    return "clockwise" if _written_by(header, "MedCon") else "with the rotation"


def _axis_offset_mm(block: _HeadBlock) -> float:
    key = "Centre_of_rotation"
    # SIMIND 8 has a comment of this name, whose value is a pixel's number.
    text = None if block.header.is_hidden(key) else block.text(key)
    kind = choose(text or "Single_value", key, _CENTRE_OF_ROTATION)
    if kind == "For_every_angle":
        warn(
            f"{block.header.path} has a centre of rotation for every angle, which is not modelled "
            "(poses in a geometry file do it)"
        )
    if kind != "Single_value":
        return 0.0
    # MedCon leaves the key out for a head whose offset is zero.
    stated = [squeeze(each) == "singlevalue" for each in block.header.all(key)]
    offsets = block.header.all("X_offset")
    if len(stated) == block.heads and len(offsets) == sum(stated):
        return parse_number(offsets[sum(stated[: block.head])], "'X_offset'")
    return block.number("X_offset") or 0.0


def _view_seconds(block: _HeadBlock, views: int, doubts: dict[str, str]) -> float | None:
    seconds = block.number("time per projection (sec)") or None
    if seconds and _written_by(block.header, "MedCon"):
        doubts["view_seconds"] = (
            f"gives {seconds:g} s for a view, but if MedCon made it from DICOM, the camera's time "
            f"was {seconds * views:g} s"
        )
    return seconds


def _radii(block: _HeadBlock, views: int) -> tuple[Doubles | None, dict[str, str]]:
    header = block.header
    radii, doubts = _parse_radii(block.text(header.first_of("radii", "radius")), views)
    contoured = squeeze(block.text("orbit") or "") in ("non-circular", "noncircular")
    one_radius = radii is not None and "radii" not in header and np.ptp(radii) == 0
    if contoured and one_radius and not header.from_simind:
        doubts["radii_mm"] = "has a non-circular 'orbit', but one 'radius'"
    return radii, doubts


def _read_counts(header: Header, window: int, windows: int) -> Floats:
    heads, views, rows, columns = shape = counts_shape(header)
    if _views_come_second(header):
        stored = read_data(header, (heads, rows, views, columns), part=window, parts=windows)
        return np.ascontiguousarray(stored.swapaxes(1, 2))
    return read_data(header, shape[heads == 1 :], part=window, parts=windows).reshape(shape)


def _parse_radii(text: str | None, views: int) -> tuple[Doubles | None, dict[str, str]]:
    """The radius of each view, and any doubt about it."""
    parts = re.findall(_LISTED, text or "")
    if text and len(parts) == 2 != views and " " not in text:
        parts = [text.strip("{}")]  # a decimal comma
    radii = np.array([parse_number(part, "'radius'") for part in parts])
    if not radii.any():
        return None, {}
    if len(radii) not in (1, views) or radii.min() <= 0:
        return None, {
            "radii_mm": f"has {len(radii)} 'radii' for {views} views, or one that is not positive"
        }
    return np.broadcast_to(radii, views), {}


def _started(header: Header) -> datetime | None:
    """GATE's clock is that of the computer that ran it."""
    clock = None if _written_by(header, "GATE") else _study_start(header)
    key = header.first_of("image relative start time (sec) [1]", "image relative start time (sec)")
    if key not in header or abs(later := header.number(key)) > 1e9:
        return clock
    return (clock or UNDATED) + timedelta(seconds=later)


def _study_start(header: Header) -> datetime | None:
    time = re.fullmatch(r"(\d\d?):(\d\d)(?::(\d\d)(?:\.\d*)?)?", header.text("study time", ""))
    if time is None or (clock := [int(part or 0) for part in time.groups()]) > [23, 59, 59]:
        return None
    day, parts = UNDATED, re.findall(r"\d{1,4}", header.text("study date", ""))
    with suppress(ValueError):  # anonymised files have zeros
        year, month, date = map(int, parts)
        if date > 31:  # the day came first
            year, date = date, year
        day = datetime(year, month, date)
    if day == UNDATED and not any(clock):
        return None
    return day + timedelta(hours=clock[0], minutes=clock[1], seconds=clock[2])
