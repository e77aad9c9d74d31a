"""Reading DICOM images: a folder of slices, or one file of frames."""

from collections import Counter
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from emitomo._core.arrays import Doubles, Floats, format_shape
from emitomo._core.axes import axes_matrix
from emitomo._core.errors import InputError, warn
from emitomo._core.grid import Grid, is_oblique
from emitomo._core.machine import require_memory
from emitomo._io.kinds import is_dicom
from emitomo._io.stored import StoredImage

from . import dataset as dicom
from . import frames as dicom_frames
from .body_size import suv_type
from .dataset import Dataset, Frame, numbers
from .exam import exam_of_image
from .image_fields import FIELDS
from .values import Scale

_UNEVEN = 0.02  # of the step between slices
_PLANAR = {"STATIC", "DYNAMIC", "GATED", "WHOLE BODY"}


@dataclass(frozen=True)
class _Slice:
    path: Path
    index: int  # among the frames of its file
    frame: Frame
    position: Doubles | None  # of its first pixel, towards left, posterior and superior
    directions: Doubles | None  # of a growing column index, then row index
    spacing: Doubles  # between columns, then rows
    scale: Scale


def open_image(path: Path) -> StoredImage:
    entries = sorted(path.iterdir()) if path.is_dir() else []
    files = [p for p in entries if p.is_file() and is_dicom(p)] if path.is_dir() else [path]
    headers = {file: dicom.read_header(file) for file in files}
    with dicom.reading(path):
        # Scanners export a CT's localiser beside its slices.
        slices = {f: h for f, h in headers.items() if "Rows" in h and not dicom.is_localiser(h)}
        if not slices and (inner := [each for each in entries if each.is_dir()]):
            raise InputError(f"holds no DICOM image itself; name a series' folder, as {inner[0]}")
    stored = open_series(path, slices or headers)
    return replace(stored, files=list(dict.fromkeys([*stored.files, *files])))


def open_series(path: Path, headers: dict[Path, Dataset]) -> StoredImage:
    """From the headers of its files. The folder at `path` may hold other series too."""
    files, headers = list(headers), {file: each for file, each in headers.items() if "Rows" in each}
    with dicom.reading(path):
        first = _reviewed(path, list(headers.values()))
        slices = [each for file, header in headers.items() for each in _slices(file, header)]
        if len(units := sorted({each.scale.unit for each in slices})) > 1:
            raise InputError(f"its slices differ in their unit: {', '.join(units)[:80]}")
        oriented = all(s.position is not None and s.directions is not None for s in slices)
        volumes = _volumes(slices) if oriented else [slices]
        shape = (*dicom.frame_shape(first)[:0:-1], len(volumes[0]))
        if oriented:
            placed = [_placed(each, shape) for each in volumes]
            slices, grid = [each for own, _ in placed for each in own], placed[0][1]
            _check_tilt(path, slices[0].frame, grid)
        elif len(headers) > 1:
            raise InputError("ImagePositionPatient or ImageOrientationPatient is missing")
        else:
            if (order := numbers("SliceVector", first)) is not None:
                slices.sort(key=lambda each: order[each.index])
            grid = Grid.centred(shape, [*slices[0].spacing, abs(_slice_step(slices[0].frame))])
        frames = [[each.frame for each in own] for own in volumes]
        dicom_frames.warn_of_uncorrected_beds(path, frames[0])
        record = _record(path, frames[0])

    def load() -> Floats:
        require_memory(8 * grid.size * len(volumes), f"{path}: {format_shape(shape)} values")
        data, file = np.empty((len(slices), *shape[1::-1]), np.float32), None
        for place in sorted(range(len(slices)), key=lambda n: slices[n].path):
            if (each := slices[place]).path != file:
                file = each.path
                pixels = dicom.read_frames(file, headers[file], warn_if_lossy=False)
            with dicom.reading(each.path), np.errstate(over="ignore"):
                data[place] = each.scale.apply(pixels[each.index].astype(float))
        dicom.warn_of_loss(path, *headers.values())
        for doubt in dict.fromkeys(doubt for each in slices for doubt in each.scale.doubts):
            warn(f"{path} {doubt}")
        return data.reshape(-1, *shape[::-1]).T

    def timing(*, wants_reference: bool = True) -> dict[str, Any]:
        with dicom.reading(path):
            return dicom_frames.timing(path, frames, wants_reference=wants_reference)

    def facts() -> dict[str, Any]:
        with dicom.reading(path):
            return {} if first.get("Modality") == "CT" else dicom_frames.facts(frames[0])

    return StoredImage(
        f"DICOM {first.get('Modality', '')} image",
        grid,
        oriented,
        units[0],
        [path, *files] if path.is_dir() else files,
        load,
        frames=len(volumes),
        timing=timing,
        facts=facts,
        record=record,
        exam=lambda: exam_of_image(path, frames[0]),
        placement="ImagePositionPatient and ImageOrientationPatient" if oriented else "",
        has_affine=oriented,
    )


