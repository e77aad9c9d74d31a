"""The TOML file of a camera's sensitivities: a table for each photopeak that was measured."""

import re
from pathlib import Path
from typing import Any

import tomli_w

from emitomo._core.errors import FileError, InputError
from emitomo._io.output import require_writable, staged
from emitomo._io.tables.toml_table import read_toml, required
from emitomo._io.text import PathLike, decode, naming, read_start
from emitomo._spect.arguments import as_ranges
from emitomo._spect.sensitivity import Sensitivity, windows_overlap

_VERSION = 1
_HEADING = "# Sensitivities of one head, from emitomo, for a source in air at the centre.\n"
_SIZES = ("hole_diameter_mm", "hole_length_mm", "septa_mm", "diameter_mm", "radius_mm")
_PHOTOPEAK = {
    "cps_per_mbq": float,
    "isotope": str,
    "window_kev": list,
    "collimator": {"type": str, "pinholes": int, **dict.fromkeys(_SIZES, float)},
    "equipment": {"camera": str, "collimator": str},
    "corrections": dict.fromkeys(("scatter", "attenuation", "blur"), bool),
    "measurement": dict,  # for the reader alone
}


def holds_sensitivities(path: Path) -> bool:
    return bool(re.search(r"(?i)\bphotopeak\s*(\]\]|=)", decode(read_start(path, 2**16))))


def read_sensitivities(path: PathLike) -> list[Sensitivity]:
    with naming(path := Path(path)):
        if not holds_sensitivities(path):
            raise InputError("is neither a number nor a file that `measure_sensitivity` made")
        found = []
        for table in read_toml(path, {"photopeak": [_PHOTOPEAK]}, _VERSION).get("photopeak", ()):
            required(table, "isotope")
            if "window_kev" in table:
                table["window_kev"] = [list(each) for each in as_ranges(table["window_kev"])]
            record = {key: value for key, value in table.items() if key != "cps_per_mbq"}
            found.append(Sensitivity(required(table, "cps_per_mbq"), record))
        if not found:
            raise InputError("has no [[photopeak]]")
        return found


def earlier_sensitivities(path: Path) -> list[Sensitivity]:
    """Those in the file that is to be written. A file of another kind is never replaced."""
    if path.suffix.lower() != ".toml":
        raise FileError(f"{path}: the name of a calibration must end in .toml")
    require_writable(path)
    with naming(path):
        if path.exists() and not holds_sensitivities(path):
            raise InputError("holds no calibration, so it is not overwritten; choose another name")
    return read_sensitivities(path) if path.exists() else []


def write_sensitivity(sensitivity: Sensitivity, path: PathLike) -> None:
    write_sensitivities([sensitivity], Path(path))


def write_sensitivities(measured: list[Sensitivity], path: Path) -> None:
    if not all("isotope" in each.record for each in measured):
        raise InputError("a calibration needs the record that `measure_sensitivity` gives it")
    kept = [old for old in earlier_sensitivities(path) if not any(_same(old, n) for n in measured)]
    tables = [table_of(each) for each in (*kept, *measured)]
    with staged(path) as staging:
        text = tomli_w.dumps({"version": _VERSION, "photopeak": tables})
        staging.write_text(path, _HEADING + text)


def table_of(sensitivity: Sensitivity) -> dict[str, Any]:
    return {"cps_per_mbq": float(sensitivity), **sensitivity.record}


def _same(a: Sensitivity, b: Sensitivity) -> bool:
    windows = (each.record.get("window_kev") for each in (a, b))
    return a.record["isotope"] == b.record["isotope"] and windows_overlap(*windows)
