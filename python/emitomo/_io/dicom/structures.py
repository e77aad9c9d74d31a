"""Reading DICOM RT structure sets."""

from pathlib import Path

import numpy as np
import pydicom

from emitomo._core.contours import Structure, StructureSet
from emitomo._core.errors import InputError, warn
from emitomo._io.fields import FieldTable, used, warned
from emitomo._io.kinds import is_dicom

from . import dataset as dicom
from .dataset import Dataset, number, numbers

FIELDS = FieldTable(
    "DICOM RT structure sets",
    used("ROINumber", "ReferencedROINumber", "ROIName", note="say which region is which"),
    used("ContourData", note="a contour within another of its plane is a hole"),
    used("ContourGeometricType", note="points and open lines are left out, with a warning"),
    used("ContourSlabThickness", note="by default, the usual distance between the planes"),
    used("ReferencedFrameOfReferenceUID", note="must be the image's"),
    warned("ContourOffsetVector", note="the contours are not moved by it", neutral=(0,)),
    warned("FrameOfReferenceTransformationMatrix", note="the registration is not applied"),
)
_CLOSED = ("CLOSED_PLANAR", "CLOSEDPLANAR_XOR")


def modality_of(path: Path) -> str:
    """Planning systems often leave out the preamble, so the file is read without asking for it."""
    with dicom.reading(path):
        header = _read(path)
        return str(header.get("Modality") or "")


def read_structures(path: Path) -> StructureSet:
    with dicom.reading(path):
        header = _read(path)
        dicom.review(path, header, FIELDS)
        listed = {each.ROINumber: each for each in header.get("StructureSetROISequence") or ()}
        drawn: dict[int, list[Dataset]] = {key: [] for key in listed}
        for each in header.get("ROIContourSequence") or ():
            drawn.setdefault(each.ReferencedROINumber, []).extend(each.get("ContourSequence") or ())
        structures: list[Structure] = []
        for key, contours in drawn.items():
            described = listed.get(key, Dataset())
            name = str(described.get("ROIName") or key).strip()
            if any(name == each.name for each in structures):
                name = f"{name} ({key})"
            structures.append(_structure(name, described, contours))
        if not any(each.contours for each in structures):
            raise InputError("is a structure set with no closed contour")
    if empty := ", ".join(repr(each.name) for each in structures if not each.contours):
        warn(f"{path}: leaving out {empty}, with no closed contour")
    return StructureSet([each for each in structures if each.contours])


def _read(path: Path) -> Dataset:
    if is_dicom(path):
        return dicom.read_header(path)
    return pydicom.dcmread(path, force=True, stop_before_pixels=True)


def _structure(name: str, described: Dataset, contours: list[Dataset]) -> Structure:
    closed = [each for each in contours if each.get("ContourGeometricType") in _CLOSED]
    if closed and any("OPEN" in str(each.get("ContourGeometricType")) for each in contours):
        warn(f"the open contours of {name!r} are left out")
    outlines = []
    for contour in closed:
        points = numbers("ContourData", contour)
        if points is None or len(points) % 3 or np.abs(points).max() > 1e5:
            raise InputError(f"a contour of {name!r} has no ContourData of three mm for each point")
        outlines.append(points.reshape(-1, 3) * [-1, -1, 1])  # DICOM's axes are LPS
    slab_mm = number("ContourSlabThickness", *closed) or 0
    frame = str(described.get("ReferencedFrameOfReferenceUID") or "") or None
    return Structure(name, outlines, frame, slab_mm if slab_mm > 0 else None)
