"""Dynamic images."""

from contextlib import suppress
from pathlib import Path
from typing import Any

from emitomo._core.dynamic import DynamicImage
from emitomo._core.errors import FileError, InputError, warn
from emitomo._core.image import SIDES_ASSUMED
from emitomo._core.isotopes import Isotope
from emitomo._io.bids import sidecar
from emitomo._io.output import staged
from emitomo._io.stored import StoredImage
from emitomo._io.text import PathLike, naming
from emitomo._io.unit_codes import spelt_out

from . import files as images
from . import nifti, pet_json, writer
from .destination import Destination

_ARGUMENTS = ("start_seconds", "seconds", "decay_corrected_to_s", "unit", "isotope", "record")


def read_dynamic(
    path: PathLike, *, axes: str | None = None, unit: str | None = None, **timing: Any
) -> DynamicImage:
    """Read a series of frames with their times.

    Args:
        path: A NIfTI file with the JSON file of PET-BIDS beside it, an ECAT 7 file, or DICOM PET.
        axes: Where the indices point in the patient, as for `read_image`.
        unit: The unit of the values, such as 'Bq/mL', in place of the file's.
        **timing: Other arguments of `DynamicImage`, such as `start_seconds`, `seconds` and
            `decay_corrected_to_s`. They override the file.

    Returns:
        A `DynamicImage`.

    Example:
        >>> emitomo.read_dynamic("frames.nii.gz").seconds.tolist()
        [60.0, 60.0]
    """
    if unknown := sorted(timing.keys() - set(_ARGUMENTS)):
        raise InputError(f"{unknown[0]} is not an argument; there are {', '.join(_ARGUMENTS)}")
    return load_dynamic(Path(path), [], axes=axes, reach="any file", unit=unit, **timing)


def load_dynamic(
    path: Path,
    inputs: list[Path],
    *,
    axes: str | None = None,
    reach: images.Reach = "several files",
    **given: Any,
) -> DynamicImage:
    """Adds the files that it reads to `inputs`."""
    if path.is_file():
        sidecar(path)  # a damaged one is an error here, where a 3D image would do without it
    return frames_of(images.open_image(path, axes=axes, reach=reach), inputs, **given)


def frames_of(stored: StoredImage, inputs: list[Path], **given: Any) -> DynamicImage:
    path = stored.files[0]
    fields, beside = ({}, []) if path.is_dir() else sidecar(path)
    inputs += dict.fromkeys([*stored.files, *beside])
    given = {name: value for name, value in given.items() if name != "unit" or value}
    with naming(path):
        terms = _timing(stored, fields, given)
        if "start_seconds" not in terms or "seconds" not in terms:
            raise InputError("has no JSON file beside it with FrameTimesStart and FrameDuration")
        if "decay_corrected_to_s" not in terms:
            warn(f"{path}: ImageDecayCorrected is missing; taking it as corrected to time zero")
        with suppress(InputError):  # an unknown one stays as it is
            terms["isotope"] = terms.get("isotope") and Isotope.named(terms["isotope"]).name
        data = stored.load().reshape(*stored.grid.shape, -1, order="F")
        terms.setdefault("decay_corrected_to_s", 0.0)
        if "record" not in given and not given.keys() & {"start_seconds", "decay_corrected_to_s"}:
            terms["record"] = terms.get("record", {}) | images.exam_record(stored)
        if SIDES_ASSUMED in stored.record:
            terms["record"] = terms.get("record", {}) | {SIDES_ASSUMED: True}
        return DynamicImage(data, stored.grid, **terms)


def _timing(stored: StoredImage, fields: dict[str, Any], given: dict[str, Any]) -> dict[str, Any]:
    """What is given comes first, and then the JSON file. The header is read only if needed."""
    beside = pet_json.timing(stored.files[0], fields, given)
    own: dict[str, Any] = {}
    if "start_seconds" not in beside or "seconds" not in beside:
        try:
            own = stored.timing(wants_reference="decay_corrected_to_s" not in given | beside)
        except InputError:
            if not {"start_seconds", "seconds"} <= (given | beside).keys():
                raise
    terms = {"unit": stored.unit} | own | beside | given
    return terms | {"unit": spelt_out(terms["unit"])}


def require_room_for_frames(path: Path, dicom: str | None) -> None:
    if dicom != "pet" and not path.name.lower().endswith((".nii", ".nii.gz")):
        raise FileError(
            f"{path}: the name of a dynamic image must end in .nii or .nii.gz, unless it is a PET "
            "series (`dicom='pet'`)"
        )


def write_dynamic(
    image: DynamicImage, path: PathLike, dicom: str | None, identifiers_from: PathLike | None
) -> None:
    require_room_for_frames(path := Path(path), dicom)
    target = Destination.of(path, dicom, identifiers_from)
    beside = writer.files_at(target, record=True)[-1]
    timing = pet_json.timing_fields({name: getattr(image, name) for name in _ARGUMENTS})
    with staged(path) as staging:
        if target.is_series:
            writer.write_values(image, target, staging)
        else:
            nifti.write_image(image, path, staging)
        grid = {"unit": image.unit, "grid": writer.describe_grid(image.grid)}
        staging.write_json(beside, timing | writer.undated(image.record) | timing | grid)
