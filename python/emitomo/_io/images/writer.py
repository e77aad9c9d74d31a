"""Writing images in any format, with their records."""

import json
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

from emitomo._core.dynamic import DynamicImage
from emitomo._core.errors import warn
from emitomo._core.exam import exam_of
from emitomo._core.grid import Grid
from emitomo._core.image import FILE_FACTS, SIDES_ASSUMED, Image
from emitomo._io import npy
from emitomo._io.interfile import image as interfile_image
from emitomo._io.output import Staging, as_plain, protect_foreign_json, protect_inputs, staged
from emitomo._io.text import PathLike

from .destination import SUFFIXES, Destination, record_path


def output_files(path: Path, *, record: bool) -> list[Path]:
    """Every file that writing an image to `path` replaces. The record comes last."""
    return files_at(Destination.of(path), record=record)


def files_at(target: Destination, *, record: bool) -> list[Path]:
    path, files = target.path, [target.path]
    if target.is_series:
        from emitomo._io.dicom.pet_writer import earlier_slices

        files = earlier_slices(path)
    elif path.suffix.lower() in interfile_image.DATA_SUFFIXES:
        files = interfile_image.output_files(path)
    elif path.suffix.lower() == ".npy":
        files.append(npy.grid_path(path))
    if record:
        files.append(record_path(path))
        protect_foreign_json(files[-1])
    return files


def write_image(
    image: Image, path: PathLike, dicom: str | None = None, identifiers_from: PathLike | None = None
) -> None:
    target = Destination.of(path, dicom, identifiers_from)
    path = target.path
    facts_alone = image.record.keys() <= {*FILE_FACTS, "exam", "post_filter_fwhm_mm"}
    files = files_at(target, record=not facts_alone)
    with staged(path) as staging:
        write_values(image, target, staging)
        record = undated(image.record)
        if not facts_alone:
            described = {"unit": image.unit, "grid": describe_grid(image.grid)}
            staging.write_json(files[-1], record | described)
        elif record or _has_times_beside(path):  # which would be taken for this image's
            write_facts(record, image.grid, image.unit, path, staging)


def write_values(image: Image | DynamicImage, target: Destination, staging: Staging) -> None:
    """The image's own files, with no record. Only a PET series holds frames."""
    path = target.path
    if sources := target.identifier_files():
        protect_inputs(files_at(target, record=False), sources)
    if target.is_series or isinstance(image, DynamicImage):
        from emitomo._io.dicom import pet_writer

        pet_writer.write_series(image, path, staging, target.identifiers_from)
    elif target.is_dicom:
        from emitomo._io.dicom import writer as dicom_writer

        dicom_writer.write_image(image, path, staging, target.identifiers_from)
    elif path.suffix.lower() == ".npy":
        npy.write_image(image, path, staging)
    elif path.suffix.lower() in interfile_image.DATA_SUFFIXES:
        interfile_image.write_image(image, path, staging)
    else:
        from . import nifti

        nifti.write_image(image, path, staging)


def undated(record: Mapping[str, Any]) -> dict[str, Any]:
    """For a JSON file, which gets neither the date nor the UID of an image that was read."""
    rest = {key: value for key, value in record.items() if key not in ("exam", SIDES_ASSUMED)}
    if "exam" in record and (facts := exam_of({"exam": record["exam"]}).undated().facts()):
        rest["exam"] = facts
    return rest


def _has_times_beside(path: Path) -> bool:
    return path.exists() and bool(_json_beside(path).keys() & {"acquisition", "exam"})


def _json_beside(path: Path) -> dict[str, Any]:
    with suppress(OSError, ValueError, TypeError):
        return dict(json.loads(record_path(path).read_bytes()))
    return {}


def write_facts(
    facts: Mapping[str, Any], grid: Grid, unit: str, path: Path, staging: Staging
) -> None:
    """Beside the image at `path`. A JSON file that is another's stays, and the image is written."""
    beside, present = record_path(path), _json_beside(path)
    namesakes = {beside.with_suffix(suffix) for suffix in (*SUFFIXES, ".hs", "")} - {path}
    ours = present.get("software") == "emitomo" and not any(map(Path.exists, namesakes))
    if ours or (facts and not beside.exists()):
        staging.write_json(beside, {**facts, "unit": unit, "grid": describe_grid(grid)})
        return
    plain = json.loads(json.dumps(dict(facts), default=as_plain))
    plain.pop("exam", None)  # DICOM holds it, and else it most likely came from that file
    if lost := [key for key, value in plain.items() if present.get(key) != value]:
        warn(f"{beside} belongs to another file, so {path} is without its {', '.join(lost[:6])}")


def describe_grid(grid: Grid) -> dict[str, object]:
    return {
        "shape": list(grid.shape),
        "voxel_mm": [float(f"{mm:.7g}") for mm in grid.voxel_mm],
        "axes": grid.axes,
        "centre_mm": (grid.centre_mm.round(4) + 0.0).tolist(),
    }
