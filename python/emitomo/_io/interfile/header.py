"""Interfile's keys and values."""

import re
from collections.abc import Iterable, Mapping
from pathlib import Path, PureWindowsPath
from typing import TypeVar

from emitomo._core.axes import POSITION_AXES
from emitomo._core.errors import InputError, warn
from emitomo._io.fields import FieldTable, used
from emitomo._io.text import (
    MAX_TEXT_BYTES,
    decode,
    naming,
    parse_integer,
    parse_number,
    read_start,
    require_version,
)

from .keys import REAL_KEYS, foreign_header
from .lines import Entries, comparable
from .lines import squeeze as squeeze

_Choice = TypeVar("_Choice")
Lines = list[tuple[str, object]]

FORMAT_VERSION = 1
SINOGRAMS_FORMAT_VERSION = 2  # for those with terms of their model, time bins or gap rings
VERSION_KEY = "emitomo format version"
AXES_KEY = "emitomo axes"

POSITION_FIELD = used(
    "patient orientation", "patient rotation", AXES_KEY, note="where the axes point in the patient"
)

_ENDS = {"head_in": "HF", "head first": "HF", "feet_in": "FF", "feet first": "FF"}
_SIDES = {"supine": "S", "prone": "P", "right": "DR", "left": "DL"}
_UNSTATED = {"unknown": "", "other": ""}


class Header:
    """The values of a header, in order, by key. An empty value counts as absent.

    Its errors name the key. Use it within `naming(header.path)`, which adds the file.
    """

    def __init__(self, path: Path) -> None:
        self.path = path
        self._entries = Entries(decode(read_start(path, MAX_TEXT_BYTES)))
        self._values, self.from_simind = self._entries.values, self._entries.from_simind
        with naming(path):
            if not self._values:
                raise InputError("not an Interfile header, as it has no 'key := value' lines")
            acquired = squeeze(self.text("process status", "")) == "acquired"
            has_second = acquired or "PET data type" in self
            newest = SINOGRAMS_FORMAT_VERSION if has_second else FORMAT_VERSION
            require_version(self.integer(VERSION_KEY, 1), newest)

    def __contains__(self, key: str) -> bool:
        return squeeze(key) in self._values

    def review(self, fields: FieldTable, *, harmless: Iterable[str] = ()) -> None:
        """Hold the header to a reader's table, where a name without an index stands for all."""
        harmless = (*harmless, *REAL_KEYS)
        fields.review(self.path, self.all_indexed)
        fields.warn_of_near_misses(self.path, self._entries.spellings.values(), harmless=harmless)
        self._entries.warn_of_lost_lines(self.path, fields.names, harmless)

    def all_indexed(self, name: str) -> list[str]:
        """The values of a key, with any index or none."""
        indexed = re.compile(re.escape(squeeze(name)) + r"(\[\d+\])*")
        return [v for key in self._values if indexed.fullmatch(key) for v in self._values[key]]

    def is_hidden(self, key: str) -> bool:
        """Whether it comes from one of SIMIND's comments."""
        return squeeze(key) in self._entries.hidden

    def all(self, key: str) -> list[str]:
        """Heads and energy windows repeat keys."""
        return self._values.get(squeeze(key), [])

    def first_of(self, *keys: str) -> str:
        """Of the names that dialects have for one thing, the one that this header uses."""
        return next((key for key in keys if key in self), keys[0])

    def text(self, key: str, default: str | None = None) -> str:
        values = self.all(key)
        if not values and default is None:
            late = squeeze(key) in self._entries.after_end
            where = "comes after '!END OF INTERFILE'" if late else "is missing"
            raise InputError(f"the key '{key}' {where}")
        if len({comparable(value) for value in values}) > 1:
            raise InputError(f"'{key}' has different values: {', '.join(values[:4])}")
        return values[0] if values else default or ""

    def number(self, key: str, default: float | None = None) -> float:
        if default is not None and key not in self:
            return default
        return parse_number(self.text(key), f"'{key}'")

    def length(self, key: str) -> float:
        if (value := self.number(key)) <= 0:
            raise InputError(f"'{key}' must be positive, not {value:g}")
        return value

    def integer(self, key: str, default: int | None = None, *, least: int = 1) -> int:
        if default is not None and key not in self:
            return default
        return parse_integer(self.text(key).strip("{}"), f"'{key}'", least=least)

    def integers(self, key: str) -> list[int]:
        parts = re.findall(r"[^,{}\s]+", self.text(key))
        return [parse_integer(part, f"'{key}'", least=-(10**6)) for part in parts]

    def keyword(self, key: str, choices: Mapping[str, _Choice], default: str) -> _Choice:
        return choose(self.text(key, default), key, choices)

    def pixel_mm(self, axis: int) -> float:
        keys = (f"{name} (mm/pixel) [{axis}]" for name in ("scaling factor", "scale factor"))
        return self.length(self.first_of(*keys))

    def is_pet(self) -> bool:
        names = {squeeze(self.text(key, "")) for key in ("imaging modality", "type of data")}
        return bool(names & {"pet", "pt"}) or "PET data type" in self

    def is_for_gate(self) -> bool:
        return "GATE scanner type" in self

    def from_siemens(self) -> bool:
        return "axial compression" in self

    def holds_image(self) -> bool:
        """Or else projections. A header of neither is refused."""
        if cause := foreign_header(self._entries):
            raise InputError(cause)
        if "process status" in self:
            return self.keyword("process status", {"acquired": False, "reconstructed": True}, "")
        label = squeeze(self.text("matrix axis label [1]", ""))
        if "PET data type" in self or label:
            return squeeze(self.text("PET data type", "")) == "image" or label == "x"
        return "number of slices" in self or not (
            "number of projections" in self or "extent of rotation" in self
        )

    def axes(self) -> str | None:
        """Where x, y and z point in the patient, if the header says."""
        if AXES_KEY in self:
            return self.text(AXES_KEY)
        if (position := self.text("patient orientation", "").upper()) in POSITION_AXES:
            return POSITION_AXES[position]
        end = self.keyword("patient orientation", _ENDS | _UNSTATED, "unknown")
        side = self.keyword("patient rotation", _SIDES | _UNSTATED, "unknown")
        if not end and not side:
            return None
        if not end or not side:
            key, taken = ("rotation", "supine") if end else ("orientation", "head_in")
            warn(f"{self.path} gives no 'patient {key}'; taking {taken} (`axes` overrides)")
        return POSITION_AXES[(end or "HF") + (side or "S")]

    def named_data_path(self) -> Path:
        return self.path.parent / self.text("name of data file").strip("\"'")

    def find_data(self) -> Path | None:
        """The data file by its name, or else where it would be after a move or a renaming."""
        named = self.named_data_path()
        if named.is_file():
            return named
        bare = PureWindowsPath(named.name)
        beside = {path.name.lower(): path for path in self.path.parent.iterdir() if path.is_file()}
        for name in (bare.name, self.path.stem + bare.suffix):
            if (path := beside.get(name.lower())) and not path.samefile(self.path):
                return path
        return None

    def compression(self) -> str | None:
        """The line that says so, if the data are compressed."""
        keys = ("data compression", "data encode", "compression")
        used = (key for key in keys if squeeze(self.text(key, "none")) not in ("none", "off"))
        return next((f"{key} := {self.text(key)}" for key in used), None)

    def data_path(self) -> Path:
        if (path := self.find_data()) is None:
            raise InputError(f"its data file {self.named_data_path()} does not exist")
        if path != self.named_data_path():
            warn(f"{self.path} names {self.text('name of data file')}; reading {path.name} instead")
        return path

    def is_template(self) -> bool:
        """Whether it comes without data. Some name a blank file, or themselves."""
        data = self.find_data()
        if template := data is None or data.stat().st_size < (2**14 if data == self.path else 2):
            warn(f"{self.path} has no data file; describing the header alone")
        return template


