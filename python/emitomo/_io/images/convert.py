"""An image from one format to another, with its times and whatever else describes it."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from emitomo._core.errors import FileError, InputError, warn
from emitomo._core.image import Image
from emitomo._io.output import protect_inputs, staged
from emitomo._io.stored import StoredImage

from . import files as images
from . import nifti, pet_json


def convert_image(
    source: Path,
    target: Path,
    *,
    axes: str | None,
    voxel_mm: float | Sequence[float] | None,
    reach: images.Reach,
) -> None:
    stored = images.open_image(source, axes=axes, voxel_mm=voxel_mm, reach=reach)
    protect_inputs(images.output_files(target, record=False), stored.files)
    fields, beside = pet_json.fields_beside(stored)
    record = pet_json.impersonal(fields) | stored.record
    if stored.frames > 1 and not target.name.lower().endswith((".nii", ".nii.gz")):
        raise FileError(f"{source}: holds {stored.frames} frames, which only NIfTI can hold")
    if "FrameTimesStart" not in fields:
        record = _times(stored) | record
    with staged(target) as staging:
        if stored.frames > 1:
            data = stored.load().reshape(*stored.grid.shape, -1, order="F")
            nifti.write_array(data, stored.grid, stored.unit, target, staging)
            if "FrameTimesStart" not in record:
                warn(f"{source} has no JSON file beside it, so its frames have no times")
        else:
            image = images.load_image(stored)
            images.write_image(Image(image.data, image.grid, unit=image.unit), target)
        shared = images.record_path(target)
        if not (shared.exists() and any(map(shared.samefile, beside))):
            images.write_facts(record, stored.grid, stored.unit, target, staging)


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
