"""The attributes by which a workstation files an image with its patient and its study."""

from pathlib import Path

from emitomo._core.errors import FileError, warn
from emitomo._io.kinds import is_dicom
from emitomo._io.text import naming

from . import dataset as dicom
from .dataset import Dataset
from .exam import frame_of_reference

_COPIED = (
    *("PatientName", "PatientID", "IssuerOfPatientID", "PatientBirthDate", "PatientSex"),
    *("PatientAge", "PatientSize", "StudyInstanceUID", "StudyID", "StudyDate", "StudyTime"),
    *("StudyDescription", "AccessionNumber", "ReferringPhysicianName", "InstitutionName"),
)


def dicom_files(source: Path) -> list[Path]:
    """The file, or those anywhere in a folder."""
    with naming(source):
        listed = sorted(filter(Path.is_file, source.rglob("*"))) if source.is_dir() else [source]
        return list(filter(is_dicom, listed))


def read_identifiers(source: Path, frame: str | None) -> Dataset:
    """Of the one study in `source`, or of that which has this frame of reference.

    Where no frame is given, they include the study's own, if it has but one.
    """
    headers = []
    for path in dicom_files(source):
        header = dicom.read_header(path)
        with dicom.reading(path):
            # A record of the folder names no study, and our own output may name a made-up one.
            if header.get("StudyInstanceUID"):
                headers.append(header)
    if not headers:
        raise FileError(f"{source}: holds no DICOM study, so it has no identifiers to copy")
    with dicom.reading(source):
        headers = [each for each in headers if each.get("Manufacturer") != "emitomo"] or headers
        frames = set(map(frame_of_reference, headers)) - {None}
        if frame in frames:
            headers = [each for each in headers if frame_of_reference(each) == frame]
        elif frame and frames:
            warn(
                f"{source} has another frame of reference than the image; check that it is of the "
                "same patient (`identifiers_from`)"
            )
        if (studies := len({each.StudyInstanceUID for each in headers})) > 1:
            raise FileError(f"{source}: holds {studies} studies; give `identifiers_from` one file")
        copied = Dataset()
        for keyword in _COPIED:
            if value := headers[0].get(keyword):
                setattr(copied, keyword, str(value))  # as text, since the encoding changes
        if frame is None and len(frames) == 1:
            copied.FrameOfReferenceUID = frames.pop()
    return copied


def ct_frame_of_reference(source: Path) -> str | None:
    """That of the CT in a file or a folder, if there is but one."""
    frames = set()
    for path in dicom_files(source):
        header = dicom.read_header(path)
        with dicom.reading(path):
            if header.get("Modality") == "CT":
                frames.add(frame_of_reference(header))
    return frames.pop() if len(frames) == 1 else None
