"""SPECT scans: projection files, joined to a geometry."""

import os
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from emitomo._core.arrays import Floats, require_counts
from emitomo._core.axes import DEFAULT_AXES, parse_axes
from emitomo._core.errors import GeometryError, InputError, warn
from emitomo._core.isotopes import Isotope
from emitomo._spect.geometry import SpectGeometry
from emitomo._spect.scan import SpectScan

from . import interfile_spect, npy, stir_geometry
from .geometry_file import GeometryFile
from .geometry_writer import circle_of, compact, geometry_text
from .interfile_header import Header
from .kinds import Kind, kind_of
from .output import staged
from .projections import Projections
from .text import PathLike, naming
from .timing import scan_timing
from .toml_table import Table


def read_spect(
    paths: PathLike | Sequence[PathLike],
    *,
    geometry: PathLike | SpectGeometry | None = None,
    detector: PathLike | None = None,
    collimator: PathLike | None = None,
    axes: str | None = None,
    isotope: str | Isotope | None = None,
    view_seconds: float | None = None,
    energy_window: int | None = None,
) -> SpectScan:
    """Read projections, from Interfile or .npy, with one file for each orbit.

    Args:
        paths: The files, in the order of the geometry's orbits.
        geometry: A TOML geometry file, or a geometry.
        detector: STIR's detector file, which with `collimator` replaces `geometry`.
        collimator: STIR's collimator file.
        axes: Where the scanner's x, y and z point in the patient, whatever the files say.
        isotope: The one that decays, such as 'Tc-99m', whatever the files say.
        view_seconds: The time of each view, whatever the files say.
        energy_window: Which window to read, from 1, where a file has several.
    """
    listed = [paths] if isinstance(paths, str | os.PathLike) else list(paths)
    if not listed:
        raise InputError("no projection file was given")
    parts = [part for path in listed for part in read_projections(Path(path), energy_window)]
    for part in parts:
        with naming(part.path):
            require_counts(part.counts, "the file")
            if (shape := part.counts.shape[1:]) != (first := parts[0].counts.shape[1:]):
                raise InputError(f"has views of {shape} pixels, but {parts[0].path} has {first}")

    orbits: list[Table] = [{} for _ in parts]
    if geometry is None and detector is not None and collimator is not None:
        chosen = _scanner_axes(axes, parts)
        whole = stir_geometry.read_geometry(Path(detector), Path(collimator), parts, chosen)
    elif geometry is None or detector is not None or collimator is not None:
        raise GeometryError("give either --geometry, or both of STIR's --detector and --collimator")
    elif isinstance(geometry, SpectGeometry):
        chosen = axes or geometry.axes
        whole = SpectGeometry(
            geometry.orbits, geometry.collimators, geometry.detectors, axes=chosen
        )
    else:
        file = GeometryFile.read(Path(geometry)).matched_to(parts)
        whole, orbits = file.geometry(parts, _scanner_axes(axes or file.axes, parts)), file.orbits

    timing = scan_timing(parts, orbits, isotope, view_seconds)
    return SpectScan(
        np.concatenate(
            [_unflipped(p.counts, orbit) for p, orbit in zip(parts, orbits, strict=True)]
        ),
        whole,
        view_seconds=timing.view_seconds,
        start_seconds=timing.start_seconds,
        isotope=timing.isotope,
        decay_corrected=timing.decay_corrected,
    )


def read_geometry(path: PathLike) -> SpectGeometry:
    """Read a geometry file that needs no headers, as it gives the views and the pixels itself."""
    file = GeometryFile.read(Path(path))
    return file.geometry([None] * len(file.orbits), file.axes or DEFAULT_AXES)


def read_projections(path: Path, energy_window: int | None) -> list[Projections]:
    kind = kind_of(path)
    with naming(path):
        if kind is Kind.INTERFILE:
            return interfile_spect.read_projections(Header(path), energy_window)
        if kind is Kind.NPY and not npy.grid_path(path).exists():
            return [Projections(path=path, counts=npy.read_array(path))]
        raise InputError("holds no projections, which come as Interfile or as a bare .npy array")


def projection_files(path: Path) -> list[Path]:
    """The file, and any data file that it names."""
    with naming(path):
        data = Header(path).find_data() if kind_of(path) is Kind.INTERFILE else None
    return [path, data] if data else [path]


def _scanner_axes(given: str | None, parts: Sequence[Projections]) -> str:
    if given:
        return parse_axes(given)
    stated = {part.axes for part in parts if part.axes}
    if len(stated) > 1:
        raise GeometryError("the files give different patient positions; --axes overrides them")
    if not stated:
        warn(f"{parts[0].path} gives no orientation; taking head first, supine (--axes overrides)")
    return stated.pop() if stated else DEFAULT_AXES


def _unflipped(counts: Floats, orbit: Table) -> Floats:
    detector = orbit.get("detector", {})
    flips = [axis for axis, key in ((1, "flip_rows"), (2, "flip_columns")) if detector.get(key)]
    return np.flip(counts, tuple(flips))


def scan_files(folder: Path, orbits: int) -> list[Path]:
    """The headers that `write_spect` writes, and then the geometry file."""
    return [*(folder / f"orbit-{n + 1}.hs" for n in range(orbits)), folder / "scanner.toml"]


def write_spect(scan: SpectScan, folder: Path) -> list[Path]:
    *headers, geometry_path = scan_files(folder, len(scan.geometry.orbits))
    parts = [scan.orbit(number) for number in range(len(headers))]
    with staged(folder) as staging:
        text = geometry_text(scan.geometry, [_times(part) for part in parts])
        for part, path in zip(parts, headers, strict=True):
            interfile_spect.write_projections(_as_projections(part, path), path, staging)
        staging.write_text(geometry_path, text)
    return headers


def _times(scan: SpectScan) -> Table:
    if scan.view_seconds is None or scan.start_seconds is None:
        return {}
    first_start = compact(scan.start_seconds - (scan.view_seconds.cumsum() - scan.view_seconds))
    starts = scan.start_seconds.tolist() if isinstance(first_start, list) else first_start
    return {"view_seconds": compact(scan.view_seconds), "start_seconds": starts}


def _as_projections(scan: SpectScan, path: Path) -> Projections:
    """What a header can say about a scan of one orbit."""
    geometry, views = scan.geometry, len(scan.counts)
    circle = circle_of(geometry.orbits[0])
    focal_length = geometry.collimators[0].focal_length_mm
    seconds = _times(scan).get("view_seconds")
    return Projections(
        path=path,
        counts=scan.counts,
        pixel_mm=geometry.detectors[0].pixel_mm,
        start_deg=circle["start_deg"] if circle else None,
        extent_deg=circle["step_deg"] * views if circle else None,
        radii_mm=np.full(views, focal_length) + circle["radius_mm"] if circle else None,
        view_seconds=seconds if isinstance(seconds, float) else None,
        isotope=scan.isotope.name if scan.isotope else None,
        half_life_s=scan.isotope.half_life_s if scan.isotope else None,
        decay_corrected=scan.decay_corrected,
        axes=geometry.axes,
    )
