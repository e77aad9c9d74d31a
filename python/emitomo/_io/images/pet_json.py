"""The JSON file beside an image: that of PET-BIDS, or our own record."""

import re
from contextlib import suppress
from dataclasses import replace
from datetime import timedelta
from pathlib import Path
from typing import Any

import numpy as np

from emitomo._core.arrays import finite_number, real_array
from emitomo._core.errors import InputError, warn
from emitomo._core.exam import Exam, exam_of
from emitomo._core.image import ARBITRARY_UNIT, FILE_FACTS
from emitomo._core.isotopes import Isotope
from emitomo._core.units import becquerels_per_ml, conversion
from emitomo._io.bids import sidecar
from emitomo._io.decay import reference_of_factor_s, same_time_s
from emitomo._io.fields import FieldTable, used, warned
from emitomo._io.stored import StoredImage
from emitomo._io.unit_codes import spelt_out


def _names_a_method(value: Any) -> bool:
    return str(value).lower() not in ("none", "no", "false", "nac")


FIELDS = FieldTable(
    "The JSON file beside an image (PET-BIDS)",
    used("Units", note="the unit, also as DICOM spells it, such as BQML"),
    used(
        "FrameTimesStart",
        "FrameDuration",
        "ScanStart",
        note="in seconds from time zero; frames that do not fit together get a warning",
    ),
    used(
        "ImageDecayCorrected",
        "ImageDecayCorrectionTime",
        "DecayCorrectionFactor",
        note="the time to which decay is corrected, which the factors must bear out",
    ),
    used("TracerRadionuclide", note="the isotope"),
    used("TimeZero", "InjectionStart", note="go in the record; all times count from time zero"),
    used(
        *("InjectedRadioactivity", "InjectedRadioactivityUnits", "BodyWeight", "PatientWeight"),
        "RadionuclideHalfLife",
        note="for SUV, and for DICOM output",
    ),
    used("kvp", note="a CT's tube voltage, in either case"),
    warned(
        "ScaleFactor",
        note="it is taken as already applied to the image's values",
        neutral=(1, "n/a"),
    ),
    warned(
        "AttenuationCorrection",
        note="its values are too low, most of all in the middle",
        neutral=_names_a_method,
    ),
)
_HARMLESS = (
    *("unit", "DecayCorrection", "DecayFactor", "ImageDecayCorrection", "FrameTimesEnd"),
    *("InjectionEnd", "ScatterFraction", "ScaleFactors", "Radionuclide"),
    *("SpecificRadioactivity", "SpecificRadioactivityUnits", "PatientHeight"),
)
_PERSONAL = re.compile(r"Patient(?!Position|Weight)|Physician|Operator|Accession|UID$|StudyID")
_LOOSE = 0.05  # of a frame's duration
_DEAD_S = 2  # which older scanners take to start the next frame


def fields_beside(stored: StoredImage) -> tuple[dict[str, Any], list[Path]]:
    """Those that describe this image. Our record of an earlier one of its name does not."""
    if (path := stored.files[0]).is_dir():
        return {}, []
    try:
        fields, files = sidecar(path)
    except InputError as error:
        warn(f"{error}; it is ignored")
        return {}, []
    if fields.get("software") == "emitomo":
        with suppress(LookupError, TypeError):
            same_shape = sorted(fields["grid"]["shape"]) == sorted(stored.grid.shape)
            if same_shape and stored.unit in (fields["unit"], ARBITRARY_UNIT):
                return fields, files
        return {}, []
    return fields, files


def described(stored: StoredImage) -> StoredImage:
    """With the unit and the facts that the JSON file adds."""
    fields, files = fields_beside(stored)
    record = {key: fields[key] for key in FILE_FACTS if key in fields}
    if isinstance(kvp := fields.get("KVP"), int | float) and 0 < kvp < np.inf:
        record["kvp"] = kvp
    elif kvp and kvp != "n/a":
        warn(f"{files[-1]}: ignoring 'KVP' = {kvp!r:.40}, which is not a number of kilovolts")
    if fields and not stored.format.startswith("DICOM"):
        stored = replace(stored, exam=lambda: _exam(fields))
    unit = stored.unit
    if stated := _text(fields, "Units"):
        if unit == ARBITRARY_UNIT:
            unit = spelt_out(stated)
        elif _meaning(unit) != _meaning(spelt_out(stated)):
            warn(f"{stored.files[0]} is in {unit}, but {files[-1].name} has 'Units' = {stated}")
    if not record and unit == stored.unit:
        return stored
    return replace(stored, unit=unit, record=record | stored.record, files=stored.files + files)


