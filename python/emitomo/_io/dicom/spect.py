"""DICOM NM projections. Their angles are in the patient's own axes, so the scanner's are LPI."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from emitomo._core.arrays import Floats
from emitomo._core.errors import InputError, warn
from emitomo._core.isotopes import Window, energies_kev
from emitomo._io.projections import Projections, choose_window
from emitomo._io.text import DAMAGE

from . import dataset as dicom
from .dataset import Dataset, item, number
from .radionuclide import radionuclide_name
from .spect_fields import FIELDS
from .spect_orbits import (
    KEYS,
    find_orbits,
    frame_vector,
    private_value,
    read_orbit,
    start_of,
    stated_pixel_mm,
)
from .spect_position import place


def energy_windows(header: Dataset) -> list[Window | None]:
    windows: list[Window | None] = []
    for index in range(int(frame_vector(header, "EnergyWindowVector").max()) + 1):
        window = item(header, "EnergyWindowInformationSequence", index)
        limits = [
            (
                number("EnergyWindowLowerLimit", each) or 0,
                number("EnergyWindowUpperLimit", each) or 0,
            )
            for each in window.get("EnergyWindowRangeSequence") or []
        ]
        windows.append([(lower, upper) for lower, upper in limits if upper > lower] or None)
    return windows


def read_projections(
    path: Path, window: int | None, energies: Sequence[float]
) -> list[Projections]:
    """One for each head in each rotation."""
    header = dicom.read_header(path)
    with dicom.reading(path):
        if not dicom.holds_projections(header):
            raise InputError("holds an image, where projections are needed")
        dicom.review(path, header, FIELDS)
        _review_private(path, header)
        windows, tracers = energy_windows(header), _tracers(header)
        lines = [kev for name, _ in tracers for kev in energies_kev(name)]
        chosen = choose_window(windows, window, energies or lines)
        if not (in_window := frame_vector(header, "EnergyWindowVector") == chosen).any():
            raise InputError(f"has no frames in energy window {chosen + 1}")
        counts = read_counts(path, header, frames := np.flatnonzero(in_window))
        orbits = find_orbits(header, frames)
        parts = [read_orbit(path, header, counts[frames.searchsorted(o.frames)], o) for o in orbits]
        first = [(o.detector, part) for o, part in zip(orbits, parts, strict=True)]
        placement = place(path, header, first[: orbits[0].heads])
        heights = {number("TableHeight", orbit.rotation) for orbit in orbits} - {None}
        if len(heights) > 1:
            warn(f"{path}: TableHeight differs among its rotations, and the first is taken for all")
        isotope, half_life_s = _imaged_tracer(tracers, windows[chosen])
        centre = None if placement.centre is None else placement.centre * [1, 1, -1]
        shared: dict[str, Any] = {
            "window_kev": windows[chosen],
            "isotope": isotope,
            "half_life_s": half_life_s,
            "detector": {"flip_rows": True, "flip_columns": False} if placement.feet_up else {},
            "centre_mm": None if centre is None else tuple((centre.round(4) + 0.0).tolist()),
            "position_rule": placement.rule,
        }
        doubts = {"centre_mm": placement.doubt} if placement.doubt else {}
        return [replace(part, **shared, doubts={**part.doubts, **doubts}) for part in parts]


def read_counts(path: Path, header: Dataset, frames: Any = slice(None)) -> Floats:
    """[frame, row, column], with the file's scale."""
    counts = dicom.read_frames(path, header, only=frames)
    mapping = item(header, "RealWorldValueMappingSequence")
    with dicom.reading(path):
        slope = number("RealWorldValueSlope", mapping) or number("RescaleSlope", header) or 1
        intercept = number("RealWorldValueIntercept", mapping)
        if intercept is None:
            intercept = number("RescaleIntercept", header) or 0
        unit = str(item(mapping, "MeasurementUnitsCodeSequence").get("CodeValue") or "{counts}")
    if unit.lower() not in ("{counts}", "counts", "1"):
        warn(f"{path}: its values are in {unit[:20]}, and are taken as counts")
    with np.errstate(over="ignore", invalid="ignore"):
        return counts * np.float32(slope) + np.float32(intercept)


def is_static(path: Path) -> bool:
    """Other planar kinds are refused."""
    header = dicom.read_header(path)
    with dicom.reading(path):
        kinds = set(header.get("ImageType") or ())
        if moving := kinds & {"WHOLE BODY", "DYNAMIC", "GATED"}:
            raise InputError(f"is a {moving.pop()} scan, where a static or a tomographic is needed")
        return header.get("Modality") == "NM" and "STATIC" in kinds


def read_static(path: Path, window: int | None, energies: Sequence[float]) -> list[Projections]:
    """A planar picture, as one view for each head."""
    header = dicom.read_header(path)
    with dicom.reading(path):
        windows, tracers = energy_windows(header), _tracers(header)
        lines = [kev for name, _ in tracers for kev in energies_kev(name)]
        chosen = choose_window(windows, window, energies or lines)
        frames = np.flatnonzero(frame_vector(header, "EnergyWindowVector") == chosen)
        if not frames.size:
            raise InputError(f"has no frames in energy window {chosen + 1}")
        counts = read_counts(path, header)
        isotope, half_life_s = _imaged_tracer(tracers, windows[chosen])
        kind = str(item(header, "DetectorInformationSequence").get("CollimatorType") or "")
        return [
            Projections(
                path=path,
                counts=counts[frame][None],
                head=head,
                keys=KEYS,
                pixel_mm=stated_pixel_mm(header, {}),
                collimator={} if kind in ("", "UNKN", "PARA") else {"type": kind},
                view_seconds=(number("ActualFrameDuration", header) or 0) / 1000 or None,
                started=start_of(header),
                isotope=isotope,
                half_life_s=half_life_s,
                decay_corrected="DECY" in np.ravel(header.get("CorrectedImage") or []).tolist(),
                window_kev=windows[chosen],
            )
            for head, frame in enumerate(frames)
        ]


def _review_private(path: Path, header: Dataset) -> None:
    vendor = str(header.get("Manufacturer") or "").upper()
    if vendor.startswith("GE"):
        if private_value(header, 0x0099, 0x1051) is not None:
            raise InputError("is from a StarGuide, whose swivelling heads are not supported")
        if private_value(header, 0x0011, 0x103B) not in (None, 0, 1):
            warn(f"{path} has GE's pixel scale (0011,103B), which is not applied to the counts")
    if (
        vendor.startswith("SIEMENS")
        and (matrix := private_value(header, 0x0043, 0x1002)) is not None
    ):
        with suppress(*DAMAGE):
            if np.allclose(np.array(matrix, float).reshape(4, 4), np.eye(4), atol=1e-3):
                return
        warn(
            f"{path} has Siemens's registration to the CT (0043,1002), which is not applied; "
            "it is usually a few mm (`centre_mm` moves the image)"
        )


def _tracers(header: Dataset) -> list[tuple[str | None, float | None]]:
    """The name and the half-life of each."""
    return [
        (
            radionuclide_name(tracer),
            number("RadionuclideHalfLife", tracer) or None,
        )
        for tracer in header.get("RadiopharmaceuticalInformationSequence") or []
    ]


def _imaged_tracer(
    tracers: list[tuple[str | None, float | None]], window: Window | None
) -> tuple[str | None, float | None]:
    for name, half_life_s in tracers:
        if any(low <= kev <= high for low, high in window or () for kev in energies_kev(name)):
            return name, half_life_s
    return tracers[0] if tracers else (None, None)
