"""A camera's measured sensitivity, and whether it holds for a scan."""

import os
from collections.abc import Mapping
from typing import Any, Self

import numpy as np

from emitomo._core.arrays import positive_number
from emitomo._core.assignment import immutable
from emitomo._core.errors import InputError, warn
from emitomo._core.isotopes import Isotope, Window, lines_in_window
from emitomo._core.saving import writer_of

from .camera import PinholeCollimator
from .exposures import Exposures
from .geometry import SpectGeometry

_SAME_SIZE = 0.02
_SAME_EDGE = 0.03  # of a window's width
_OVERRIDE = "a number as `calibration_cps_per_mbq` is taken unchecked"
_CORRECTIONS = {
    "scatter": "a correction for scatter",
    "attenuation": "a correction for attenuation",
    "blur": "a model of the blur",
}


@immutable
class Sensitivity(float):
    """The sensitivity of a gamma camera, as a number that knows how it was measured.

    `measure_sensitivity` returns one. A scan refuses it as its `calibration_cps_per_mbq` if the
    record names another isotope, photopeak or collimator, and warns if it names other corrections.

    Args:
        cps_per_mbq: The count rate of one head, in counts per second for each MBq.
        record: Notes on the measurement. They are kept as the attribute `record`.

    Example:
        >>> scan = emitomo.read_planar_scan("source.npy", isotope="Tc-99m", view_seconds=60)
        >>> sensitivity = emitomo.measure_sensitivity(scan, activity_mbq=10, measured_at="30min")
        >>> sensitivity.save("sensitivity.toml")
    """

    record: dict[str, Any]
    _DERIVED = ("cps_per_mbq", "record")

    def __new__(cls, cps_per_mbq: float, record: Mapping[str, Any] | None = None) -> Self:
        made = super().__new__(cls, positive_number(cps_per_mbq, "the calibration"))
        vars(made)["record"] = dict(record or {})
        return made

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a TOML file. Any other isotopes and photopeaks that it holds already stay."""
        writer_of("Sensitivity")(self, path)


def fitting_calibration(
    given: float | str | os.PathLike[str] | None,
    isotope: Isotope | None,
    window_kev: Window | None,
    geometry: SpectGeometry,
) -> float | None:
    """The number for this scan: as it is given, or the one in a file that fits."""
    if isinstance(given, str | os.PathLike):
        stored, source = writer_of("Sensitivities")(given), str(given)
    elif isinstance(given, Sensitivity) and given.record:
        stored, source = [given], "the calibration"
    else:
        return given
    if isotope is None:
        return stored[0]  # which the scan refuses
    if len(found := fitting(stored, isotope, window_kev)) != 1:
        held = " and ".join(_peak(each.record) for each in stored)
        wanted = _peak({"isotope": isotope.name, "window_kev": window_kev})
        raise InputError(f"{source} is for {held}, and the scan is of {wanted}; {_OVERRIDE}")
    measured, own = found[0].record.get("collimator", {}), collimator_facts(geometry)
    for key in (key for key in own if key in measured):
        if not _alike(measured[key], own[key]):
            raise InputError(
                f"{source} is for a collimator whose {key} is {measured[key]}, and the scan's is "
                f"{own[key]}; {_OVERRIDE}"
            )
    return found[0]


def fitting(
    stored: list[Sensitivity], isotope: Isotope, window: Window | None
) -> list[Sensitivity]:
    """Those of this photopeak."""
    return [each for each in stored if _is_of(each.record, isotope, window)]


def warn_of_other_conditions(calibration: float | None, settings: Mapping[str, Any]) -> None:
    """Against the record of the scan, once it has all its terms."""
    if not isinstance(calibration, Sensitivity):
        return
    record, own = calibration.record, corrections_in(settings)
    for name, applied in record.get("corrections", {}).items():
        if applied != own[name]:
            warn(
                f"the calibration was measured {'with' if applied else 'without'} "
                f"{_CORRECTIONS[name]}, and the scan has {'none' if applied else 'one'}, so its "
                "Bq/mL are biased"
            )
    measured, window = record.get("window_kev"), settings["window_kev"]
    if measured and window and not _same_levels(measured, window):
        warn(
            f"the calibration is for the window of {_levels(measured)}, and the scan's is "
            f"{_levels(window)}, which counts another share of the photons"
        )
    for key, name in record.get("equipment", {}).items():
        if (other := settings.get("equipment", {}).get(key, name)).casefold() != name.casefold():
            warn(f"the calibration is for the {key} {name!r}, and the scan's is {other!r}")


def corrections_in(settings: Mapping[str, Any]) -> dict[str, bool]:
    return {
        "scatter": settings["background_counts"] > 0,
        "attenuation": bool(settings["attenuation"]),
        "blur": bool(settings["blur"]),
    }


def collimator_facts(geometry: SpectGeometry) -> dict[str, Any]:
    """What the sensitivity depends on, as far as it is known."""
    first = geometry.collimators[0]
    if isinstance(first, PinholeCollimator):
        return {
            "type": "pinhole",
            "pinholes": len(first.pinholes),
            "diameter_mm": float(np.mean([each.diameter_mm for each in first.pinholes])),
            "radius_mm": round(float(Exposures.of(geometry).centre_distances_mm.mean()), 2),
        }
    sizes = ("hole_diameter_mm", "hole_length_mm", "septa_mm")
    return {"type": "parallel"} | {key: mm for key in sizes if (mm := getattr(first, key))}


def windows_overlap(first: Window | None, second: Window | None) -> bool:
    """A window that is not known may be any."""
    if not first or not second:
        return True
    return any(max(a[0], b[0]) < min(a[1], b[1]) for a in first for b in second)


def _is_of(record: Mapping[str, Any], isotope: Isotope, window_kev: Window | None) -> bool:
    measured = record.get("window_kev")
    same_lines = lines_in_window(isotope, measured) == lines_in_window(isotope, window_kev)
    same_peak = windows_overlap(measured, window_kev) and same_lines
    return record.get("isotope") == isotope.name and same_peak


def _alike(a: str | float, b: str | float) -> bool:
    if isinstance(a, str) or isinstance(b, str):
        return a == b
    return abs(a - b) <= _SAME_SIZE * abs(b)


def _same_levels(a: Window, b: Window) -> bool:
    slack = _SAME_EDGE * np.diff(a).sum()
    return len(a) == len(b) and np.allclose(sorted(a), sorted(b), rtol=0, atol=slack)


def _levels(window: Window) -> str:
    return " + ".join(f"{low:g}-{high:g}" for low, high in window) + " keV"


def _peak(record: Mapping[str, Any]) -> str:
    window = record.get("window_kev")
    return str(record.get("isotope")) + (f" at {_levels(window)}" if window else "")