def _reviewed(path: Path, headers: list[Dataset]) -> Dataset:
    """The first header, if all make one image."""
    if not headers:
        raise InputError("holds no DICOM image")
    if len(series := Counter(each.get("SeriesInstanceUID") for each in headers)) > 1:
        sizes = " and ".join(map(str, list(series.values())[:8]))
        raise InputError(
            f"holds {len(series)} DICOM series, of {sizes} files; put each in a folder of its own"
        )
    first = headers[0]
    if dicom.holds_projections(first):
        raise InputError("holds projections, where an image is needed")
    if len({dicom.frame_shape(each)[1:] for each in headers}) > 1:
        raise InputError("its slices differ in size")
    if first.get("InConcatenationTotalNumber") == len(headers):
        del first.InConcatenationTotalNumber  # all its parts are here
    dicom.review(path, first, FIELDS)
    if first.get("Modality") == "NM" and (kinds := _PLANAR & set(first.get("ImageType") or ())):
        warn(f"{path} has 'ImageType' = {kinds.pop()}: its frames are planar views, and not slices")
    return first


def _record(path: Path, frames: list[Frame]) -> dict[str, Any]:
    record: dict[str, Any] = {}
    voltages = [kvp for each in frames if (kvp := each.number("KVP", "CTXRayDetailsSequence"))]
    if voltages:
        record["kvp"] = float(np.median(voltages))
        if np.ptp(voltages) > 1:
            low, high = min(voltages), max(voltages)
            warn(f"{path} has 'KVP' from {low:g} to {high:g}; taking {record['kvp']:g}")
    if kind := suv_type(frames[0]):
        record["suv_type"] = kind
    return record


def _check_tilt(path: Path, frame: Frame, grid: Grid) -> None:
    tilt = frame.number("GantryDetectorTilt", "CTAcquisitionDetailsSequence") or 0
    acquired = frame.text("Modality") == "CT" and "DERIVED" not in frame.text("ImageType")
    if acquired and abs(tilt) > 0.5 and not is_oblique(grid):
        warn(
            f"{path} has 'GantryDetectorTilt' = {tilt:g}, but the positions of its slices show no "
            "tilt; following the positions"
        )


def _volumes(slices: list[_Slice]) -> list[list[_Slice]]:
    """The slices of each time frame. The nth slice at a place belongs to the nth frame."""
    places: dict[Any, list[_Slice]] = {}
    for each in slices:
        places.setdefault(tuple(np.round(np.asarray(each.position), 2)), []).append(each)
    if len({len(each) for each in places.values()}) > 1:
        raise InputError(
            "has several slices at one place, and fewer at another; one may be missing"
        )
    for own in places.values():
        own.sort(key=lambda each: dicom_frames.frame_order(each.frame))
        if len({dicom_frames.frame_order(each.frame) for each in own}) < len(own):
            raise InputError(
                "has several slices at one place and time, as gates or copies do, which is not "
                "supported; keep one of each"
            )
    return [list(each) for each in zip(*places.values(), strict=True)]


def _slices(path: Path, header: Dataset) -> list[_Slice]:
    slices, order = [], numbers("SliceVector", header)
    for index in range(dicom.frame_shape(header)[0]):
        frame = Frame(header, index)
        spacing = numbers("PixelSpacing", *frame.places("PixelMeasuresSequence"))
        if spacing is None or len(spacing) != 2 or spacing.min() <= 0:
            raise InputError("PixelSpacing is missing, or is not two positive numbers")
        cosines = numbers("ImageOrientationPatient", *frame.places("PlaneOrientationSequence"))
        directions = cosines.reshape(2, 3) if cosines is not None and cosines.any() else None
        position = numbers("ImagePositionPatient", *frame.places("PlanePositionSequence"))
        steps = index if order is None else order[index] - 1
        if (
            steps
            and position is not None
            and directions is not None
            and "PlanePositionSequence" not in frame.own
        ):
            position = position + steps * _slice_step(frame) * np.cross(*directions)
        slices.append(_Slice(path, index, frame, position, directions, spacing[::-1], Scale(frame)))
    return slices


def _slice_step(frame: Frame) -> float:
    """It is negative where the frames run against the normal."""
    for keyword in ("SpacingBetweenSlices", "SliceThickness"):
        if step := frame.number(keyword, "PixelMeasuresSequence"):
            return step
    raise InputError("SpacingBetweenSlices and SliceThickness are both missing")


def _placed(slices: list[_Slice], shape: tuple[int, ...]) -> tuple[list[_Slice], Grid]:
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
    step = steps.mean(axis=0) if len(steps) else normal * _slice_step(slices[0].frame)
    if (np.abs(steps @ normal) < 1e-3).any():
        raise InputError("has several slices in one plane")
    if (np.linalg.norm(steps - step, axis=1) > _UNEVEN * np.linalg.norm(step)).any():
        raise InputError("its slices are not evenly spaced; one may be missing")
    affine = np.eye(4)
    affine[:3] = np.column_stack(
        [*(directions[0] * spacings[0][:, None]), step, positions[order[0]]]
    )
    return [slices[n] for n in order], Grid(shape, axes_matrix("LPS") @ affine)
