"""Writing emitomo's geometry files."""

from dataclasses import asdict
from typing import Any

import numpy as np
import tomli_w

from emitomo._core.errors import InputError
from emitomo._spect.camera import Detector, Pinhole, PinholeCollimator
from emitomo._spect.geometry import SpectGeometry
from emitomo._spect.orbit import Orbit

from .geometry_file import FORMAT_VERSION
from .toml_table import Table


def geometry_text(geometry: SpectGeometry, times: list[Table] | None = None) -> str:
    """A file that is complete without any header. `times` adds keys to each orbit."""
    heads = []
    for views in geometry._orbit_views():
        distinct = set(zip(geometry.collimators[views], geometry.detectors[views], strict=True))
        if len(distinct) > 1:
            raise InputError("a geometry file cannot hold a head that changes within an orbit")
        collimator, detector = distinct.pop()
        heads.append({"collimator": _collimator(collimator), "detector": _detector(detector)})
    shared = {key: head for key, head in heads[0].items() if all(h[key] == head for h in heads)}
    orbits = [
        (circle_of(orbit) or _poses(orbit))
        | (times[number] if times else {})
        | {key: table for key, table in head.items() if key not in shared}
        for number, (orbit, head) in enumerate(zip(geometry.orbits, heads, strict=True))
    ]
    content = {"version": FORMAT_VERSION, "axes": geometry.axes, **shared, "orbit": orbits}
    return tomli_w.dumps(content)


def compact(values: Any) -> Any:
    """Numbers without rounding noise, and one number where all are the same."""
    array = np.round(np.asarray(values, float), 10) + 0.0
    return array.flat[0].item() if np.ptp(array) < 1e-9 else array.tolist()


def circle_of(orbit: Orbit) -> Table | None:
    """The arguments of `Orbit.circular` that give this orbit, if there are any."""
    _, y, z = orbit.row_directions[0]
    tilt = np.rad2deg(np.arctan2(-y, z))
    level = orbit.tilted(-tilt)
    angles = np.rad2deg(np.unwrap(np.arctan2(*level.column_directions[:, 1::-1].T)))
    radii = (level.positions_mm * level.outward).sum(axis=1)
    if radii.min() <= 1e-6:
        return None
    circle = {
        "views": len(orbit),
        "radius_mm": compact(radii),
        "start_deg": compact(angles[0]) % 360,
        "step_deg": compact((angles[-1] - angles[0]) / max(len(orbit) - 1, 1)),
        "tilt_deg": compact(tilt),
        "axial_offset_mm": compact(level.positions_mm[:, 2]),
    }
    same = np.allclose(_pose_rows(Orbit.circular(**circle)), _pose_rows(orbit), rtol=0, atol=1e-6)
    return circle if same else None


def _pose_rows(orbit: Orbit) -> np.ndarray[Any, Any]:
    return np.hstack([orbit.positions_mm, orbit.column_directions, orbit.row_directions])


def _poses(orbit: Orbit) -> Table:
    return {"poses": (_pose_rows(orbit).round(10) + 0.0).tolist()}


def _collimator(collimator: PinholeCollimator) -> Table:
    table: Table = {"type": "pinhole", "focal_length_mm": collimator.focal_length_mm}
    holes = [_pinhole(pinhole) for pinhole in collimator.pinholes]
    return table | (holes[0] if len(holes) == 1 else {"pinhole": holes})


def _pinhole(pinhole: Pinhole) -> Table:
    changed = _changed(pinhole, Pinhole(diameter_mm=1))
    return changed | {"diameter_mm": _one_or_both(pinhole.diameter_mm)}


def _detector(detector: Detector) -> Table:
    rows, columns = detector.shape
    changed = _changed(detector, Detector(shape=detector.shape, pixel_mm=detector.pixel_mm))
    return {
        "rows": rows,
        "columns": columns,
        "pixel_mm": _one_or_both(detector.pixel_mm),
        **changed,
    }


def _one_or_both(pair: tuple[float, float]) -> float | tuple[float, float]:
    return pair[0] if pair[0] == pair[1] else pair


def _changed(part: Any, default: Any) -> Table:
    return {key: value for key, value in asdict(part).items() if value != getattr(default, key)}
