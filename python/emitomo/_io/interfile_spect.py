"""Interfile SPECT projections."""

import re
from datetime import datetime
from pathlib import Path

import numpy as np

from emitomo._core.arrays import Doubles, Floats, positive_numbers
from emitomo._core.axes import DEFAULT_AXES
from emitomo._core.errors import InputError

from .interfile_header import Header, Lines, choose, header_text, squeeze
from .output import Staging
from .projections import Projections
from .text import parse_number

DATA_SUFFIXES = {".hs": ".s", ".h33": ".i33"}
_DIRECTIONS = {"CW": -1, "CCW": 1, "CC": 1, "clockwise": -1, "counter-clockwise": 1}
_YES_OR_NO = {"Y": True, "yes": True, "N": False, "no": False}
_HALF_LIFE_KEYS = ("isotope gamma halflife (sec)", "radionuclide halflife (sec) [1]")


def require_spect(header: Header) -> None:
    modality = squeeze(header.text("imaging modality", ""))
    kind = squeeze(header.text("type of data", "tomographic"))
    if "pet" in (modality, kind) or modality == "pt" or "PET data type" in header:
        raise InputError("holds PET data, which are not supported")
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
    name = header.text(header.first_of("isotope name", "radionuclide name [1]", "isotope"), "")
    return None if squeeze(name) in ("", "unknown", "none") else name


def read_projections(header: Header, energy_window: int | None) -> list[Projections]:
    """One for each head."""
    require_spect(header)
    windows = header.integer("number of energy windows", 1, least=0) or 1
    if energy_window is None and windows > 1:
        raise InputError(f"holds {windows} energy windows; choose one with --energy-window")
    if not 1 <= (window := 1 if energy_window is None else energy_window) <= windows:
        raise InputError(f"has no energy window {window}; they run from 1 to {windows}")
    counts = _read_counts(header, window - 1, windows)
    heads, views = counts.shape[:2]

    def of_head(key: str, head: int) -> str | None:
        values = header.all(key)
        if len(values) in (heads, heads * windows):
            return values[((window - 1) * heads + head) % len(values)]
        if key == "start angle" and heads > 1:
            raise InputError(f"has {heads} heads, but not a 'start angle' for each")
        return header.text(key, "") or None

    def number(key: str, head: int) -> float | None:
        return None if (text := of_head(key, head)) is None else parse_number(text, f"'{key}'")

    def read_head(head: int) -> Projections:
        direction = "direction of rotation"
        sign = choose(of_head(direction, head) or "CW", direction, _DIRECTIONS)
        extent = number("extent of rotation", head)
        if extent is not None and extent < 0:
            raise InputError(
                "'extent of rotation' is negative; 'direction of rotation' has the sign"
            )
        radii = of_head(header.first_of("radii", "radius"), head)
        return Projections(
            path=header.path,
            counts=counts[head],
            head=head,
            pixel_mm=pixel_mm(header),
            start_deg=number("start angle", head),
            extent_deg=sign * extent if extent else None,
            radii_mm=_parse_radii(radii, views) if radii else None,
            view_seconds=number("time per projection (sec)", head) or None,
            study_seconds=number("study duration (sec)", head) or None,
            started=_started(header),
            isotope=isotope_name(header),
            half_life_s=header.number(header.first_of(*_HALF_LIFE_KEYS), 0.0) or None,
            decay_corrected=header.keyword("decay corrected", _YES_OR_NO, "N"),
            axes=header.axes(),
        )

    return [read_head(head) for head in range(heads)]


def _read_counts(header: Header, window: int, windows: int) -> Floats:
    heads, views, rows, columns = shape = counts_shape(header)
    if _views_come_second(header):
        stored = header.read_data((heads, rows, views, columns), part=window, parts=windows)
        return np.ascontiguousarray(stored.swapaxes(1, 2))
    return header.read_data(shape[heads == 1 :], part=window, parts=windows).reshape(shape)


def _parse_radii(text: str, views: int) -> Doubles | None:
    parts = re.findall(r"[^,{}\s]+", text)
    if len(parts) == 2 != views and " " not in text:
        parts = [text.strip("{}")]  # a decimal comma
    radii = [parse_number(part, "'radius'") for part in parts]
    return positive_numbers(radii, "'radius'", views) if any(radii) else None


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
    assert views.pixel_mm is not None
    count, rows, columns = views.counts.shape
    radii = [] if views.radii_mm is None else views.radii_mm.tolist()
    circular = len(set(np.round(radii, 9))) <= 1
    general: Lines = [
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
        ("!extent of rotation", views.extent_deg and abs(views.extent_deg)),
        ("!time per projection (sec)", views.view_seconds),
        ("study duration (sec)", views.study_seconds),
    ]
    last: Lines = [
        ("!SPECT STUDY (acquired data)", ""),
        ("!direction of rotation", "CCW" if (views.extent_deg or 0) > 0 else "CW"),
        ("start angle", views.start_deg),
        ("orbit", "Circular" if circular else "Non-circular"),
        ("radius", radii[0] if radii and circular else None),
        ("radii", None if circular else "{" + ", ".join(f"{mm:.12g}" for mm in radii) + "}"),
    ]
    stated = ([line for line in lines if line[1] is not None] for lines in (general, study, last))
    data_path = output_files(path)[1]
    text = header_text(data_path.name, views.counts.shape, views.axes or DEFAULT_AXES, stated)
    views.counts.astype("<f4").tofile(staging.path_for(data_path))
    staging.write_text(path, text)
