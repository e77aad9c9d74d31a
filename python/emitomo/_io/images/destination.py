"""Where an image is to go, with the choices that only DICOM has."""

from dataclasses import dataclass
from pathlib import Path

from emitomo._core.errors import FileError, InputError
from emitomo._io.interfile import image as interfile_image
from emitomo._io.text import PathLike

SUFFIXES = (".nii", ".nii.gz", *interfile_image.DATA_SUFFIXES, ".npy", ".dcm")


@dataclass(frozen=True)
class Destination:
    path: Path
    is_series: bool = False  # a folder of PET slices
    identifiers_from: Path | None = None

    @classmethod
    def of(
        cls, path: PathLike, dicom: str | None = None, identifiers_from: PathLike | None = None
    ) -> "Destination":
        if dicom not in (None, "nm", "pet"):
            raise InputError(f"`dicom` must be 'nm' or 'pet', not {dicom!r:.40}")
        source = None if identifiers_from is None else Path(identifiers_from)
        chosen = cls(Path(path), dicom == "pet", source)
        suffix = _suffix(chosen.path)
        if chosen.is_series and suffix not in (None, ".dcm"):
            raise FileError(f"{path}: `dicom='pet'` writes a folder, and not a {suffix} file")
        if suffix is None and not chosen.is_series:
            raise FileError(f"{path}: an image's name must end in {', '.join(SUFFIXES)}")
        if not chosen.is_dicom and (dicom or source):
            name = "`dicom`" if dicom else "`identifiers_from`"
            raise FileError(f"{path}: {name} is for DICOM, whose name ends in .dcm")
        return chosen

    @property
    def is_dicom(self) -> bool:
        return self.is_series or _suffix(self.path) == ".dcm"

    def identifier_files(self) -> list[Path]:
        """They are inputs too. An earlier output among them is not."""
        if self.identifiers_from is None:
            return []
        from emitomo._io.dicom.identifiers import dicom_files

        if not (files := dicom_files(self.identifiers_from)):
            raise FileError(f"{self.identifiers_from}: has no DICOM file to take identifiers from")
        return files if self.identifiers_from.is_file() else [*filter(_is_foreign, files)]


def record_path(path: Path) -> Path:
    """Beside the image, or beside the folder of a series."""
    if path.name in ("", ".."):
        path = path.resolve()
    return path.with_name(path.name[: len(path.name) - len(_suffix(path) or "")] + ".json")


def _suffix(path: Path) -> str | None:
    return next((each for each in SUFFIXES if path.name.lower().endswith(each)), None)


def _is_foreign(path: Path) -> bool:
    from emitomo._io.dicom.dataset import read_header

    return read_header(path).get("Manufacturer") != "emitomo"
