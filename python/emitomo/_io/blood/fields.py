"""What a blood file says of its curve: in its labels, and in the JSON file of BIDS."""

import re
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from emitomo._core.arrays import Doubles, finite_number, non_negative_number, positive_number
from emitomo._core.errors import warn
from emitomo._core.units import conversion, is_unit, seconds_in
from emitomo._io.fields import FieldTable, used, warned
from emitomo._oxygen.blood import UNCORRECTED_DISPERSION

_TUBING = ("WithdrawalRate", "TubingLength", "TubingType")
_DECAY_FLAGS = ("DecayCorrected", "BloodDecayCorrected")
_DECAY_TIMES = ("DecayCorrectionTime", "BloodDecayCorrectionTime", "decay_corrected_to_s")


def _usual_haematocrit(value: Any) -> bool:
    return not isinstance(value, int | float) or 0.3 <= value <= 0.55 or 30 <= value <= 55


FIELDS = FieldTable(
    "Blood curves: BIDS, PMOD and other tables",
    used("time", note="the column of times, from the scan's time zero"),
    used("whole_blood_radioactivity", note="the curve, unless another column is asked for"),
    used("plasma_radioactivity", note="the samples of `--plasma`"),
    used(
        "metabolite_parent_fraction",
        "metabolite_polar_fraction",
        "hplc_recovery_fractions",
        note="read if `column` asks for one; the share of water comes from plasma instead",
    ),
    used("Units", note="of a column; PMOD and other tables have them in the headings"),
    used(
        "Description",
        note="of a column; like a heading or a title, it may say '(not) decay corrected'",
    ),
    used(*_DECAY_FLAGS, *_DECAY_TIMES, note="whether and to when the curve is corrected"),
    used(
        "DispersionCorrected",
        "DispersionConstant",
        note="whole blood that is not yet corrected is, unless `--dispersion` is given",
    ),
    used(*_TUBING, note="they give a warning if the tube's dispersion goes uncorrected"),
    used("BloodDensity", note="turns whole blood in Bq/g into Bq/mL"),
    warned(
        "WholeBloodAvail",
        "PlasmaAvail",
        note="its column is read all the same; check that it holds measurements",
        neutral=(True, "true", "n/a"),
    ),
    warned(
        "Haematocrit",
        note="the default of `plasma_ratio` is for a haematocrit of 0.3 to 0.55",
        neutral=_usual_haematocrit,
    ),
)
# The rest of BIDS, which describes the analysis of metabolites.
_HARMLESS = (
    *("MetaboliteAvail", "MetaboliteMethod", "MetaboliteRecoveryCorrectionApplied"),
    *("PlasmaFreeFraction", "PlasmaFreeFractionMethod", "metabolite_lipophilic_fraction"),
)

_CORRECTED = r"(decay[ _-]?corr(ected|ection|\.)?|corrected[ _]for[ _](\w+[ _])?decay)"
_DECAY = re.compile(
    r"(?P<no>(?<![a-z])(not|non|no|without)[ _-]?(yet[ _]|been[ _])?|un)?"
    rf"({_CORRECTED}|(?P<never>decay[ _-]?(un|not[ _])corrected|(?<![a-z])ndc(?![a-z])))"
    r"(?P<answer>\s*[:=,;\t]\s*(no|none|false|off)\b|[ _](was[ _])?not[ _]applied)?"
    r"([ _]to[ _](?P<to>[^,;)\]\t]+))?",
    re.IGNORECASE,
)


@dataclass
class Reading:
    """A curve as its file has it. What the file does not state is None."""

    format: str
    heading: str
    times: Doubles
    values: Doubles
    time_unit: str | None
    unit: str | None
    decay_corrected: bool | None = None
    record: dict[str, Any] = field(default_factory=dict)


def without_decay(label: str) -> str:
    """The label, less what it says of decay."""
    label = re.sub(r"[\s_,;]+(?=[\])]|$)", "", _DECAY.sub("", label))
    return re.sub(r"\(\)|\[\]", "", label).strip()


