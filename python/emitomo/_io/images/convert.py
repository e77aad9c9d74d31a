"""An image from one format to another, with its times and whatever else describes it."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from emitomo._core.errors import FileError, InputError, warn
from emitomo._io.output import protect_inputs, staged
from emitomo._io.stored import StoredImage

from . import files as images
from . import nifti, pet_json, writer
from .destination import Destination, record_path
from .dynamic import frames_of


def convert_image(
    source: Path,
    destination: Destination,
    *,
    axes: str | None,
    voxel_mm: float | Sequence[float] | None,
    reach: images.Reach,
) -> None:
    stored = images.open_image(source, axes=axes, voxel_mm=voxel_mm, reach=reach)
    target = destination.path
    protect_inputs(writer.files_at(destination, record=False), stored.files)
    fields, beside = pet_json.fields_beside(stored)
    record = pet_json.impersonal(fields) | writer.undated(stored.record)
    holds_frames = destination.is_series or target.name.lower().endswith((".nii", ".nii.gz"))
    if stored.frames > 1 and not holds_frames:
        raise FileError(
            f"{source}: holds {stored.frames} frames, which only NIfTI can hold, or a PET series "
            "(`dicom='pet'`)"
        )
    if stored.format.startswith("DICOM"):
        record |= writer.undated(images.exam_record(stored))
    if "FrameTimesStart" not in fields:
        record = _times(stored) | record
    with staged(target) as staging:
        # DICOM gets all that is known, and a JSON file only what names no day and no study.
        whole = {"exam": stored.exam().facts()}
        whole |= {
            key: fields[key] for key in ("parameters", "post_filter_fwhm_mm") if key in fields
        }
        if stored.frames > 1 and destination.is_series:
            frames = frames_of(stored, [])
            frames.record |= whole
            writer.write_values(frames, destination, staging)
        elif stored.frames > 1:
            data = stored.load().reshape(*stored.grid.shape, -1, order="F")
            nifti.write_array(data, stored.grid, stored.unit, target, staging)
            if "FrameTimesStart" not in record:
                warn(f"{source} has no JSON file beside it, so its frames have no times")
        else:
            image = images.load_image(stored)
            image.record = whole
            writer.write_values(image, destination, staging)
        shared = record_path(target)
        if not (shared.exists() and any(map(shared.samefile, beside))):
            writer.write_facts(record, stored.grid, stored.unit, target, staging)


def _times(stored: StoredImage) -> dict[str, Any]:
    try:
        terms = stored.timing()
    except InputError as error:
        if stored.frames > 1:
            raise
        return _start_alone(stored, error)
    if not terms:
        return {}
    fields = pet_json.timing_fields({"unit": stored.unit, "decay_corrected_to_s": 0.0} | terms)
    if "decay_corrected_to_s" not in terms:
        del fields["ImageDecayCorrected"], fields["ImageDecayCorrectionTime"]
    return fields | terms.get("record", {})


def _start_alone(stored: StoredImage, error: InputError) -> dict[str, Any]:
    try:
        return stored.facts()
    except InputError:
        warn(f"{error}; its times are left out")
        return {}
