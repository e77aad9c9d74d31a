"""The blood files of one study, and which of them each option reaches.

The options describe the main curve. They reach the plasma, or the blood of a CO scan, where that
file leaves the matter open or says the same as the main one does.
"""

import re
from dataclasses import dataclass
from pathlib import Path

from emitomo._core.errors import InputError, warn
from emitomo._core.units import BQ_PER_ML, conversion
from emitomo._io.text import naming
from emitomo._oxygen.blood import BloodCurve

from .curves import as_curve, open_blood
from .fields import Reading


@dataclass(frozen=True)
class BloodOptions:
    column: str | None = None
    decay_corrected: bool | None = None
    unit: str | None = None
    time_unit: str | None = None
    background: float = 0.0
    calibration_factor: float | None = None
    dispersion_s: float | None = None


def read_study(
    options: BloodOptions, blood: Path, plasma: Path | None, co_blood: Path | None
) -> dict[str, BloodCurve]:
    """The corrected curves of 'blood', and of 'plasma' and 'co' if they have a file."""
    paths = {"blood": blood, "plasma": plasma, "co": co_blood}
    files = {name: path for name, path in paths.items() if path}
    readings = {name: _opened(name, path, options.column) for name, path in files.items()}
    if plasma == blood and readings["plasma"].heading == readings["blood"].heading:
        raise InputError(f"{blood}: has no column of plasma apart from that of the whole blood")
    curves = {
        name: _curve(files[name], reading, readings["blood"], options)
        for name, reading in readings.items()
    }
    raw = [name for name, curve in curves.items() if curve.unit != BQ_PER_ML]
    counter = (raw or ["blood"])[0]  # the curve that the factor and the background are for
    counted_in = curves[counter].unit
    for name, curve in curves.items():
        steps: dict[str, float] = {}
        apart = name == "plasma" and files[name] != files[counter]  # counted in a well
        if name in raw or not raw:
            if name in raw or not apart:
                steps["background"] = options.background
            if options.calibration_factor is not None:
                steps["calibration_factor"] = options.calibration_factor
            if any(steps.values()) and (apart or curve.unit != counted_in):
                flags = " and ".join(f"--{key.replace('_', '-')}" for key in steps if steps[key])
                warn(f"{files[name]} gets the same {flags} as {files[counter]}")
        if name != "blood":  # single samples, or a steady level
            steps["dispersion_s"] = 0.0
        elif options.dispersion_s is not None:
            steps["dispersion_s"] = options.dispersion_s
        with naming(files[name]):
            curves[name] = curve.corrected(**steps)
    return curves


def _opened(name: str, path: Path, column: str | None) -> Reading:
    with naming(path):
        if name == "plasma":
            reading = open_blood(path, "plasma", or_default=True)
            if re.match("(?!.*plasma).*(blood|fraction)", reading.heading.lower()):
                raise InputError(f"has no column of plasma, only {reading.heading[:40]!r}")
            return reading
        reading = open_blood(path, column, or_default=name == "co")
        if "plasma" in reading.heading.lower() and not column:
            raise InputError("holds plasma, where whole blood is needed (`column` overrides)")
        return reading


def _curve(path: Path, own: Reading, main: Reading, options: BloodOptions) -> BloodCurve:
    def reaches(unit: str | None, main_unit: str | None) -> bool:
        return unit in (None, main_unit) or conversion(unit or "", main_unit or "") == 1

    decay = options.decay_corrected
    alike = (own.format, own.decay_corrected) == (main.format, main.decay_corrected)
    open_matter = own.format == "table" and own.decay_corrected is None
    curve = as_curve(
        path,
        own,
        decay if alike or open_matter else None,
        options.unit if reaches(own.unit, main.unit) else None,
        options.time_unit if reaches(own.time_unit, main.time_unit) else None,
    )
    if decay not in (None, curve.decay_corrected) and own.decay_corrected is None:
        state = "corrected" if curve.decay_corrected else "not corrected"
        warn(
            f"{path} is taken as {state} for decay, from its format; `decay_corrected` "
            "reaches only "
            "the files that are like the main curve's"
        )
    return curve
