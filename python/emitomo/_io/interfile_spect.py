"""Interfile SPECT projections."""

import re
from collections.abc import Sequence
from datetime import datetime
from pathlib import Path

import numpy as np

from emitomo._core.arrays import Doubles, Floats
from emitomo._core.axes import DEFAULT_AXES
from emitomo._core.errors import InputError
from emitomo._core.isotopes import Window, energies_kev

from . import simind
from .interfile_header import Header, Lines, choose, header_text, squeeze
from .interfile_pet import is_pet
from .output import Staging
from .projections import CONVENTIONS, Projections, choose_window
from .text import parse_number

DATA_SUFFIXES = {".hs": ".s", ".h33": ".i33"}
CLOCKWISE = {"CW": True, "CCW": False, "CC": False, "clockwise": True, "counter-clockwise": False}
_CONVENTION_KEY, _COLLIMATOR_KEY = "emitomo convention", "emitomo collimator"
_MOST_WINDOWS = 1000
_YES_OR_NO = {"Y": True, "yes": True, "N": False, "no": False}
_HALF_LIFE_KEYS = ("isotope gamma halflife (sec)", "radionuclide halflife (sec) [1]")


def require_spect(header: Header) -> None:
    kind = squeeze(header.text("type of data", "tomographic"))
    if is_pet(header):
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
    name = header.text(
        header.first_of("isotope name", "radionuclide name [1]", "isotope", "radionuclide"), ""
    )
    return None if squeeze(name) in ("", "unknown", "none") else name


def energy_windows(header: Header) -> list[Window | None]:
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
    levels = energy_windows(header)
    window, windows = (
        choose_window(levels, wanted, energies or energies_kev(isotope_name(header))),
        len(levels),
    )
    counts = _read_counts(header, window, windows)
    heads, views = counts.shape[:2]

    def of_head(key: str, head: int) -> str | None:
        values = header.all(key)
        if len(values) in (heads, heads * windows):
            return values[(window * heads + head) % len(values)]
        return None if key == "start angle" and head > 0 else header.text(key, "") or None

    def number(key: str, head: int) -> float | None:
        return None if (text := of_head(key, head)) is None else parse_number(text, f"'{key}'")

    def read_head(head: int) -> Projections:
        direction, extent = "direction of rotation", number("extent of rotation", head)
        radii, doubts = _parse_radii(of_head(header.first_of("radii", "radius"), head), views)
        if extent is not None and extent < 0:
            extent, doubts["extent_deg"] = None, "has a negative 'extent of rotation'"
        if head > 0 and of_head("start angle", head) is None:
            doubts["start_deg"] = f"has {heads} heads, but not a 'start angle' for each"
        if (
            radii is not None
            and "radii" not in header
            and np.ptp(radii) == 0
            and squeeze(of_head("orbit", head) or "") in ("non-circular", "noncircular")
            and not header.from_simind
        ):
            doubts["radii_mm"] = "has a non-circular 'orbit', but one 'radius'"
        pixel_keys = (f"{name} (mm/pixel) [1]" for name in ("scaling factor", "scale factor"))
        by_stir = squeeze(header.text("version of keys", "")).startswith("stir")
        part = Projections(
            path=header.path,
            counts=counts[head],
            head=head,
            convention=header.keyword(_CONVENTION_KEY, {n: n for n in CONVENTIONS}, "stir")
            if by_stir or _CONVENTION_KEY in header
            else None,
            pixel_mm=pixel_mm(header) if header.first_of(*pixel_keys) in header else None,
            start_deg=number("start angle", head),
            extent_deg=extent or None,
            clockwise=choose(of_head(direction, head) or "CW", direction, CLOCKWISE),
            radii_mm=radii,
            collimator={"type": header.text(_COLLIMATOR_KEY)} if _COLLIMATOR_KEY in header else {},
            view_seconds=number("time per projection (sec)", head) or None,
            study_seconds=number("study duration (sec)", head) or None,
            started=_started(header),
            isotope=isotope_name(header),
            half_life_s=header.number(header.first_of(*_HALF_LIFE_KEYS), 0.0) or None,
            decay_corrected=header.keyword("decay corrected", _YES_OR_NO, "N"),
            window_kev=levels[window],
            axes=header.axes(),
            doubts=doubts,
        )
        return simind.completed(part, header) if header.from_simind else part

    return [read_head(head) for head in range(heads)]


