"""What kind of file is this?"""

import re
import struct
from enum import Enum, auto
from pathlib import Path

from emitomo._core.errors import FileError

from .foreign import foreign_format
from .text import decode, read_start

# A NIfTI or Analyze header starts with its own length.
_NIFTI_STARTS = {size.to_bytes(4, order) for size in (348, 540) for order in ("little", "big")}
_RAW_DATA_SUFFIXES = (".s", ".v", ".i33", ".a00", ".l")


class Kind(Enum):
    INTERFILE = auto()
    DICOM = auto()
    NIFTI = auto()
    NPY = auto()
    ECAT = auto()
    ECAT_6 = auto()
    TOML = auto()
    STIR_DETECTOR = auto()
    STIR_COLLIMATOR = auto()
    PET_SCANNER = auto()
    PETSIRD = auto()
    SAFIR = auto()
    ROOT = auto()
    EVENT_RECORDS = auto()
    MATLAB = auto()
    TABLE = auto()
    ARCHIVE = auto()


_SIGNATURES = {
    b"yardl": Kind.PETSIRD,
    b"MUPET": Kind.SAFIR,
    b"SAFIR": Kind.SAFIR,
    b"root\0": Kind.ROOT,
    b"MATRIX7": Kind.ECAT,
    b"MATLAB": Kind.MATLAB,
}


def is_dicom(path: Path) -> bool:
    return read_start(path, 132)[128:] == b"DICM"


def _is_ecat_6(start: bytes) -> bool:
    """It has no signature. Its second block lists matrices, of which the first is in the third."""
    if len(start) < 1024:
        return False
    data_type, _, file_type = struct.unpack_from("<3h", start, 50)
    free, following, _, used, _, first, last = struct.unpack_from("<7i", start, 512)
    listed = 0 <= free <= 31 and 0 < used <= 31 and following >= 2 and 3 <= first < last
    return bool(0 <= data_type <= 7 and 1 <= file_type <= 4 and listed)


def _has_header(path: Path) -> bool:
    return any(path.with_suffix(suffix).exists() for suffix in (".hdr", ".HDR"))


def kind_of(path: Path, *, otherwise: Kind | None = None) -> Kind:
    """A folder can only be a DICOM series. Text of no known kind is `otherwise`, or an error."""
    if path.is_dir() or is_dicom(path):
        return Kind.DICOM
    start, name = read_start(path, 2**16), path.name.lower()
    if not start:
        raise FileError(f"{path}: the file is empty")
    if start.startswith(b"\x93NUMPY") or name.endswith(".npy"):
        return Kind.EVENT_RECORDS if b"'descr': [" in start[:40] else Kind.NPY
    if start.startswith(b"PK") and name.endswith(".npz"):
        return Kind.ARCHIVE
    for signature, kind in _SIGNATURES.items():
        if start.startswith(signature):
            return kind
    if start[:4] not in _NIFTI_STARTS and _is_ecat_6(start):
        return Kind.ECAT_6
    if start[:4] not in _NIFTI_STARTS and (cause := foreign_format(path, start)):
        raise FileError(f"{path}: {cause}")
    if name.endswith(".img") and start[:4] not in _NIFTI_STARTS and not _has_header(path):
        raise FileError(f"{path}: has no .hdr file beside it; a bare array needs `read_raw`")
    if start[:4] in _NIFTI_STARTS or name.endswith((".nii", ".nii.gz", ".img")):
        return Kind.NIFTI
    if start.startswith(b"PK") and otherwise:  # a workbook
        return otherwise
    text = decode(start).lower()
    if name.endswith(".toml"):
        return (
            Kind.PET_SCANNER if re.search(r"^\s*\[\s*pet\s*\]", text, re.MULTILINE) else Kind.TOML
        )
    if re.search(r"^[ \t!%]*[a-z][\w \t!()\[\]/-]{4,80}:=", text, re.MULTILINE):
        return Kind.INTERFILE
    if re.match(r"\s*!\s*interfile\b", text):  # with every ':=' mistyped
        return Kind.INTERFILE
    if re.search(r":[ \t]*(pol|cyl)\b", text):
        return Kind.STIR_COLLIMATOR
    if re.search(r"rings[ \t]*:", text):
        return Kind.STIR_DETECTOR
    if name.endswith(_RAW_DATA_SUFFIXES):
        raise FileError(f"{path}: this is raw data; give its Interfile header (.hs, .hv or .h33)")
    if otherwise and "\0" not in text:
        return otherwise
    raise FileError(f"{path}: not Interfile, DICOM, NIfTI, .npy, list mode or a geometry file")
