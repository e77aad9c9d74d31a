"""What is in a file."""

import sys
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np

from emitomo._core.arrays import Floats
from emitomo._core.errors import InputError
from emitomo._core.isotopes import Window
from emitomo._io.blood.curves import holds_blood, read_blood
from emitomo._io.geometry import stir_files
from emitomo._io.geometry.toml_file import GeometryFile
from emitomo._io.geometry.toml_writer import compact
from emitomo._io.images import files as images
from emitomo._io.interfile import spect as interfile_spect
from emitomo._io.interfile.data import read_data
from emitomo._io.interfile.header import Header
from emitomo._io.modality import holds_pet, holds_petric
from emitomo._io.pet import describe as describe_pet
from emitomo._io.pet.corrections import PROMPTS
from emitomo._io.pet.petric import petric_files
from emitomo._io.spect import sensitivity_file

from . import npy
from .convert import holds_projections
from .design import describe_design
from .images import writer
from .interfile import siemens_normalisation
from .kinds import Kind, kind_of
from .oxygen_study import describe_oxygen_study
from .study.contents import survey
from .study.plan import describe_folder
from .text import PathLike, naming

Facts = dict[str, Any]

# Only these keys are repeated from a header, so nothing that identifies a patient is.
_STATED_KEYS = {
    "start_deg": "start angle",
    "extent_deg": "extent of rotation",
    "direction": "direction of rotation",
    "radius_mm": "radius",
    "view_seconds": "time per projection (sec)",
}


def info(path: PathLike, *, study: int | None = None) -> Facts:
    """Describe any file that emitomo can read.

    For a folder with SPECT projections, it tells what `read_study` would choose, and why.

    Args:
        path: The file or folder.
        study: Which study to describe, counted from 1, if the folder holds several.

    Returns:
        A dictionary of plain values that JSON can hold.

    Example:
        >>> emitomo.info("image.nii.gz")["unit"]
        'Bq/mL'
    """
    path = Path(path)
    if study is None and holds_petric(path):
        files = [file.name for file in petric_files(path)]
        return info(path / PROMPTS) | {"format": "PETRIC folder", "files": files}
    if path.is_dir() and (contents := survey([path])).projections:
        return describe_folder(str(path), contents, study)
    if study is not None:
        raise InputError(f"{path} is no folder with SPECT projections, so it has no `study`")
    kind = kind_of(path, otherwise=Kind.TABLE)
    with naming(path):
        if kind is Kind.TABLE and (design := describe_design(path)):
            return design
        if kind is Kind.TABLE and holds_blood(path):
            return _describe_blood(path)
        if kind is Kind.INTERFILE and siemens_normalisation.COUNT_KEY in (header := Header(path)):
            scanner = siemens_normalisation.read_components(header).scanner
            return {"format": "Siemens normalisation", "scanner": scanner.name}
        if kind is Kind.PET_SCANNER or holds_pet(path):
            facts, array = describe_pet.describe(path, kind)
            return facts if array is None else facts | _statistics(array)
        if kind is Kind.ARCHIVE:
            return _describe_archive(path)
        if kind is Kind.TOML and sensitivity_file.holds_sensitivities(path):
            stored_peaks = map(sensitivity_file.table_of, sensitivity_file.read_sensitivities(path))
            return {"format": "SPECT calibration", "photopeaks": list(stored_peaks)}
        if kind is Kind.TOML and (oxygen := describe_oxygen_study(path)):
            return oxygen
        if kind is Kind.TOML:
            file = GeometryFile.read(path)
            return {"format": "geometry", "axes": file.axes, "orbits": file.orbits}
        if kind is Kind.STIR_DETECTOR:
            return {"format": "STIR detector", **asdict(stir_files.read_detector(path))}
        if kind is Kind.STIR_COLLIMATOR:
            return _describe_collimator(stir_files.read_collimator(path))
        if kind is Kind.NPY and not npy.grid_path(path).exists():
            array = npy.read_array(path)
            return {"format": "NumPy array", "shape": list(array.shape), **_statistics(array)}
        if kind is Kind.INTERFILE and not (header := Header(path)).holds_image():
            return _describe_projections(header)
        if kind is Kind.DICOM and holds_projections(path):
            return _describe_dicom(path)
        stored = images.open_as_stored(path, None)
        facts = {"format": stored.format, **writer.describe_grid(stored.grid), "unit": stored.unit}
        if not stored.oriented:
            facts["axes"] = None
        if stored.frames > 1:
            facts["frames"] = stored.frames
        if kind is Kind.INTERFILE and header.is_template():
            return facts
        return facts | _statistics(stored.load()) | writer.undated(images.exam_record(stored))


