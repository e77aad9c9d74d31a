"""Dynamic images."""

from contextlib import suppress
from pathlib import Path
from typing import Any

from emitomo._core.arrays import finite_number
from emitomo._core.dynamic import DynamicImage
from emitomo._core.errors import FileError, InputError, warn
from emitomo._core.isotopes import Isotope

from . import images, nifti
from .bids import sidecar
from .output import staged
from .text import PathLike, naming


def read_dynamic(
    path: PathLike, *, axes: str | None = None, unit: str | None = None, **timing: Any
) -> DynamicImage:
    """Read NIfTI with the JSON file of PET-BIDS, ECAT 7, or a folder of DICOM PET.

    `axes` is as for `read_image`. `unit` and the other arguments of `DynamicImage` override the
    file's.
    """
    return load_dynamic(Path(path), [], axes=axes, unit=unit, **timing)


def load_dynamic(
    path: Path, inputs: list[Path], *, axes: str | None = None, **given: Any
) -> DynamicImage:
    """Adds the files that it reads to `inputs`."""
    stored = images.open_image(path, axes=axes)
    fields, beside = ({}, []) if path.is_dir() else sidecar(path)
    inputs += [*stored.files, *beside]
    with naming(path):
        terms: dict[str, Any] = {"unit": stored.unit} | (_from_bids(fields) or stored.timing())
        terms |= {name: value for name, value in given.items() if name != "unit" or value}
        if "start_seconds" not in terms or "seconds" not in terms:
            raise InputError("has no JSON file beside it with FrameTimesStart and FrameDuration")
        if "decay_corrected_to_s" not in terms:
            warn(f"{path}: ImageDecayCorrected is missing; taking it as corrected to time zero")
        with suppress(InputError):  # an unknown one stays as it is
            terms["isotope"] = terms.get("isotope") and Isotope.named(terms["isotope"]).name
        data = stored.load().reshape(*stored.grid.shape, -1, order="F")
        terms.setdefault("decay_corrected_to_s", 0.0)
        return DynamicImage(data, stored.grid, **terms)


def _from_bids(fields: dict[str, Any]) -> dict[str, Any]:
    names = {"FrameTimesStart": "start_seconds", "FrameDuration": "seconds"}
    terms = {name: fields[key] for key, name in names.items() if key in fields}
    if not terms:
        return {}
    for key, name in (("Units", "unit"), ("TracerRadionuclide", "isotope")):
        terms |= {name: str(fields[key])} if fields.get(key) not in (None, "", "n/a") else {}
    if (corrected := str(fields.get("ImageDecayCorrected")).lower()) in ("true", "false"):
        zero = finite_number(fields.get("ImageDecayCorrectionTime", 0), "ImageDecayCorrectionTime")
        terms["decay_corrected_to_s"] = zero if corrected == "true" else None
    return terms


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
