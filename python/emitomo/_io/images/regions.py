"""Regions from a file: an image of labels, or an RT structure set."""

from pathlib import Path

from emitomo._core.contours import StructureSet
from emitomo._core.errors import FileError
from emitomo._core.image import Image
from emitomo._io.kinds import is_dicom
from emitomo._io.text import PathLike, read_start

from . import files as images

_FIRST_GROUPS = (b"\x02\x00", b"\x08\x00")  # of a DICOM file with no preamble


def read_regions(path: PathLike, *, axes: str | None = None) -> Image | StructureSet:
    """Read regions of interest, for `region_table` or `region_curves`.

    Args:
        path: A DICOM RT structure set, or an image with a whole number for each region.
        axes: Where the indices point in the patient, as for `read_image`, for an image that does
            not say.

    Returns:
        The contours of the structure set, or an `Image` of the labels.

    Example:
        >>> labels = emitomo.read_regions("labels.nii.gz")
        >>> rows = emitomo.region_table(emitomo.read_image("image.nii.gz"), labels)
    """
    return load_regions(Path(path), [], axes)


def load_regions(path: Path, inputs: list[Path], axes: str | None) -> Image | StructureSet:
    """Adds the files that it reads to `inputs`."""
    if found := _structure_file(path):
        from emitomo._io.dicom.structures import read_structures

        inputs.append(found)
        return read_structures(found)
    stored = images.open_image(path, axes=axes)
    inputs += stored.files
    return images.load_image(stored)


def _structure_file(path: Path) -> Path | None:
    """The file itself, or the one structure set in a folder."""
    files = sorted(filter(Path.is_file, path.iterdir())) if path.is_dir() else [path]
    files = [each for each in files if is_dicom(each) or read_start(each, 2) in _FIRST_GROUPS]
    if not files:
        return None
    from emitomo._io.dicom.structures import modality_of

    modalities = {each: modality_of(each) for each in files}
    found = [each for each, modality in modalities.items() if modality == "RTSTRUCT"]
    if len(found) > 1:
        names = ", ".join(each.name for each in found[:6])
        raise FileError(f"{path}: holds {len(found)} structure sets ({names}); give one of them")
    if not found and "SEG" in modalities.values():
        raise FileError(
            f"{path}: a DICOM segmentation is not supported; export it as an RT structure set, or "
            "as labels in NIfTI"
        )
    return found[0] if found else None
