"""The TOML file of an oxygen-15 study."""

import re
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from emitomo._core.arrays import finite_numbers, positive_numbers
from emitomo._core.dynamic import DynamicImage, changed
from emitomo._core.errors import InputError, noted, warn
from emitomo._oxygen.blood import BloodCurve
from emitomo._oxygen.separation import separate_input
from emitomo._oxygen.study import SCANS, SETTINGS, OxygenStudy, TracerScan

from .bids import sidecar
from .blood.curves import blood_files
from .blood.dcv import holds_plasma
from .blood.study import BloodOptions, read_study
from .images.dynamic import frames_of
from .images.files import load_image, open_image, oriented
from .images.raw import open_raw
from .kinds import kind_of
from .stored import StoredImage
from .tables.toml_table import Table, read_toml, required, within
from .text import PathLike, read_text

VERSION = 1
_RAW = {"shape": list, "dtype": str, "voxel_mm": list, "header_bytes": int}
_IMAGE = {
    **{"image": str, "axes": str, "image_unit": str, "image_calibration": float},
    **{"image_decay": str, "image_values": str, "start_s": list, "duration_s": list, **_RAW},
}
_BLOOD = {
    **{"blood": str, "column": str, "blood_unit": str, "blood_decay": str, "time_unit": str},
    **{"blood_calibration": float, "background": float, "dispersion_s": float, "delay_s": float},
}
# Any of these may stand at the top of the file, for every scan.
_SCAN = _IMAGE | _BLOOD | {"end_s": float}
_RECIRCULATION = {"plasma_ratio": float, "k_per_min": float, "recirculation_delay_s": float}
_PLASMA = {"plasma": str, "plasma_s": list, "plasma_activity": list}
_PHASES = {
    **{"order": str, "second_at_s": float, "inhalation_s": float},
    **{"method": str, "fit_interval_s": list},
}
_SCHEMA = {
    **{"subject": str, "oxygen_content": float, "realign": bool, "mask": str, "regions": str},
    **dict.fromkeys(SETTINGS, float) | {"algorithm": str},
    **_SCAN,
    "water": _SCAN,
    "oxygen": _SCAN | _PLASMA | _RECIRCULATION,
    "carbon_monoxide": _SCAN,
    "dual": _SCAN | _PLASMA | _RECIRCULATION | _PHASES,
}
_CHOICES = {
    "image_decay": ("uncorrected", "scan start", "time zero"),
    "image_values": ("rates", "counts"),
    "blood_decay": ("corrected", "uncorrected"),
}


def read_oxygen_study(path: PathLike, *, subject: str | None = None) -> OxygenStudy:
    """Read the TOML file of an oxygen-15 study, and the images and curves that it names.

    Args:
        path: The study's file.
        subject: The text that stands for {subject} in those names, so that one file can serve many
            subjects.

    Returns:
        An `OxygenStudy`, whose method `maps` analyses it.

    Example:
        >>> study = emitomo.read_oxygen_study("study.toml")
        >>> study.maps().images["cbf"].unit
        'mL/100 g/min'
    """
    path, record = Path(path), dict[str, Any]()
    with within(str(path)):
        table = read_toml(path, _SCHEMA, VERSION)
        files = _Files(path, subject or table.get("subject"))
    shared = {key: value for key, value in table.items() if key in _SCAN}
    with noted(record):
        scans: dict[str, Any] = {}
        for name in (name for name in SCANS if name in table):
            with within(f"{path}, [{name}]"):
                scans[name] = _scan(name, shared | table[name], files)
        with within(str(path)):
            names = (key for key in ("mask", "regions") if key in table)
            images: dict[str, Any] = {
                key: load_image(files.image(table[key], shared, frames=False)) for key in names
            }
            if subject and not files.uses_subject:
                warn(f"{path} has no {{subject}} in its names, so `subject` has no effect")
            stated = [s.blood.record["blood"] for n, s in scans.items() if n in ("oxygen", "dual")]
            return OxygenStudy(
                **scans,
                **images,
                oxygen_content=table.get(
                    "oxygen_content", (stated or [{}])[0].get("oxygen_content")
                ),
                realign=table.get("realign", False),
                settings={key: table[key] for key in SETTINGS if key in table},
                record=record | {"files": list(dict.fromkeys(files.read))},
            )


def describe_oxygen_study(path: Path) -> dict[str, Any] | None:
    """None if it is another TOML file."""
    if not re.search(r"(?im)^\s*\[\s*(water|dual)\s*\]", read_text(path)):
        return None
    table = read_toml(path, _SCHEMA, VERSION)
    return {"format": "oxygen-15 study", "scans": [name for name in SCANS if name in table]}


