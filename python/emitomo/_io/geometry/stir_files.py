"""STIR's detector and collimator files for pinhole SPECT.

They are read by position: a value follows each colon, and other lines are comments. Lengths are in
cm and angles in degrees, unless a label gives another unit.
"""

import math
import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from emitomo._core.errors import InputError, warn
from emitomo._core.units import conversion, is_unit
from emitomo._io.fields import FieldTable, used
from emitomo._io.text import naming, parse_integer, parse_number, read_text

FIELDS = FieldTable(
    "STIR's detector and collimator files",
    used("number of rings", note="each ring is an orbit"),
    used("Sigma", note="the detector's blur"),
    used(
        "Crystal thickness",
        "Crystal attenuation coefficient",
        note="how many photons stop, and where",
    ),
    used("Nangles", "ang0", "incr", note="the views of a ring, whatever the header says"),
    used("z0", note="the place of a ring along the axis"),
    used("Model", note="whether a hole's x is an angle (cyl) or a length (pol)"),
    used("Collimator radius", note="the radius of the orbit"),
    used("Number of holes", "ind detel", note="which holes each view has"),
    used("x", "y", "z", note="the place of a hole"),
    used("shape", "sizex", "sizez", note="its aperture"),
    used("angx", "angz", "accx", "accz", note="its tilt and its acceptance"),
)

MM_PER_CM = 10.0
_BRACKETED = r"[(\[]([^)\]]*)[)\]]"
# How STIR's own labels begin, for values that could be swapped unnoticed.
_LABELS = {
    "the intrinsic sigma": "sigma",
    "the crystal's thickness": "crystal thick",
    "the crystal's attenuation": "crystal att",
    "the first angle": "ang0",
    "the angle's increment": "incr",
    "z0": "z0",
    "the collimator's radius": "collimator rad",
    "the wall's thickness": "wall thick",
}
_HOLE_FIELDS = (
    *("view", "x", "y", "z", "shape", "size x", "size z"),
    *("tilt x", "tilt z", "acceptance x", "acceptance z"),
)


@dataclass(frozen=True)
class Ring:
    views: int
    start_deg: float
    step_deg: float
    axial_offset_mm: float


@dataclass(frozen=True)
class DetectorFile:
    intrinsic_sigma_mm: float
    crystal_thickness_mm: float
    crystal_attenuation_per_mm: float
    rings: list[Ring]


@dataclass(frozen=True)
class Hole:
    view: int  # from 0
    x: float  # in cm, or for a cylindrical collimator the angle around it in degrees
    y_cm: float
    z_cm: float
    shape: str
    size_cm: tuple[float, float]
    tilt_deg: tuple[float, float]
    acceptance_deg: tuple[float, float]


@dataclass(frozen=True)
class CollimatorFile:
    cylindrical: bool
    radius_mm: float
    holes: list[Hole]


class _Values:
    def __init__(self, path: Path) -> None:
        self.path, self.text = path, read_text(path).split("\n")
        parts = ((number, *line.partition(":")) for number, line in enumerate(self.text, 1))
        # A colon at the end of a line, as in a title, has no value to go with it.
        self.lines: Iterator[tuple[int, str, list[str]]] = (
            (number, label, rest.split()) for number, label, _, rest in parts if rest.strip()
        )

    def word(self, name: str) -> tuple[str, str, str | None]:
        """The next value, what to call it in a message, and any unit that goes with it."""
        for number, label, words in self.lines:
            meant = next((each for each, start in _LABELS.items() if _begins(label, start)), name)
            if name in _LABELS and meant != name:
                warn(
                    f"{self.path}: line {number} is labelled as {meant}, but is taken as {name}, "
                    "since STIR's files are read by position"
                )
            after = words[1] if len(words) > 1 and _is_any_unit(words[1]) else None
            return words[0], f"{name} on line {number}", after or _unit_in(label)
        raise InputError(f"ends before {name}")

    def number(self, name: str, unit: str) -> float:
        """In `unit`, which is STIR's own."""
        text, where, stated = self.word(name)
        return parse_number(text, where) * _factor(stated, unit, where)

    def count(self, name: str) -> int:
        return parse_integer(*self.word(name)[:2], least=1)

    def hole_units(self) -> list[str | None]:
        """From the line that heads the holes, if there is one. The first column is the view's."""
        for line in self.text:
            units = re.findall(_BRACKETED, line)
            units = [unit.strip() for unit in units if _is_any_unit(unit)]
            if ":" not in line and len(units) == len(_HOLE_FIELDS) - 2:
                return [None, *units[:3], None, *units[3:]]
        return [None] * len(_HOLE_FIELDS)