def _exam(fields: dict[str, Any]) -> Exam:
    try:
        own = exam_of(fields) if fields.get("software") == "emitomo" else Exam()
        return own if own.facts() else exam_of({"exam": _bids_exam(fields)})
    except (InputError, TypeError, ValueError, IndexError):
        return Exam(doubts=("the isotope, times or dose in its JSON file cannot be read",))


def _bids_exam(fields: dict[str, Any]) -> dict[str, Any]:
    """BIDS counts from its TimeZero, and an exam from the moment that the values are for."""
    known = {key: value for key, value in fields.items() if value not in (None, "n/a")}
    start = float(np.ravel(known.get("FrameTimesStart", known.get("ScanStart", 0)))[0])
    corrected = str(known.get("ImageDecayCorrected")).lower() != "false"
    zero = float(known.get("ImageDecayCorrectionTime", 0)) if corrected else start
    clock = exam_of({"exam": {"time_zero": known.get("TimeZero")}}).time_zero
    to_mbq = conversion(str(known.get("InjectedRadioactivityUnits", "MBq")), "MBq")
    injection = known.get("InjectionStart")
    attenuation = known.get("AttenuationCorrection")
    return {
        "corrections": attenuation and ["ATTN"] * _names_a_method(attenuation),
        "isotope": known.get("TracerRadionuclide"),
        "half_life_s": known.get("RadionuclideHalfLife"),
        "time_zero": clock and clock + timedelta(seconds=zero),
        "start_s": start - zero,
        "duration_s": np.ravel(known.get("FrameDuration", 0))[0],
        "decay_corrected": corrected,
        "dose_mbq": float(known.get("InjectedRadioactivity", 0)) * (to_mbq or 0),
        "injection_s": None if injection is None else float(injection) - zero,
        "weight_kg": known.get("BodyWeight", known.get("PatientWeight")),
    }


def impersonal(fields: dict[str, Any]) -> dict[str, Any]:
    return {key: value for key, value in fields.items() if not _PERSONAL.search(key)}


def timing(path: Path, fields: dict[str, Any], given: dict[str, Any]) -> dict[str, Any]:
    """Arguments of DynamicImage, as far as the fields have them. What is `given` is not checked."""
    FIELDS.review(path, lambda name: [fields[name]] if fields.get(name) is not None else [])
    if fields.get("software") != "emitomo":
        absent = [key for key in fields if key not in FIELDS.names]
        FIELDS.warn_of_near_misses(path, absent, harmless=_HARMLESS)
    terms: dict[str, Any] = {
        name: np.atleast_1d(real_array(fields[key], key)).astype(float)
        for key, name in (("FrameTimesStart", "start_seconds"), ("FrameDuration", "seconds"))
        if key in fields and name not in given
    }
    for key, name in (("Units", "unit"), ("TracerRadionuclide", "isotope")):
        terms |= {name: spelt_out(text)} if (text := _text(fields, key)) else {}
    if (corrected := str(fields.get("ImageDecayCorrected")).lower()) in ("true", "false"):
        key = "ImageDecayCorrectionTime"
        zero = finite_number(fields.get(key, 0), key) if corrected == "true" else None
        terms["decay_corrected_to_s"] = zero
    if record := {key: fields[key] for key in ("TimeZero", "InjectionStart") if key in fields}:
        terms["record"] = record
    starts, seconds = terms.get("start_seconds"), terms.get("seconds")
    if (
        starts is not None
        and seconds is not None
        and starts.shape == seconds.shape == (starts.size,)
    ):
        terms["seconds"] = seconds = _durations(path, starts, seconds)
        if starts.size and np.isfinite(starts + seconds).all() and (seconds > 0).all():
            _check_fit(path, starts, seconds, fields)
            if "decay_corrected_to_s" not in given:
                _check_factors(path, fields, terms | given)
    return terms


