"""Writing emitomo's geometry files."""

from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import tomli_w

from emitomo._io.output import staged
from emitomo._io.tables.toml_table import Table
from emitomo._io.text import PathLike
from emitomo._spect.camera import Collimator, Detector, ParallelHoleCollimator, Pinhole
from emitomo._spect.geometry import SpectGeometry, orbit_heads, orbit_views
from emitomo._spect.orbit import Orbit, recipe_of

from .toml_file import FORMAT_VERSION

if TYPE_CHECKING:
    from emitomo._spect.calibration import Calibration

_ALWAYS_WRITTEN = ("start_deg", "step_deg")  # or the header's would count
_VECTORS = ("rotation_deg", "translation_mm")


def geometry_text(geometry: SpectGeometry, times: list[Table] | None = None) -> str:
    """A file that is complete without any header. `times` adds keys to each orbit."""
    return tomli_w.dumps(geometry_table(geometry, times))


def geometry_table(geometry: SpectGeometry, times: list[Table] | None = None) -> Table:
    heads = [
        {"collimator": _collimator(collimator), "detector": _detector(detector)}
        for collimator, detector in orbit_heads(geometry)
    ]
    shared = {key: head for key, head in heads[0].items() if all(h[key] == head for h in heads)}
    orbits = [
        _orbit(orbit)
        | ({"head": geometry.heads[number] + 1} if any(geometry.heads) else {})
        | (times[number] if times else {})
        | {key: table for key, table in head.items() if key not in shared}
        for number, (orbit, head) in enumerate(zip(geometry.orbits, heads, strict=True))
    ]
    centre = {"centre_mm": geometry.centre_mm.tolist()} if geometry.centre_mm.any() else {}
    top = {"version": FORMAT_VERSION, "axes": geometry.axes, **centre}
    return {**top, **shared, "orbit": orbits}


def write_calibration(calibration: "Calibration", path: PathLike) -> None:
    residuals = calibration.residuals_mm
    views, squares = residuals[:, 0].astype(int), (residuals[:, 1:] ** 2).sum(axis=1)
    report = {
        "spots": len(residuals),
        "residual_rms_mm": round(calibration.residual_rms_mm, 5),
        "residual_largest_mm": round(float(squares.max() ** 0.5), 5),
        "orbit_residual_rms_mm": [
            round(float(squares[(views >= own.start) & (views < own.stop)].mean() ** 0.5), 5)
            for own in orbit_views(calibration.geometry)
        ],
        "sources_mm": calibration.sources_mm.round(4).tolist(),
        "uncertainties": {
            name: float(f"{mm:.2g}") for name, mm in calibration.uncertainties.items()
        },
    }
    with staged(Path(path)) as staging:
        text = geometry_text(calibration.geometry) + "\n" + tomli_w.dumps({"calibration": report})
        staging.write_text(Path(path), text)


def compact(values: Any) -> Any:
    """Numbers without rounding noise, and one number where all are the same."""
    array = np.round(np.asarray(values, float), 10) + 0.0
    return array.flat[0].item() if np.ptp(array) < 1e-9 else array.tolist()


def _orbit(orbit: Orbit) -> Table:
    if (recipe := recipe_of(orbit)) is None:
        poses = np.hstack([orbit.positions_mm, orbit.column_directions, orbit.row_directions])
        return {"poses": (poses.round(10) + 0.0).tolist()}
    return {
        key: value if key == "views" else value.tolist() if key in _VECTORS else compact(value)
        for key, value in recipe.items()
        if np.any(value) or key in _ALWAYS_WRITTEN
    }


def _collimator(collimator: Collimator) -> Table:
    if isinstance(collimator, ParallelHoleCollimator):
        return {"type": "parallel", **_changed(collimator, ParallelHoleCollimator())}
    table: Table = {"type": "pinhole", "focal_length_mm": collimator.focal_length_mm}
    if collimator.attenuation_per_mm:
        table["attenuation_per_mm"] = collimator.attenuation_per_mm
    holes = [_pinhole(pinhole) for pinhole in collimator.pinholes]
    return table | (holes[0] if len(holes) == 1 else {"pinhole": holes})


def _pinhole(pinhole: Pinhole) -> Table:
    changed = _changed(pinhole, Pinhole(diameter_mm=1))
    return changed | {"diameter_mm": _one_or_both(pinhole.diameter_mm)}


def _detector(detector: Detector) -> Table:
    rows, columns = detector.shape
    changed = _changed(detector, Detector(shape=detector.shape, pixel_mm=detector.pixel_mm))
    pixels = {"rows": rows, "columns": columns, "pixel_mm": _one_or_both(detector.pixel_mm)}
    return pixels | changed


def _one_or_both(pair: tuple[float, float]) -> float | tuple[float, float]:
    return pair[0] if pair[0] == pair[1] else pair


def _changed(part: Any, default: Any) -> Table:
    return {key: value for key, value in asdict(part).items() if value != getattr(default, key)}
