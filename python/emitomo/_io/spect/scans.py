"""SPECT scans: projection files, joined to a geometry."""

import itertools
import os
from collections.abc import Sequence
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from emitomo._core.arrays import finite_numbers, positive_numbers, require_counts
from emitomo._core.axes import DEFAULT_AXES, parse_axes
from emitomo._core.errors import GeometryError, InputError, warn
from emitomo._core.isotopes import Isotope, Window
from emitomo._io import npy
from emitomo._io.geometry import stir as stir_geometry
from emitomo._io.geometry.toml_file import GeometryFile
from emitomo._io.interfile import spect as interfile_spect
from emitomo._io.interfile.header import Header, choose
from emitomo._io.kinds import Kind, kind_of
from emitomo._io.projections import CONVENTIONS, Projections
from emitomo._io.tables.toml_table import Table
from emitomo._io.text import PathLike, naming
from emitomo._spect.camera import ParallelHoleCollimator
from emitomo._spect.catalogue import full_name
from emitomo._spect.geometry import SpectGeometry
from emitomo._spect.scan import SpectScan

from .beds import find_beds
from .named import NO_NAME, as_name, with_header_name, with_name
from .origin import with_origin
from .outranked import warn_of_outranked
from .timing import scan_timing


def read_spect(
    paths: PathLike | Sequence[PathLike],
    *,
    geometry: PathLike | SpectGeometry | None = None,
    detector: PathLike | None = None,
    collimator: PathLike | ParallelHoleCollimator | None = None,
    energy_window: int | Sequence[int] | None = None,
    isotope: str | Isotope | None = None,
    view_seconds: float | None = None,
    axes: str | None = None,
    centre_mm: ArrayLike | None = None,
    convention: str | None = None,
    start_deg: ArrayLike | None = None,
    extent_deg: float | None = None,
    direction: str | None = None,
    radius_mm: float | None = None,
    pixel_mm: ArrayLike | None = None,
    axis_offset_mm: ArrayLike | None = None,
) -> SpectScan:
    """Read SPECT projections from Interfile, DICOM or .npy.

    Without a geometry, the collimator is taken to have parallel holes. The arguments from `isotope`
    on override what the projection files say. Files or rotations at different places along the
    patient are joined as the beds of one scan.

    Args:
        paths: One file, or several in the order of the geometry's orbits.
        geometry: A TOML geometry file, or a `SpectGeometry`.
        detector: STIR's detector file. Together with `collimator`, it replaces `geometry`.
        collimator: A `ParallelHoleCollimator`, or a name such as 'Siemens ME'. By default it is the
            header's, which 'none' leaves out. With `detector`, it is STIR's collimator file.
        energy_window: Which window to read, counted from 1, or a list with a number for each file.
            By default it is the only one, or that of the photopeak.
        isotope: The radionuclide, as an `Isotope` or a name such as 'Tc-99m'.
        view_seconds: How long each view counted, in seconds.
        axes: Where the scanner's x, y and z point in the patient, such as 'LPI' for left, posterior
            and inferior.
        centre_mm: The position of the scanner's centre along those axes, in mm.
        convention: What the files' angles mean, which is 'stir', 'interfile' or 'dicom'.
        start_deg: The first angle in that convention, in degrees. Give one, or one for each head of
            each file.
        extent_deg: The angular step times the number of views, in degrees.
        direction: The direction of rotation, 'cw' or 'ccw'.
        radius_mm: The distance in mm from the axis to the face of parallel holes, or with pinholes
            to the face of the crystal.
        pixel_mm: The size of a pixel in mm, as one value, or as that along the columns and then
            along the rows.
        axis_offset_mm: The distance in mm from the middle of a view to the axis of rotation,
            towards higher columns. Give one, or one for each head of each file.

    Returns:
        A `SpectScan`, ready to reconstruct.

    Example:
        >>> scan = emitomo.read_spect("scan.hs")
        >>> scan.counts.shape
        (24, 8, 16)
        >>> pinhole = emitomo.read_spect("points.hs", geometry="scanner.toml")
    """
    nuclide = Isotope.named(isotope) if isinstance(isotope, str) else isotope
    parts = _read_parts(paths, energy_window, [kev for kev, _ in nuclide.lines] if nuclide else [])
    starts = (
        [None] * len(parts)
        if start_deg is None
        else finite_numbers(start_deg, "the start angle", len(parts))
    )
    offsets = (
        [None] * len(parts)
        if axis_offset_mm is None
        else finite_numbers(axis_offset_mm, "the axis's offset", len(parts)).tolist()
    )
    changes = {
        "convention": convention
        and choose(convention, "convention", {name: name for name in CONVENTIONS}),
        "clockwise": direction and choose(direction, "direction", interfile_spect.CLOCKWISE),
        "extent_deg": _positive(extent_deg, "the extent", 1, np.ndarray.item),
        "pixel_mm": _positive(pixel_mm, "the pixel size", 2, lambda pair: tuple(pair.tolist())),
    }
    stated = parts
    parts = [
        part.overridden(
            start_deg=start,
            axis_offset_mm=offset,
            radii_mm=_positive(radius_mm, "the radius", len(part.counts), np.asarray),
            **changes,
        )
        for part, start, offset in zip(parts, starts, offsets, strict=True)
    ]
    if start_deg is not None:
        _warn_of_heads_in_one_place(parts)
    camera = geometry, detector, collimator, axes
    whole, orbits = _join(parts, *camera)
    if geometry is not None or detector is not None:
        warn_of_outranked(stated, parts, whole, lambda others: _join(others, *camera)[0])
    places_itself = detector is not None or isinstance(geometry, SpectGeometry)
    if beds := None if places_itself else find_beds(parts, orbits):
        whole = beds.moved(whole)
    position = _position_rule(parts[0], whole, centre_mm)
    if centre_mm is not None:
        whole = whole.replace(centre_mm=centre_mm)
    timing = scan_timing(parts, orbits, nuclide, view_seconds)
    scan = SpectScan(
        np.concatenate([part.counts for part in parts]),
        whole,
        view_seconds=timing.view_seconds,
        start_seconds=timing.start_seconds,
        isotope=timing.isotope,
        decay_corrected=timing.decay_corrected,
        window_kev=parts[0].window_kev,
    )
    angles = _angle_rule(parts, orbits, geometry, detector)
    scan.record |= {"position_rule": position, "angle_rule": angles}
    scan.record |= beds.record() if beds else {}
    return with_origin(
        scan, parts, described=geometry is not None, chosen_window=energy_window is not None
    )


