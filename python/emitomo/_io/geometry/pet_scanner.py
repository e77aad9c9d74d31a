"""PET scanners from presets, TOML, Interfile headers and tables of crystals."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from emitomo._core.errors import FileError, InputError
from emitomo._io.interfile import pet_header as interfile_pet
from emitomo._io.interfile.header import Header
from emitomo._io.kinds import Kind, kind_of
from emitomo._io.tables.toml_table import Schema, read_toml, required
from emitomo._io.text import PathLike, naming
from emitomo._pet.scanner import (
    PRESETS,
    CrystalScanner,
    RingScanner,
    Scanner,
    as_rings,
    numbers_of_labels,
    preset,
    scanner_facts,
)
from emitomo._pet.time_of_flight import TimeOfFlight

from .crystal_map import read_crystals

FORMAT_VERSION = 1

_RINGS: Schema = {
    **dict.fromkeys(
        ("rings", "crystals_per_ring", "bins", "max_ring_difference", "gap_every"), int
    ),
    "gap_every_ring": int,
    "time_of_flight": {"fwhm_ps": float, "bin_ps": float, "bins": int},
    **dict.fromkeys(("radius_mm", "ring_pitch_mm", "view_offset_deg"), float),
    "name": str,
}


def read_scanner(source: PathLike) -> Scanner:
    """Read the description of a PET scanner, or look up a preset.

    Args:
        source: The name of a preset such as 'mMR', a TOML file, an Interfile header or a table of
            crystal positions.

    Returns:
        A `RingScanner`, or a `CrystalScanner` for a table whose crystals are not in the order and
        the places of regular rings.

    Example:
        >>> emitomo.read_scanner("ring.toml").crystals_per_ring
        48
        >>> emitomo.read_scanner("mMR").rings
        64
    """
    path = Path(source)
    if not path.exists():
        if scanner := preset(str(source)):
            return scanner
        raise FileError(f"{source}: no such file, and the presets are {PRESETS}")
    kind = kind_of(path, otherwise=Kind.TABLE)
    with naming(path):
        if kind is Kind.PET_SCANNER:
            return from_facts(required(read_toml(path, {"pet": _RINGS}, FORMAT_VERSION), "pet"))
        if kind is Kind.INTERFILE:
            return interfile_pet.read_scanner(Header(path))
        if kind is not Kind.TABLE:
            raise InputError("is not a PET scanner: a TOML file with [pet], a header or a table")
        positions, labels = read_crystals(path)
        if labels is not None:
            order = np.lexsort((labels[:, 1], labels[:, 0], labels[:, 2]))
            positions, labels = positions[order], labels[order]
        crystals = CrystalScanner(positions, labels=labels, name=path.stem)
    if (regular := as_rings(crystals)) is not None:
        numbers = (
            regular[1] if labels is None else numbers_of_labels(regular[0], *labels.astype(int).T)
        )
        if np.array_equal(numbers, regular[1]) and (np.diff(numbers) == 1).all():
            return regular[0]
    return crystals


def facts_of(scanner: Scanner) -> dict[str, Any]:
    """What JSON needs to hold it."""
    if isinstance(scanner, RingScanner):
        return scanner_facts(scanner)
    labels = None if scanner.labels is None else scanner.labels.tolist()
    return {"name": scanner.name, "positions_mm": scanner.positions_mm.tolist(), "labels": labels}


def needs_version_2(scanner: Scanner) -> bool:
    """Of a file that holds its facts."""
    return any(getattr(scanner, name, None) for name in ("gap_every_ring", "time_of_flight"))


def from_facts(facts: Mapping[str, Any]) -> Scanner:
    if "positions_mm" in facts:
        return CrystalScanner(**facts)
    for key in ("rings", "crystals_per_ring", "radius_mm", "ring_pitch_mm"):
        required(dict(facts), key)
    return RingScanner(**{**facts, "time_of_flight": timing_from(facts.get("time_of_flight"))})


def timing_from(facts: Mapping[str, Any] | None) -> TimeOfFlight | None:
    if facts is None:
        return None
    keys = "fwhm_ps", "bin_ps", "bins"
    return TimeOfFlight(**{key: required(dict(facts), key) for key in keys})
