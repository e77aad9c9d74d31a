"""Writing a scan as Interfile projections and a geometry file."""

from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import numpy as np

from emitomo._core.errors import InputError, warn
from emitomo._core.isotopes import Isotope
from emitomo._io.geometry.toml_writer import compact, geometry_table, geometry_text
from emitomo._io.interfile.spect_writer import write_projections
from emitomo._io.output import staged
from emitomo._io.projections import Projections
from emitomo._io.tables.toml_table import Table
from emitomo._spect.camera import PinholeCollimator
from emitomo._spect.orbit import recipe_of
from emitomo._spect.scan import SpectScan


def scan_files(folder: Path, orbits: int) -> list[Path]:
    """The headers that `write_spect` writes, and then the geometry file."""
    return [*(folder / f"orbit-{n + 1}.hs" for n in range(orbits)), folder / "scanner.toml"]


def write_spect(scan: SpectScan, folder: Path) -> list[Path]:
    *headers, geometry_path = scan_files(folder, len(scan.geometry.orbits))
    parts = [scan.orbit(number) for number in range(len(headers))]
    with staged(folder) as staging:
        text = geometry_text(scan.geometry, [_times(part) for part in parts])
        for part, path in zip(parts, headers, strict=True):
            views = _as_projections(part, path)
            if len(parts) > 1 or not _fits_a_header(part):
                views = replace(views, geometry_file=geometry_path.name)
            write_projections(views, path, staging)
        staging.write_text(geometry_path, text)
    if left_out := _corrections(scan):
        warn(
            f"{folder} cannot hold the scan's {', '.join(left_out)}; what is left out must be "
            "saved on its own, and given again on reading"
        )
    return headers


def _fits_a_header(scan: SpectScan) -> bool:
    """Whether its one orbit is a plain circle of plain parallel holes, begun at time zero."""
    table = geometry_table(scan.geometry)
    return (
        "centre_mm" not in table
        and table["collimator"] == {"type": "parallel"}
        and table["detector"].keys() == {"rows", "columns", "pixel_mm"}
        and table["orbit"][0].keys() == {"views", "radius_mm", "start_deg", "step_deg"}
        and _times(scan).get("start_seconds", 0) == 0
    )


def _corrections(scan: SpectScan) -> list[str]:
    names = ("mu", "background", "uniformity", "calibration_cps_per_mbq", "rays", "sheets")
    given = [name for name in names if getattr(scan, name) is not None]
    return given + ["blur=False"] * (not scan.blur)


def _own_lines(isotope: Isotope | None) -> tuple[tuple[float, float], ...] | None:
    """They need not be written for an isotope that its name gives back."""
    with suppress(InputError):
        if isotope is None or isotope == Isotope.named(isotope.name):
            return None
    return isotope.lines if isotope and isotope.lines else None


def _times(scan: SpectScan) -> Table:
    if scan.view_seconds is None or scan.start_seconds is None:
        return {}
    first_start = compact(scan.start_seconds - (scan.view_seconds.cumsum() - scan.view_seconds))
    starts = scan.start_seconds.tolist() if isinstance(first_start, list) else first_start
    return {"view_seconds": compact(scan.view_seconds), "start_seconds": starts}


def _as_projections(scan: SpectScan, path: Path) -> Projections:
    """What a header can say about a scan of one orbit."""
    geometry, seconds = scan.geometry, _times(scan).get("view_seconds")
    collimator, circle = geometry.collimators[0], recipe_of(geometry.orbits[0])
    pinholes = isinstance(collimator, PinholeCollimator)
    part = Projections(
        path=path,
        counts=scan.counts,
        convention="stir",
        pixel_mm=geometry.detectors[0].pixel_mm,
        collimator={"type": "pinhole" if pinholes else "parallel"},
        view_seconds=seconds if isinstance(seconds, float) else None,
        isotope=scan.isotope.name if scan.isotope else None,
        half_life_s=scan.isotope.half_life_s if scan.isotope else None,
        lines=_own_lines(scan.isotope),
        decay_corrected=scan.decay_corrected,
        window_kev=scan.window_kev,
        axes=geometry.axes,
    )
    if circle is None:
        return part
    return replace(
        part,
        start_deg=circle["start_deg"],
        extent_deg=abs(circle["step_deg"]) * len(scan.counts) or None,
        clockwise=circle["step_deg"] < 0,
        radii_mm=np.add(circle["radius_mm"], getattr(collimator, "focal_length_mm", 0)),
    )