def _describe_blood(path: Path) -> Facts:
    curve = read_blood(path)
    return curve.record | {
        "format": f"blood curve, {curve.record['format']}",
        "samples": len(curve.seconds),
        "first_and_last_s": curve.seconds[[0, -1]].tolist(),
        "highest": float(curve.activity.max()),
        "unit": curve.unit,
        "decay_corrected": curve.decay_corrected,
    }


def _describe_archive(path: Path) -> Facts:
    from . import archive

    with archive.opened(path, "a file of emitomo's", sys.maxsize) as (header, arrays):
        name = "PET normalisation" if "normalisation" in header else "checkpoint"
        return {
            "format": "dual-isotope normalisation" if "dual_isotope" in header else name,
            "format_version": header["format_version"],
            "arrays": sorted(set(arrays) - {"header"}),
        }


def _describe_collimator(plate: stir_files.CollimatorFile) -> Facts:
    return {
        "format": "STIR collimator",
        "model": "cyl" if plate.cylindrical else "pol",
        "radius_mm": plate.radius_mm,
        "holes": len(plate.holes),
        "views": len({hole.view for hole in plate.holes}),
    }


def _describe_projections(header: Header) -> Facts:
    interfile_spect.require_spect(header)
    heads, views, rows, columns = interfile_spect.counts_shape(header)
    windows = interfile_spect.energy_windows(header)
    facts = {
        "format": "Interfile SPECT projections",
        "shape": [heads * views, rows, columns],
        "views": views,
        "heads": heads,
        **_describe_windows(windows),
        "pixel_mm": list(interfile_spect.pixel_mm(header)),
        **{name: _stated(header.all(key)) for name, key in _STATED_KEYS.items()},
        "isotope": interfile_spect.isotope_name(header),
        "axes": header.axes(),
    }
    if header.is_template():
        return facts
    return facts | _statistics(read_data(header, (len(windows) * heads * views, rows, columns)))


def _describe_dicom(path: Path) -> Facts:
    from emitomo._io.dicom import dataset as dicom
    from emitomo._io.dicom import spect as dicom_spect

    parts, header = dicom_spect.read_projections(path, 1, ()), dicom.read_header(path)
    orbits = [
        {
            "rotation": part.rotation + 1,
            "head": part.head + 1,
            "views": len(part.counts),
            "start_deg": part.start_deg,
            "extent_deg": part.extent_deg,
            "direction": {True: "CW", False: "CCW", None: None}[part.clockwise],
            "radius_mm": None if part.radii_mm is None else compact(part.radii_mm),
            "view_seconds": part.view_seconds,
        }
        for part in parts
    ]
    with dicom.reading(path):
        windows = dicom_spect.energy_windows(header)
    return {
        "format": "DICOM NM projections",
        "shape": [sum(len(part.counts) for part in parts), *parts[0].counts.shape[1:]],
        "heads": 1 + max(part.head for part in parts),
        **_describe_windows(windows),
        "pixel_mm": parts[0].pixel_mm and list(parts[0].pixel_mm),
        "collimator": parts[0].collimator.get("type"),
        "collimator_name": parts[0].collimator_name,
        "isotope": parts[0].isotope,
        "orbits": orbits,
        **_statistics(dicom.read_frames(path, header)),
    }


def _describe_windows(windows: list[Window | None]) -> Facts:
    levels = [" + ".join(f"{a:g}-{b:g}" for a, b in each) if each else None for each in windows]
    return {"energy_windows": len(windows), "windows_kev": levels}


def _stated(values: list[str]) -> object:
    parsed: list[float | str] = []
    for value in dict.fromkeys(values):
        try:
            parsed.append(float(value))
        except ValueError:
            parsed.append(value)
    return parsed[0] if len(parsed) == 1 else parsed or None


def _statistics(values: Floats) -> Facts:
    finite = values[np.isfinite(values)]
    return {
        "minimum": float(finite.min()) if finite.size else None,
        "maximum": float(finite.max()) if finite.size else None,
        "sum": float(finite.sum(dtype=np.float64)),
        "not_finite": values.size - finite.size,
    }
