"""Dynamic images."""

from pathlib import Path
from typing import Any

from emitomo._core.dynamic import DynamicImage
from emitomo._core.errors import FileError

from . import images, nifti
from .output import staged
from .text import PathLike


def output_files(path: Path) -> list[Path]:
    if not path.name.lower().endswith((".nii", ".nii.gz")):
        raise FileError(f"{path}: the name of a dynamic image must end in .nii or .nii.gz")
    return images.output_files(path, record=True)


def write_dynamic(image: DynamicImage, path: PathLike) -> None:
    path, beside = output_files(Path(path))
    with staged(path) as staging:
        nifti.write_image(image, path, staging)
        grid = {"unit": image.unit, "grid": images.describe_grid(image.grid)}
        staging.write_json(beside, _bids_fields(image) | image.record | grid)


def _bids_fields(image: DynamicImage) -> dict[str, Any]:
    fields = {
        "Units": image.unit,
        "FrameTimesStart": image.start_seconds,
        "FrameDuration": image.seconds,
        "ScanStart": image.start_seconds[0],
        "ImageDecayCorrected": image.decay_corrected_to_s is not None,
        "ImageDecayCorrectionTime": image.decay_corrected_to_s or 0.0,
    }
    return fields | (
        {"TracerRadionuclide": image.isotope.replace("-", "")} if image.isotope else {}
    )