def _begins(label: str, pattern: str) -> bool:
    return bool(re.match(pattern, label.strip(), re.IGNORECASE))


def _unit_in(label: str) -> str | None:
    """In brackets, or as the label's last word."""
    candidates = [*re.findall(_BRACKETED, label), *re.split(r"[\s_,]+", label.strip())[1:][-1:]]
    return next((each.strip() for each in candidates if _is_any_unit(each)), None)


def _length_under_one(unit: str) -> str | None:
    """The 'mm' of '1/mm', 'mm -1' or 'per mm'."""
    squeezed = re.sub(r"[\s^]", "", unit.lower()).replace("\u207b\u00b9", "-1")
    found = re.fullmatch(r"(?:1?/|per)([a-z]+)|([a-z]+)[-\u2212]1", squeezed)
    return found and (found[1] or found[2])


def _degrees_in(unit: str) -> float | None:
    sizes = {"deg(ree)?s?|\u00b0": 1.0, "rad(ian)?s?": 180 / math.pi}
    return next((v for k, v in sizes.items() if re.fullmatch(k, unit.strip().lower())), None)


def _is_any_unit(text: str) -> bool:
    bare = text.strip().lower()
    known = bare != "in" and is_unit(_length_under_one(bare) or bare)  # "in" may start a comment
    return bool(known or _degrees_in(bare) or re.fullmatch(r"pixels?|cm\^?2/g", bare))


def _factor(stated: str | None, unit: str, where: str) -> float:
    if stated is None:
        return 1.0
    if unit == "deg":
        factor = _degrees_in(stated)
    elif unit == "1/cm":
        length = conversion(_length_under_one(stated) or "", "cm")
        factor = length and 1 / length
    else:
        factor = conversion(stated, unit)
    if not factor:
        raise InputError(f"{where} has the unit {stated!r}, which cannot be turned into {unit}")
    return factor


def read_detector(path: Path) -> DetectorFile:
    values = _Values(path)
    with naming(path):
        rings = values.count("the number of rings")
        detector = DetectorFile(
            MM_PER_CM * values.number("the intrinsic sigma", "cm"),
            MM_PER_CM * values.number("the crystal's thickness", "cm"),
            values.number("the crystal's attenuation", "1/cm") / MM_PER_CM,
            [
                Ring(
                    values.count("the number of angles"),
                    values.number("the first angle", "deg"),
                    values.number("the angle's increment", "deg"),
                    MM_PER_CM * values.number("z0", "cm"),
                )
                for _ in range(rings)
            ],
        )
        if extra := next(values.lines, None):
            raise InputError(f"line {extra[0]} has a value after the last of its {rings} ring(s)")
        return detector


def read_collimator(path: Path) -> CollimatorFile:
    values = _Values(path)
    with naming(path):
        model, where, _ = values.word("the model")
        if model.lower() not in ("cyl", "pol"):
            raise InputError(f"{where} must be cyl or pol, not {model[:40]!r}")
        cylindrical = model.lower() == "cyl"
        radius = MM_PER_CM * values.number("the collimator's radius", "cm")
        values.number("the wall's thickness", "cm")
        count = values.count("the number of holes")
        stated = values.hole_units()
        if cylindrical and not _degrees_in(stated[1] or ""):  # STIR heads both models' x with cm
            stated[1] = None
        own = ["", "deg" if cylindrical else "cm", "cm", "cm", "", "cm", "cm", *["deg"] * 4]
        factors = [
            _factor(given, unit, f"the holes' {name}")
            for given, unit, name in zip(stated, own, _HOLE_FIELDS, strict=True)
        ]
        holes = [_parse_hole(words, number, factors) for number, _, words in values.lines]
        if len(holes) != count:
            raise InputError(f"announces {count} holes, but lists {len(holes)}")
        return CollimatorFile(cylindrical, radius, holes)


def _parse_hole(words: list[str], line: int, factors: list[float]) -> Hole:
    if len(words) < len(_HOLE_FIELDS):
        raise InputError(f"the hole on line {line} needs these values: {', '.join(_HOLE_FIELDS)}")
    x, y, z, width, height, tilt_x, tilt_z, accept_x, accept_z = (
        factor * parse_number(word, f"{name} on line {line}")
        for name, word, factor in zip(_HOLE_FIELDS, words, factors, strict=False)
        if name not in ("view", "shape")
    )
    view = parse_integer(words[0], f"the view on line {line}", least=1) - 1
    shape = words[4].lower()
    return Hole(view, x, y, z, shape, (width, height), (tilt_x, tilt_z), (accept_x, accept_z))
