"""What SIMIND adds to Interfile, in comments that start with ';#'."""

import re
from dataclasses import replace
from pathlib import Path, PureWindowsPath

import numpy as np

from emitomo._core.arrays import Doubles
from emitomo._core.errors import InputError
from emitomo._io.projections import Projections
from emitomo._io.text import naming, parse_number, read_text

from .header import Header

_MM_PER_CM = 10.0
_FIRST_VERSION_IN_MM = 8
_COLLIMATOR = {
    "hole_diameter_mm": "Collimator hole diameter",
    "hole_length_mm": "Collimator thickness",
    "septa_mm": "Collimator hole septa",
}
_DETECTOR = {
    "intrinsic_fwhm_mm": "Intrinsic FWHM for the camera",
    "crystal_thickness_mm": "Crystal Thickness",
}


def completed(part: Projections, header: Header) -> Projections:
    version = re.search(r"\d+", header.text("program version", ""))
    scale = 1.0 if version and int(version[0]) >= _FIRST_VERSION_IN_MM else _MM_PER_CM

    def lengths(keys: dict[str, str]) -> dict[str, float]:
        return {name: scale * header.number(key) for name, key in keys.items() if key in header}

    radii = part.radii_mm
    if radii is not None and header.is_hidden("radius") and "radii" not in header:
        radii = scale * radii
    doubts = dict(part.doubts)
    if (path := orbit_path(header)) and "radii" not in header:
        radii = _read_orbit(path, len(part.counts)) if path.is_file() else None
        if radii is None:
            doubts["radii_mm"] = f"names the orbit file {path.name}, which is not beside it"
    if part.clockwise and (part.start_deg or 0) % 180:
        doubts["start_deg"] = "turns clockwise from a start angle whose sign is not verified"
    return replace(
        part,
        convention="interfile",
        # SIMIND measures the start against the direction in which it then turns.
        start_deg=part.start_deg and (part.start_deg if part.clockwise else -part.start_deg),
        start_sense="counter-clockwise",
        radii_mm=radii,
        collimator={"type": "parallel", **holes} if (holes := lengths(_COLLIMATOR)) else {},
        detector=lengths(_DETECTOR),
        doubts=doubts,
    )


def orbit_path(header: Header) -> Path | None:
    name = header.text("Non-Uniform Orbit File", "")
    return (
        header.path.parent / PureWindowsPath(name).name
        if name.lower() not in ("", "none")
        else None
    )


def _read_orbit(path: Path, views: int) -> Doubles:
    """Each line starts with a radius in cm."""
    lines = [(n, line.split()) for n, line in enumerate(read_text(path).split("\n"), 1)]
    with naming(path):
        radii = [parse_number(words[0], f"the radius on line {n}") for n, words in lines if words]
        if len(radii) != views:
            raise InputError(f"has {len(radii)} radii for {views} views")
    return _MM_PER_CM * np.array(radii)