class _Files:
    """Names are relative to the study's file."""

    def __init__(self, study: Path, subject: str | None) -> None:
        self.folder, self.subject, self.read = study.parent, subject, [study]
        self.uses_subject = False

    def path(self, name: str) -> Path:
        if "{subject}" in name:
            if not self.subject:
                raise InputError(f"{name!r} needs a subject's name (`subject`)")
            name, self.uses_subject = name.replace("{subject}", self.subject), True
        if "\0" in name or not (path := self.folder / name.replace("\\", "/")).exists():
            raise InputError(f"{name!r} does not exist")
        return path

    def image(self, name: str, table: Table, *, frames: bool) -> StoredImage:
        """A mask or an image of labels is a bare array only if its name shows no format."""
        path, axes = self.path(name), table.get("axes")
        if table.keys() & _RAW and (frames or not _has_format(path)):
            shape, dtype, voxel_mm = (
                required(table, key) for key in ("shape", "dtype", "voxel_mm")
            )
            shape = shape if frames else np.ravel(shape)[:3].tolist()
            raw = open_raw(path, shape, dtype, voxel_mm, table.get("header_bytes", 0))
            stored = oriented(path, raw, axes)
        else:
            stored = open_image(path, axes=axes)
        self.read += stored.files
        return stored


def _has_format(path: Path) -> bool:
    try:
        kind_of(path)
    except InputError:
        return False
    return True


def _scan(name: str, table: Table, files: _Files) -> TracerScan:
    for key, choices in _CHOICES.items():
        if table.get(key, choices[0]) not in choices:
            raise InputError(f"'{key}' must be {' or '.join(map(repr, choices))}")
    image, (blood, plasma) = _frames(table, files), _curves(name, table, files)
    own: dict[str, Any] = {"delay_s": table.get("delay_s"), "end_s": table.get("end_s")}
    own["calibration_factor"] = table.get("image_calibration")
    if name == "carbon_monoxide":
        return TracerScan(image, blood, **own)
    options = {key: table[key] for key in _RECIRCULATION | _PHASES if key in table}
    if plasma is not None and "plasma_ratio" in blood.record:
        options.setdefault("plasma_ratio", blood.record["plasma_ratio"])
    options["order"] = required(table, "order") if name == "dual" else name
    return TracerScan(image, separate_input(blood, plasma=plasma, **options), **own)


def _frames(table: Table, files: _Files) -> DynamicImage:
    """One `start_s` moves all frames, and with them any time to which they are corrected."""
    stored = files.image(required(table, "image"), table, frames=True)
    given, count = {"unit": table.get("image_unit")}, stored.frames
    starts, decay = table.get("start_s"), table.get("image_decay")
    ask_decay = "'image_decay' as " + " or ".join(f'"{each}"' for each in _CHOICES["image_decay"])
    if "duration_s" in table:
        given["seconds"] = seconds = positive_numbers(table["duration_s"], "duration_s", count)
        given["start_seconds"] = np.cumsum(seconds) - seconds
    if starts is not None and np.size(starts) > 1:
        given["start_seconds"], starts = finite_numbers(starts, "start_s", count), None
    if decay:
        given["decay_corrected_to_s"] = None if decay == "uncorrected" else 0.0
    elif "duration_s" in table and not _has_times(stored):
        raise InputError(f"its image does not say how it is corrected for decay; give {ask_decay}")
    if "duration_s" not in table and not _has_times(stored):
        also = "" if decay else f", and {ask_decay}"
        raise InputError(f"its image has no times; give 'start_s' and 'duration_s'{also}")
    image = frames_of(stored, files.read, **given)
    shift = (
        0.0 if starts is None else finite_numbers(starts, "start_s", 1)[0] - image.start_seconds[0]
    )
    changes: dict[str, Any] = {"start_seconds": image.start_seconds + shift}
    if decay == "scan start":
        changes["decay_corrected_to_s"] = float(changes["start_seconds"][0])
    elif not decay and image.decay_corrected_to_s is not None:
        changes["decay_corrected_to_s"] = image.decay_corrected_to_s + shift
    if table.get("image_values") == "counts":
        changes["data"] = image.data / image.seconds.astype(np.float32)
    return changed(image, **changes)


def _has_times(stored: StoredImage) -> bool:
    path = stored.files[0]
    if path.is_file() and "FrameDuration" in sidecar(path)[0]:
        return True
    try:
        return all(stored.timing(wants_reference=False).get("seconds", [0]))
    except InputError:
        return False


def _curves(name: str, table: Table, files: _Files) -> tuple[BloodCurve, BloodCurve | None]:
    """Samples that the study's file lists are in the unit of the corrected blood."""
    options = BloodOptions(
        decay_corrected=table["blood_decay"] == "corrected" if "blood_decay" in table else None,
        unit=table.get("blood_unit"),
        calibration_factor=table.get("blood_calibration"),
        background=table.get("background", 0.0),
        **{key: table.get(key) for key in ("column", "time_unit", "dispersion_s")},
    )
    if name == "carbon_monoxide":  # its level is steady
        options = replace(options, dispersion_s=0.0)
    blood, listed = files.path(required(table, "blood")), table.keys() & _PLASMA.keys() - {"plasma"}
    if listed and "plasma" in table:
        raise InputError("give 'plasma' or 'plasma_s', and not both")
    plasma = files.path(table["plasma"]) if "plasma" in table else None
    if not (plasma or listed) and name in ("oxygen", "dual") and holds_plasma(blood):
        plasma = blood
    curves = read_study(options, blood, plasma, None)
    files.read += [file for path in (blood, plasma) if path for file in blood_files(path)]
    if listed:
        samples = (np.ravel(required(table, key)) for key in ("plasma_s", "plasma_activity"))
        curves["plasma"] = BloodCurve(*samples, decay_corrected=True, unit=curves["blood"].unit)
    return curves["blood"], curves.get("plasma")