def choose(value: str, key: str, choices: Mapping[str, _Choice]) -> _Choice:
    for name, choice in choices.items():
        if squeeze(name) == squeeze(value):
            return choice
    raise InputError(f"'{key}' is {value[:40]!r}, but must be one of: {', '.join(choices)}")


def header_text(
    name: str, shape: tuple[int, ...], axes: str, lines: Iterable[Lines], version: int = 1
) -> str:
    """A header for little-endian float32 `shape` = (images, rows, columns).

    `lines` go at the end of the general image data, of the general study, and of the header. The
    keys keep the order of Interfile 3.3, on which other readers depend.
    """
    general, study, last = lines
    all_lines: Lines = [
        ("!INTERFILE", ""),
        ("!imaging modality", "nucmed"),
        ("!version of keys", "3.3"),
        (VERSION_KEY, version),
        ("!GENERAL DATA", ""),
        ("!data offset in bytes", 0),
        ("!name of data file", data_name(name)),
        ("!GENERAL IMAGE DATA", ""),
        ("!type of data", "Tomographic"),
        ("!total number of images", shape[0]),
        ("imagedata byte order", "LITTLEENDIAN"),
        ("number of energy windows", 1),
        *general,
        ("!SPECT STUDY (general)", ""),
        ("number of detector heads", 1),
        ("!number of images/energy window", shape[0]),
        *study,
        ("!number format", "float"),
        ("!number of bytes per pixel", 4),
        *position_lines(axes),
        *last,
        ("!END OF INTERFILE", ""),
    ]
    return lines_text(all_lines)


def data_name(name: str) -> str:
    if ";" in name:
        raise InputError("an Interfile name cannot hold ';', which starts a comment")
    return name


def position_lines(axes: str) -> Lines:
    if not (position := next((name for name, each in POSITION_AXES.items() if each == axes), None)):
        return [(AXES_KEY, axes)]
    return [
        ("patient orientation", next(k for k, v in _ENDS.items() if v == position[:2])),
        ("patient rotation", next(k for k, v in _SIDES.items() if v == position[2:])),
    ]


def lines_text(lines: Lines) -> str:
    """Without those whose value is None."""

    def text(value: object) -> str:
        if isinstance(value, list):
            return "{" + ", ".join(map(text, value)) + "}"
        return f"{value:.12g}" if isinstance(value, float) else str(value)

    return "".join(
        f"{key} := {text(value)}".rstrip() + "\n" for key, value in lines if value is not None
    )
