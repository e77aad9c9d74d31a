"""PET scanners from presets, TOML, Interfile headers and tables of crystals."""

import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from emitomo._core.arrays import Doubles
from emitomo._core.errors import FileError, InputError
from emitomo._pet.scanner import CrystalScanner, RingScanner, Scanner, as_rings, preset

from . import interfile_pet
from .interfile_header import Header
from .kinds import Kind, kind_of
from .table import MOST_TITLE_LINES, TextTable
from .text import PathLike, naming, parse_number, read_lines
from .toml_table import Schema, read_toml, required

FORMAT_VERSION = 1

_RINGS: Schema = {
    **dict.fromkeys(
        ("rings", "crystals_per_ring", "bins", "max_ring_difference", "gap_every"), int
    ),
    **dict.fromkeys(("radius_mm", "ring_pitch_mm", "view_offset_deg"), float),
    "name": str,
}
_LABELS = (("ring",), ("det", "detector", "crystal"), ("layer",))
_MM_PER_UNIT = {"": 1, "_mm": 1, "_cm": 10}


def read_scanner(source: PathLike) -> Scanner:
    """A preset by its name, or a TOML file, an Interfile header or a table of crystal positions.

    A table whose crystals are in the order and the places of a `RingScanner` gives one.
    """
    path = Path(source)
    if not path.exists():
        if scanner := preset(str(source)):
            return scanner
        raise FileError(f"{source}: no such file, and the presets are ecat953b and mmr")
    kind = kind_of(path, otherwise=Kind.TABLE)
    with naming(path):
        if kind is Kind.PET_SCANNER:
            return from_facts(required(read_toml(path, {"pet": _RINGS}, FORMAT_VERSION), "pet"))
        if kind is Kind.INTERFILE:
            return interfile_pet.read_scanner(Header(path))
        if kind is not Kind.TABLE:
            raise InputError("is not a PET scanner: a TOML file with [pet], a header or a table")
        positions, labels = _read_crystals(path)
        if labels is not None:
            order = np.lexsort((labels[:, 1], labels[:, 0], labels[:, 2]))
            positions, labels = positions[order], labels[order]
        crystals = CrystalScanner(positions, labels=labels, name=path.stem)
    if (regular := as_rings(crystals)) is not None:
        numbers = regular[1] if labels is None else regular[0]._numbers(*labels.astype(int).T)
        if np.array_equal(numbers, regular[1]) and (np.diff(numbers) == 1).all():
            return regular[0]
    return crystals


def _read_crystals(path: Path) -> tuple[Doubles, Doubles | None]:
    """Their positions in mm, and their rings, detectors and layers."""

    def lacks(keys: list[str]) -> list[str]:
        return min(
            ([a + unit for a in "xyz" if a + unit not in keys] for unit in _MM_PER_UNIT), key=len
        )

    try:
        table = TextTable(path, lacks)
    except InputError:
        columns = _by_position(path)
        if columns is None:
            raise
        labels = np.pad(columns[:, :-3], ((0, 0), (0, 6 - columns.shape[1])))
        return columns[:, -3:], _whole(labels) if columns.shape[1] > 3 else None
    unit = next(unit for unit in _MM_PER_UNIT if all(axis + unit in table.keys for axis in "xyz"))
    named = [next((key for key in keys if key in table.keys), "") for keys in _LABELS]
    named = [key for key in named if key] if all(named[:2]) else []
    columns = table.numbers([*(axis + unit for axis in "xyz"), *named])
    labels = np.pad(columns[:, 3:], ((0, 0), (0, 3 - len(named))))
    return columns[:, :3] * _MM_PER_UNIT[unit], _whole(labels) if named else None


def _by_position(path: Path) -> Doubles | None:
    """STIR's maps need no headings: perhaps a ring, a detector and a layer, and then x, y and z."""
    rows: list[list[float]] = []
    for number, line in enumerate(read_lines(path), 1):
        line = line.replace('"', "").strip(" \t;,")
        if not line or line.startswith("#"):
            continue
        if not rows and re.match(r"[^-+.\d]", line):  # a title
            # Headings that were not understood may name another order or unit.
            if re.search(r"(?i)(\b|_)[xyz](\b|_)", line) or number > MOST_TITLE_LINES:
                return None
            continue
        cells = re.split(r"[\s;]+" if re.search(r"\d[\t;]", line) else r"[\s,]+", line)
        if not rows and len(cells) not in (3, 5, 6):
            return None
        rows.append([parse_number(cell, f"a value on line {number}") for cell in cells])
        if len(rows[-1]) != len(rows[0]):
            raise InputError(f"line {number} has {len(cells)} values, and the first {len(rows[0])}")
    return np.array(rows) if rows else None


def _whole(labels: Doubles) -> Doubles:
    if (labels % 1).any() or np.abs(labels).max() >= 2**20:
        raise InputError("rings, detectors and layers must be whole numbers")
    return labels


def facts_of(scanner: Scanner) -> dict[str, Any]:
    """What JSON needs to hold it."""
    if isinstance(scanner, RingScanner):
        return scanner._facts()
    labels = None if scanner.labels is None else scanner.labels.tolist()
    return {"name": scanner.name, "positions_mm": scanner.positions_mm.tolist(), "labels": labels}


def from_facts(facts: Mapping[str, Any]) -> Scanner:
    if "positions_mm" in facts:
        return CrystalScanner(**facts)
    for key in ("rings", "crystals_per_ring", "radius_mm", "ring_pitch_mm"):
        required(dict(facts), key)
    return RingScanner(**facts)