def _durations(path: Path, starts: Any, seconds: Any) -> Any:
    if len(starts) > 2 and np.array_equal(seconds[:-1], starts[1:]):
        warn(f"{path}: its FrameDuration are the times at which the frames end; taking them so")
        return seconds - starts
    return seconds


def _check_fit(path: Path, starts: Any, seconds: Any, fields: dict[str, Any]) -> None:
    gaps, growth = np.diff(starts) - seconds[:-1], np.diff(seconds)
    slack = _LOOSE * np.minimum(seconds[:-1], seconds[1:])
    misfits = np.abs(gaps) > slack
    scan_start = fields.get("ScanStart") if isinstance(fields.get("ScanStart"), int | float) else 0
    cause = ""
    for share, moments in ((0.5, "middles"), (1.0, "ends")):
        late = abs(starts[0] - share * seconds[0] - scan_start) < 0.01 * seconds[0]
        # With frames of one length, only a late first one tells.
        tells = misfits.any() or (late and share < 1 and len(starts) > 2)
        if tells and len(starts) > 1 and (np.abs(gaps - share * growth) <= slack).all():
            cause = f"; they look like the frames' {moments}"
    if not cause:
        pauses = gaps >= np.maximum(seconds[:-1], seconds[1:])
        if "acquisition" in fields:  # our own reconstruction, of the frames that were asked for
            pauses = gaps > 0
        elif pauses.sum() > 2:
            pauses[:] = False
        misfits &= ~pauses & ((gaps < 0) | (gaps > _DEAD_S))
    if misfits.any():
        found = np.flatnonzero(misfits)
        listed = ", ".join(f"frame {n + 2} by {gaps[n]:+g} s" for n in found[:8])
        more = f", and {len(found) - 8} more" if len(found) > 8 else ""
        warn(
            f"{path}: FrameTimesStart do not fit FrameDuration, as frames miss the end of the one "
            f"before: {listed}{more}{cause}"
        )
    elif cause:
        warn(f"{path}: FrameTimesStart of frames 1 to {len(starts)} are half a frame late{cause}")


def _check_factors(path: Path, fields: dict[str, Any], terms: dict[str, Any]) -> None:
    try:
        half_life = Isotope.named(terms.get("isotope") or "").half_life_s
        factors = real_array(fields.get("DecayCorrectionFactor", 1), "the factors").ravel()
    except InputError:
        return
    stated, starts, seconds = (
        terms.get("decay_corrected_to_s"),
        terms["start_seconds"],
        terms["seconds"],
    )
    if stated is None or factors.shape != starts.shape or not (0 < factors[0] != 1):
        return
    found = reference_of_factor_s(float(factors[0]), starts[0], seconds[0], half_life, [stated])
    if abs(found - stated) > 10 * same_time_s(half_life):  # they are often given to three figures
        warn(
            f"{path} is taken as corrected for decay to {stated:g} s (ImageDecayCorrectionTime), "
            f"but by DecayCorrectionFactor it is to {found:g} s: {abs(found - stated):g} s apart"
        )


def timing_fields(terms: dict[str, Any]) -> dict[str, Any]:
    """The fields for these arguments of DynamicImage."""
    reference, isotope = terms["decay_corrected_to_s"], terms.get("isotope")
    fields = {
        "Units": terms["unit"],
        "FrameTimesStart": terms["start_seconds"],
        "FrameDuration": terms["seconds"],
        "ScanStart": terms["start_seconds"][0],
        "ImageDecayCorrected": reference is not None,
        "ImageDecayCorrectionTime": reference or 0.0,
    }
    with suppress(InputError):  # an unknown one stays as it is
        isotope = Isotope.named(isotope or "").name.replace("-", "")
    return fields | ({"TracerRadionuclide": isotope} if isotope else {})


def _text(fields: dict[str, Any], key: str) -> str:
    return "" if fields.get(key) in (None, "n/a") else str(fields[key])


def _meaning(unit: str) -> float | str:
    return becquerels_per_ml(unit) or unit.lower().replace(" ", "")