def read_geometry(path: PathLike) -> SpectGeometry:
    """Read a SPECT geometry from a TOML file.

    Args:
        path: The file. It must give the views and the pixels itself. Pass one that leaves them to
            the projections' headers to `read_spect` instead.

    Returns:
        A `SpectGeometry`.

    Example:
        >>> emitomo.read_geometry("scanner.toml").shape
        (16, 48, 48)
    """
    file = GeometryFile.read(Path(path))
    return file.geometry([None] * len(file.orbits), file.axes or DEFAULT_AXES)


def read_projections(
    path: Path, window: int | None, energies_kev: Sequence[float] = ()
) -> list[Projections]:
    kind = kind_of(path)
    with naming(path):
        if kind is Kind.INTERFILE:
            return interfile_spect.read_projections(Header(path), window, energies_kev)
        if kind is Kind.DICOM and path.is_file():
            from emitomo._io.dicom import spect as dicom_spect

            return dicom_spect.read_projections(path, window, energies_kev)
        if kind is Kind.NPY and not npy.grid_path(path).exists() and window in (None, 1):
            return [Projections(path=path, counts=npy.read_array(path), convention="stir")]
        raise InputError("holds no such projections, which come as Interfile, DICOM or a bare .npy")


def projection_files(path: Path) -> list[Path]:
    """The file, and any data file that it names."""
    with naming(path):
        data = (
            Header(path).find_data()
            if kind_of(path, otherwise=Kind.TABLE) is Kind.INTERFILE
            else None
        )
    return [file for file in (path, data, npy.grid_path(path)) if file and file.exists()]


def _warn_of_heads_in_one_place(parts: Sequence[Projections]) -> None:
    for before, part in itertools.pairwise(parts):
        if part.head > 0 and part.start_deg == before.start_deg:
            warn(f"{part.path}: two heads start at one angle; give `start_deg` for each head")


def _position_rule(first: Projections, whole: SpectGeometry, centre_mm: ArrayLike | None) -> str:
    if centre_mm is not None:
        return "the centre that was given"
    if not np.allclose(whole.centre_mm, first.centre_mm or 0):
        return "the geometry's centre"
    if doubt := first.doubts.get("centre_mm"):
        warn(f"{first.path} {doubt}")
    return first.position_rule


def _angle_rule(
    parts: list[Projections],
    orbits: list[Table],
    geometry: PathLike | SpectGeometry | None,
    detector: PathLike | None,
) -> str:
    if detector is not None or isinstance(geometry, SpectGeometry):
        return "the geometry's angles"
    rules = (
        "the geometry's angles"
        if orbit.keys() & {"start_deg", "poses", "poses_file"}
        else part.angle_rule()
        for part, orbit in zip(parts, orbits, strict=True)
    )
    return "; ".join(dict.fromkeys(rules))


def _positive(value: ArrayLike | None, name: str, count: int, convert: Any) -> Any:
    return None if value is None else convert(positive_numbers(value, name, count))


