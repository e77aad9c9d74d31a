"""Formats that emitomo does not read, known well enough to be named in a refusal."""

import re
from pathlib import Path

_EXPORT_EVENTS = "convert it to STIR's Interfile, PETSIRD or a table of events"
_EXPORT_IMAGE = "convert it to NIfTI"
_CASTOR = "a CASToR data file", _EXPORT_EVENTS
_INVEON = "from an Inveon or microPET scanner", "export an image as DICOM, or convert it to NIfTI"

_BY_SIGNATURE = {
    b"\x89HDF": ("an HDF5 file, such as GE's raw data or MINC 2", "convert it to Interfile"),
    b"CDF\x01": ("a MINC or NetCDF file", _EXPORT_IMAGE),
    b"NRRD000": ("an NRRD image", _EXPORT_IMAGE),
    b"II*\0": ("a TIFF picture", "convert it to .npy"),
    b"MM\0*": ("a TIFF picture", "convert it to .npy"),
    b"\x89PNG": ("a PNG picture", "give the scan's own file"),
    b"\xff\xd8\xff\xe0": ("a JPEG picture", "give the scan's own file"),
}
_BY_LINE = {
    r"data filename\s*:(?!=)": _CASTOR,
    r"end_of_header|x_dimension \d": _INVEON,
    r"ndims\s*=\s*\d": ("a MetaImage", _EXPORT_IMAGE),
    r"/gate/\w+/": ("a GATE macro", "give the simulation's output"),
}
_BY_SUFFIX = {
    ".cdf": _CASTOR,
    ".ptd": ("Siemens raw data in one file", "extract its Interfile header and data"),
    ".bf": ("Siemens raw data from a DICOM export", "extract its Interfile header and data"),
    ".blf": ("GE list mode", _EXPORT_EVENTS),
    ".ccs": ("list mode in LMF", _EXPORT_EVENTS),
    ".l64": ("HRRT list mode", _EXPORT_EVENTS),
    ".zip": ("a ZIP archive", "unpack it"),
    ".tar": ("a tar archive", "unpack it"),
    ".tgz": ("a tar archive", "unpack it"),
}


def foreign_format(path: Path, start: bytes) -> str | None:
    """Why the file cannot be read, if its first bytes, its name or its header show its format."""
    found = [each for signature, each in _BY_SIGNATURE.items() if start.startswith(signature)]
    if b":=" not in start:
        found += _by_lines(start)
    if b"\0" in start and (beside := path.with_name(path.name + ".hdr")).is_file():
        with beside.open("rb") as file:
            found += [each for each in _by_lines(file.read(2**16)) if each is _INVEON]
    if b"\0" in start and path.suffix.lower() in _BY_SUFFIX:
        found.append(_BY_SUFFIX[path.suffix.lower()])
    if start.startswith(b"\x1f\x8b\x08") and not re.search(r"(?i)\.(nii|img|hdr)\.gz$", path.name):
        found.append(("compressed with gzip", "unpack it"))
    return "this is {}, which is not supported; {}".format(*found[0]) if found else None


def _by_lines(start: bytes) -> list[tuple[str, str]]:
    text = start.partition(b"\0")[0].decode("latin-1")
    return [each for line, each in _BY_LINE.items() if re.search(rf"(?im)^[ \t]*({line})", text)]