def read_decay(path: Path, reading: Reading, label: str) -> None:
    if reading.decay_corrected is not None or not (found := _DECAY.search(label)):
        return
    to = (found["to"] or "").lower().replace("_", " ").strip(" .")
    # Corrected to when each sample was drawn is not corrected to any one time.
    denied = found["no"] or found["never"] or found["answer"] or re.search("sampl|draw", to)
    reading.decay_corrected = not denied
    moment = re.fullmatch(r"(?:t ?= ?)?(-?\d+(?:\.\d+)?) ?([a-z]+)", to)
    if not denied and moment and conversion(moment[2], "s"):
        reading.record["decay_corrected_to_s"] = float(moment[1]) * seconds_in(moment[2])
    elif not denied and to and not re.search(r"zero|\bt?0$", to):
        warn(f"{path}: the curve is corrected for decay to {to[:40]!r}; taking that as time zero")


def read_sidecar(path: Path, reading: Reading, fields: dict[str, Any], keys: list[str]) -> None:
    """`keys` are those of the columns of time and of activity."""
    fields = {key: value for key, value in fields.items() if value not in (None, "", "n/a")}
    if "FrameDuration" in fields or "grid" in fields:  # of an image with the same name
        fields = {key: value for key, value in fields.items() if key in keys}
    plasma, blood = "plasma" in keys[1], not re.search("plasma|parent|fraction", keys[1])
    bearing = {"WholeBloodAvail": blood, "PlasmaAvail": plasma, "Haematocrit": plasma}
    FIELDS.review(path, lambda name: [fields[name]] if name in fields and bearing[name] else [])
    plain = [key for key, value in fields.items() if not isinstance(value, dict)]
    FIELDS.warn_of_near_misses(path, plain, harmless=_HARMLESS)
    fields = _Fields(fields)

    clock, own = (_Fields(fields.get(key)) for key in keys)
    FIELDS.warn_of_near_misses(path, [*clock, *own])
    reading.time_unit = _unit(path, clock.get("Units"), reading.time_unit)
    reading.unit = _unit(path, own.get("Units"), reading.unit) or fields.get("Units")
    mass = re.fullmatch(r"(.+)/ ?g", str(reading.unit))
    if blood and mass and is_unit(mass[1]) and "BloodDensity" in fields:
        reading.values = reading.values * positive_number(fields["BloodDensity"], "BloodDensity")
        reading.unit = f"{mass[1]}/mL"

    for name in (name for name in _DECAY_TIMES if name in fields):
        reading.decay_corrected = True
        reading.record["decay_corrected_to_s"] = finite_number(fields[name], name)
    for name in (name for name in _DECAY_FLAGS if name in fields):
        reading.decay_corrected = _is_true(fields[name])
    read_decay(path, reading, str(own.get("Description")))
    if blood:
        _read_dispersion(path, reading.record, fields)


class _Fields(dict[str, Any]):
    """The keys of a JSON object, spelt as the table has them if only their case differs."""

    def __init__(self, content: Any) -> None:
        names = {name.lower(): name for name in FIELDS.names}
        items = content.items() if isinstance(content, dict) else ()
        super().__init__({names.get(key.lower(), key.lower()): value for key, value in items})


def _is_true(value: Any) -> bool:
    return str(value).lower() in ("true", "yes", "1")


def _unit(path: Path, stated: Any, in_heading: str | None) -> str | None:
    if stated in (None, "", "n/a"):
        return in_heading
    if in_heading and conversion(in_heading, str(stated)) not in (None, 1):
        warn(
            f"{path} has {in_heading} in a heading, but {stated} in its JSON file; taking {stated}"
        )
    return str(stated)


def _read_dispersion(path: Path, record: dict[str, Any], fields: dict[str, Any]) -> None:
    if _is_true(fields.get("DispersionCorrected")):
        record["dispersion_corrected_on_input"] = True
    elif "recording-manual" in path.name.lower():  # drawn by hand, through no sampler's tube
        if fields.get("DispersionConstant"):
            warn(f"{path}: DispersionConstant is not used on manual samples; `dispersion_s` is")
    elif "DispersionConstant" in fields:
        constant = non_negative_number(fields["DispersionConstant"], "DispersionConstant")
        record[UNCORRECTED_DISPERSION] = constant
        if constant and "DispersionCorrected" not in fields:
            warn(
                f"{path} has no DispersionCorrected; taking it as false (`dispersion_s` overrides)"
            )
    elif any(fields.get(name) for name in _TUBING):
        record[UNCORRECTED_DISPERSION] = None