def _read_parts(
    paths: PathLike | Sequence[PathLike],
    window: int | Sequence[int] | None,
    energies_kev: Sequence[float],
) -> list[Projections]:
    listed = [paths] if isinstance(paths, str | os.PathLike) else list(paths)
    if not listed:
        raise InputError("no projection file was given")
    numbers = list(window) if isinstance(window, Sequence) else [window] * len(listed)
    if len(numbers) != len(listed):
        raise InputError(f"`energy_window` has {len(numbers)} numbers for {len(listed)} file(s)")
    parts = [
        part
        for path, number in zip(listed, numbers, strict=True)
        for part in read_projections(Path(path), number, energies_kev)
    ]
    for part in parts:
        with naming(part.path):
            require_counts(part.counts, "the file")
            if (shape := part.counts.shape[1:]) != (first := parts[0].counts.shape[1:]):
                raise InputError(f"has views of {shape} pixels, but {parts[0].path} has {first}")
        windows = part.window_kev, parts[0].window_kev
        if all(windows) and not _overlap(*windows):
            warn(
                f"{part.path} has another energy window than {parts[0].path}, and is given that; "
                "`read_study` takes them as a photopeak and its sides"
            )
    return parts


def _overlap(*windows: Window | None) -> bool:
    first, second = (window or () for window in windows)
    return any(max(a[0], b[0]) < min(a[1], b[1]) for a in first for b in second)


def _join(
    parts: list[Projections],
    geometry: PathLike | SpectGeometry | None,
    detector: PathLike | None,
    collimator: PathLike | ParallelHoleCollimator | None,
    axes: str | None,
) -> tuple[SpectGeometry, list[Table]]:
    """The geometry, and for each part its table in a geometry file."""
    unlisted: list[Table] = [{} for _ in parts]
    if asked := as_name(collimator, detector):
        collimator = None
    name = full_name(asked, parts[0].camera) if asked and asked.lower() != NO_NAME else None
    if isinstance(collimator, str | os.PathLike) or detector is not None:
        if (
            geometry is not None
            or detector is None
            or not isinstance(collimator, str | os.PathLike)
        ):
            raise GeometryError(
                "give either `geometry`, or both of STIR's `detector` and `collimator`"
            )
        chosen = _scanner_axes(axes, parts)
        whole = stir_geometry.read_geometry(Path(detector), Path(collimator), parts, chosen)
        if offset := next((part for part in parts if part.axis_offset_mm), None):
            warn(f"{offset.path} has a centre of rotation off its middle, which STIR's files omit")
        return whole.replace(centre_mm=parts[0].centre_mm or 0), unlisted
    if isinstance(geometry, SpectGeometry):
        collimator = ParallelHoleCollimator.named(name) if name else collimator
        given = {"axes": axes or geometry.axes, "collimator": collimator or geometry.collimators}
        return geometry.replace(**given), unlisted

    if geometry is None:
        file = GeometryFile(parts[0].path, None, None, unlisted)
        if (
            not (collimator or name or parts[0].collimator_name)
            and "type" not in parts[0].collimator
        ):
            warn(f"{parts[0].path}: taking parallel holes, since no `geometry` is given")
        if (beside := parts[0].geometry_file) and parts[0].collimator.get("type") != "pinhole":
            warn(f"{parts[0].path} has only a part of its geometry; give `geometry='{beside}'`")
    else:
        file = GeometryFile.read(Path(geometry)).matched_to(parts)
    if collimator is not None:
        holes = {key: value for key, value in asdict(collimator).items() if value or "blur" in key}
        if collimator.blur_slope is None:
            del holes["blur_tails"]
        holes = {"type": "parallel"} | {
            key: value for key, value in holes.items() if value is not None
        }
        orbits = [
            orbit | {"collimator": orbit.get("collimator", {}) | holes} for orbit in file.orbits
        ]
        file = replace(file, orbits=orbits)
    if name:
        file = replace(file, orbits=[with_name(orbit, name) for orbit in file.orbits])
    elif not asked:
        pairs = zip(file.orbits, parts, strict=True)
        file = replace(file, orbits=[with_header_name(*each) for each in pairs])
    return file.geometry(parts, _scanner_axes(axes or file.axes, parts)), file.orbits


def _scanner_axes(given: str | None, parts: Sequence[Projections]) -> str:
    if given:
        return parse_axes(given)
    stated = {part.axes for part in parts if part.axes}
    if len(stated) > 1:
        raise GeometryError("the files give different patient positions; `axes` overrides them")
    if not stated:
        warn(f"{parts[0].path} gives no orientation; taking head first, supine (`axes` overrides)")
    return stated.pop() if stated else DEFAULT_AXES
