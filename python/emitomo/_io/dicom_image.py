"""Reading DICOM images: a folder of slices, or one file of frames."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from emitomo._core.arrays import Doubles, Floats, format_shape
from emitomo._core.axes import axes_matrix
from emitomo._core.errors import InputError
from emitomo._core.grid import Grid
from emitomo._core.image import ARBITRARY_UNIT
from emitomo._core.machine import require_memory

from . import dicom, dicom_frames
from .dicom import Dataset, item, number, numbers
from .kinds import is_dicom
from .stored import StoredImage

_UNITS = {
    "BQML": "Bq/mL",
    "BQ/ML": "Bq/mL",
    "1CM": "1/cm",
    "/CM": "1/cm",
    "/MM": "1/mm",
    "HU": "HU",
}
_UNEVEN = 0.02  # of the step between slices


@dataclass(frozen=True)
class _Slice:
    path: Path
    frame: int
    position: Doubles | None  # of its first pixel, towards left, posterior and superior
    directions: Doubles | None  # of a growing column index, then row index
    spacing: Doubles  # between columns, then rows
    slope: float
    intercept: float


def open_image(path: Path) -> StoredImage:
    files = (
        sorted(p for p in path.iterdir() if p.is_file() and is_dicom(p))
        if path.is_dir()
        else [path]
    )
    headers = {file: header for file in files if "Rows" in (header := dicom.read_header(file))}
    with dicom.reading(path):
        if not headers:
            raise InputError("holds no DICOM image")
        if (series := len({each.get("SeriesInstanceUID") for each in headers.values()})) > 1:
            raise InputError(f"holds {series} DICOM series; put each in a folder of its own")
        first = next(iter(headers.values()))
        if dicom.holds_projections(first):
            raise InputError("holds projections, where an image is needed")
        if len(sizes := {dicom.frame_shape(each)[:0:-1] for each in headers.values()}) > 1:
            raise InputError("its slices differ in size")
        slices = [each for file, header in headers.items() for each in _slices(file, header)]
        oriented = all(s.position is not None and s.directions is not None for s in slices)
        volumes = _volumes(slices, headers) if oriented else [slices]
        shape = (*sizes.pop(), len(volumes[0]))
        if oriented:
            placed = [_placed(each, shape, first) for each in volumes]
            slices, grid = [each for own, _ in placed for each in own], placed[0][1]
        elif len(headers) > 1:
            raise InputError("ImagePositionPatient or ImageOrientationPatient is missing")
        else:
            grid = Grid.centred(shape, [*slices[0].spacing, abs(_slice_step(first))])
        unit = _unit(first)
        xray = item(item(first, "SharedFunctionalGroupsSequence"), "CTXRayDetailsSequence")
        record = {"kvp": kvp} if (kvp := number("KVP", first, xray)) else {}

    def load() -> Floats:
        require_memory(8 * grid.size * len(volumes), f"{path}: {format_shape(shape)} values")
        data, file = np.empty((len(slices), *shape[1::-1]), np.float32), None
        for place in sorted(range(len(slices)), key=lambda n: slices[n].path):
            if (each := slices[place]).path != file:
                file, frames = each.path, dicom.read_frames(each.path, headers[each.path])
            data[place] = frames[each.frame] * each.slope + each.intercept
        return data.reshape(-1, *shape[::-1]).T

    def timing() -> dict[str, Any]:
        with dicom.reading(path):
            return dicom_frames.timing([headers[own[0].path] for own in volumes])

    name = f"DICOM {first.get('Modality', '')} image"
    files = [path, *files] if path.is_dir() else files
    return StoredImage(name, grid, oriented, unit, files, load, False, len(volumes), timing, record)


def _volumes(slices: list[_Slice], headers: dict[Path, Dataset]) -> list[list[_Slice]]:
    """The slices of each time frame. The nth slice at a place belongs to the nth frame."""
    places: dict[Any, list[_Slice]] = {}
    for each in slices:
        places.setdefault(tuple(np.round(np.asarray(each.position), 2)), []).append(each)
    if len({len(each) for each in places.values()}) > 1:
        raise InputError(
            "has several slices at one place, and fewer at another; one may be missing"
        )
    for own in places.values():
        own.sort(key=lambda each: dicom_frames.frame_order(headers[each.path]))
        if len({dicom_frames.frame_order(headers[each.path]) for each in own}) < len(own):
            raise InputError("has several slices at one place and time, which is not supported")
    return [list(each) for each in zip(*places.values(), strict=True)]


def _slices(path: Path, header: Dataset) -> list[_Slice]:
    """A value may be with the frame, shared by all frames, at the top, or with the NM detector."""
    slices, detector = [], item(header, "DetectorInformationSequence")
    order = numbers("SliceVector", header)
    for frame in range(dicom.frame_shape(header)[0]):
        own = item(header, "PerFrameFunctionalGroupsSequence", frame)
        groups = own, item(header, "SharedFunctionalGroupsSequence")

        def places(sequence: str, groups: tuple[Dataset, ...] = groups) -> list[Dataset]:
            return [*(item(group, sequence) for group in groups), header, detector]

        spacing = numbers("PixelSpacing", *places("PixelMeasuresSequence"))
        if spacing is None or len(spacing) != 2 or spacing.min() <= 0:
            raise InputError("PixelSpacing is missing, or is not two positive numbers")
        cosines = numbers("ImageOrientationPatient", *places("PlaneOrientationSequence"))
        directions = cosines.reshape(2, 3) if cosines is not None and cosines.any() else None
        position = numbers("ImagePositionPatient", *places("PlanePositionSequence"))
        index = frame if order is None else order[frame] - 1
        if (
            index
            and position is not None
            and directions is not None
            and "PlanePositionSequence" not in own
        ):
            position = position + index * _slice_step(header) * np.cross(*directions)
        scales, mapping = (
            places("PixelValueTransformationSequence"),
            item(header, "RealWorldValueMappingSequence"),
        )
        slope = number("RealWorldValueSlope", mapping) or number("RescaleSlope", *scales) or 1.0
        intercept = number("RealWorldValueIntercept", mapping) or number(
            "RescaleIntercept", *scales
        )
        slices.append(
            _Slice(path, frame, position, directions, spacing[::-1], slope, intercept or 0.0)
        )
    return slices


def _slice_step(header: Dataset) -> float:
    """It is negative where the frames run against the normal."""
    measures = item(item(header, "SharedFunctionalGroupsSequence"), "PixelMeasuresSequence")
    step = number("SpacingBetweenSlices", header, measures) or number(
        "SliceThickness", header, measures
    )
    if not step:
        raise InputError("SpacingBetweenSlices and SliceThickness are both missing")
    return step


def _placed(
    slices: list[_Slice], shape: tuple[int, ...], header: Dataset
) -> tuple[list[_Slice], Grid]:
    """The slices in order, and their grid. The frames of one file keep their direction."""
    directions = np.array([each.directions for each in slices])
    spacings = np.array([each.spacing for each in slices])
    if max(np.ptp(directions, axis=0).max(), np.ptp(spacings, axis=0).max()) > 1e-3:
        raise InputError("its slices differ in orientation or in pixel spacing")
    normal, positions = np.cross(*directions[0]), np.array([each.position for each in slices])
    heights = positions @ normal
    backwards = slices[0].path == slices[-1].path and heights[-1] < heights[0]
    order = np.argsort(-heights if backwards else heights)
    steps = np.diff(positions[order], axis=0)
    step = steps.mean(axis=0) if len(steps) else normal * _slice_step(header)
    if (np.abs(steps @ normal) < 1e-3).any():
        raise InputError("has several slices in one plane")
    if (np.linalg.norm(steps - step, axis=1) > _UNEVEN * np.linalg.norm(step)).any():
        raise InputError("its slices are not evenly spaced; one may be missing")
    affine = np.eye(4)
    affine[:3] = np.column_stack(
        [*(directions[0] * spacings[0][:, None]), step, positions[order[0]]]
    )
    return [slices[n] for n in order], Grid(shape, axes_matrix("LPS") @ affine)


def _unit(header: Dataset) -> str:
    if header.get("Modality") == "CT":
        return "HU"
    code = item(item(header, "RealWorldValueMappingSequence"), "MeasurementUnitsCodeSequence")
    stated = str(code.get("CodeValue") or header.get("Units") or "")
    return _UNITS.get(stated.upper(), ARBITRARY_UNIT)