def _read_counts(header: Header, window: int, windows: int) -> Floats:
    heads, views, rows, columns = shape = counts_shape(header)
    if _views_come_second(header):
        stored = header.read_data((heads, rows, views, columns), part=window, parts=windows)
        return np.ascontiguousarray(stored.swapaxes(1, 2))
    return header.read_data(shape[heads == 1 :], part=window, parts=windows).reshape(shape)


def _parse_radii(text: str | None, views: int) -> tuple[Doubles | None, dict[str, str]]:
    """The radius of each view, and any doubt about it."""
    parts = re.findall(r"[^,{}\s]+", text or "")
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
    day = [int(part) for part in re.findall(r"\d{1,4}", header.text("study date", ""))]
    time = re.fullmatch(r"(\d\d?):(\d\d):(\d\d)(\.\d*)?", header.text("study time", ""))
    if time is None or len(day) != 3:
        return None
    try:
        return datetime(day[0], day[1], day[2], int(time[1]), int(time[2]), int(time[3]))
    except ValueError:  # anonymised files have zeros
        return None


def output_files(path: Path) -> list[Path]:
    return [path, path.with_suffix(DATA_SUFFIXES[path.suffix.lower()])]


def write_projections(views: Projections, path: Path, staging: Staging) -> None:
    views.check("pixel_mm")
    assert views.pixel_mm is not None
    lower, upper = (
        views.window_kev[0]
        if len(views.window_kev or ()) == 1 and views.window_kev
        else (None, None)
    )
    count, rows, columns = views.counts.shape
    radii = [] if views.radii_mm is None else views.radii_mm.tolist()
    circular = len(set(np.round(radii, 9))) <= 1
    general: Lines = [
        ("energy window lower level [1]", lower),
        ("energy window upper level [1]", upper),
        (_CONVENTION_KEY, views.convention),
        (_COLLIMATOR_KEY, views.collimator.get("type")),
        ("study date", views.started and f"{views.started:%Y:%m:%d}"),
        ("study time", views.started and f"{views.started:%H:%M:%S}"),
        ("isotope name", views.isotope),
        (_HALF_LIFE_KEYS[0], views.half_life_s),
        ("decay corrected", "Y" if views.decay_corrected else "N"),
    ]
    study: Lines = [
        ("!process status", "Acquired"),
        ("!matrix size [1]", columns),
        ("!matrix size [2]", rows),
        ("scaling factor (mm/pixel) [1]", views.pixel_mm[0]),
        ("scaling factor (mm/pixel) [2]", views.pixel_mm[1]),
        ("!number of projections", count),
        ("!extent of rotation", views.extent_deg),
        ("!time per projection (sec)", views.view_seconds),
        ("study duration (sec)", views.study_seconds),
    ]
    last: Lines = [
        ("!SPECT STUDY (acquired data)", ""),
        ("!direction of rotation", "CW" if views.clockwise else "CCW"),
        ("start angle", views.start_deg),
        ("orbit", "Circular" if circular else "Non-circular"),
        ("radius", radii[0] if radii and circular else None),
        ("radii", None if circular else radii),
    ]
    data_path = output_files(path)[1]
    text = header_text(
        data_path.name, views.counts.shape, views.axes or DEFAULT_AXES, (general, study, last)
    )
    views.counts.astype("<f4").tofile(staging.path_for(data_path))
    staging.write_text(path, text)
