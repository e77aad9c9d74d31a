"""Writing an image, or the frames of one, as a DICOM PET series: a folder of slices in Bq/mL."""

import re
from collections.abc import Sequence
from copy import deepcopy
from dataclasses import replace
from pathlib import Path

import numpy as np
from pydicom.dataset import Dataset
from pydicom.uid import PositronEmissionTomographyImageStorage

from emitomo._core.dynamic import DynamicImage
from emitomo._core.errors import FileError, InputError
from emitomo._core.exam import Exam, exam_of
from emitomo._core.image import Image
from emitomo._core.units import becquerels_per_ml
from emitomo._io.decay import mean_decay_time_s
from emitomo._io.kinds import is_dicom
from emitomo._io.output import Staging, require_writable
from emitomo._io.text import naming

from . import attributes
from .attributes import Placement, dataset, decimals
from .dataset import read_header

_SLICE = re.compile(r"slice-\d{5}\.dcm")
_UNFINISHED = re.compile(r"\.[0-9a-f]{8}-" + _SLICE.pattern)  # left by a run that was killed
_MOST_SLICES = 2**16 - 1


def earlier_slices(folder: Path) -> list[Path]:
    """Those of a series of ours, which a new one replaces. Any other DICOM file is refused."""
    if folder.exists() and not folder.is_dir():
        raise FileError(f"{folder}: is a file, and a PET series needs a folder")
    require_writable(folder / _name(1))
    with naming(folder):
        files = sorted(filter(Path.is_file, folder.iterdir())) if folder.exists() else []
        ours = [each for each in files if _is_ours(each)]
        for path in (each for each in files if each not in ours):
            if is_dicom(path) or _SLICE.fullmatch(path.name):
                raise FileError(
                    f"{folder}: holds {path.name}, which is not of an earlier PET series of "
                    "emitomo's; a series needs a folder of its own"
                )
    return ours


def _is_ours(path: Path) -> bool:
    if _UNFINISHED.fullmatch(path.name):
        return True
    named = bool(_SLICE.fullmatch(path.name)) and is_dicom(path)
    return named and read_header(path).get("Manufacturer") == attributes.MAKER


def _name(number: int) -> str:
    return f"slice-{number:05}.dcm"


def require_activity(unit: str) -> float:
    """The Bq/mL in one of this unit."""
    if not (scale := becquerels_per_ml(unit)):
        raise InputError(f"a PET series (`dicom='pet'`) is in Bq/mL, and the unit is {unit}")
    return scale


def write_series(
    image: Image | DynamicImage, folder: Path, staging: Staging, identifiers_from: Path | None
) -> None:
    scale, earlier = require_activity(image.unit), earlier_slices(folder)
    frames, exams = _frames(image)
    frames = [each.reoriented("LPS") for each in frames]
    grid, place = frames[0].grid, Placement.of(frames[0].grid)
    if (slices := grid.shape[2]) * len(frames) > _MOST_SLICES:
        raise InputError(f"a PET series holds at most {_MOST_SLICES} slices")
    attributes.warn_of_clock(exams[0], folder)
    series = attributes.new_series(exams[0], image.record, grid, identifiers_from)
    series.update(_series(exams, slices, dynamic=isinstance(image, DynamicImage)))
    series.ImageOrientationPatient = decimals(*place.directions[:2].ravel())
    series.PixelRepresentation = int(signed := bool(image.data.min() < 0))
    number = 0
    for frame, exam in zip(frames, exams, strict=True):
        pixels, slope = attributes.quantised(frame.data * np.float32(scale), folder, signed=signed)
        header = deepcopy(series)
        header.update(_times(exam))
        header.RescaleSlope = decimals(slope)
        for index, plane in enumerate(pixels):
            position = place.origin + index * grid.voxel_mm[2] * place.directions[2]
            header.ImagePositionPatient = decimals(*position)
            header.SliceLocation = decimals(position @ place.directions[2])
            header.ImageIndex = header.InstanceNumber = (number := number + 1)
            header.PixelData = plane.tobytes()
            attributes.save(header, folder / _name(number), staging)
    staging.remove(earlier)


def _frames(image: Image | DynamicImage) -> tuple[list[Image], list[Exam]]:
    exam = exam_of(image.record)
    if isinstance(image, Image):
        return [image], [exam]
    if image.isotope and image.isotope != exam.isotope:
        exam = exam_of({"exam": exam.facts() | {"isotope": image.isotope, "half_life_s": None}})
    reference = image.decay_corrected_to_s
    # The exam counts from the same moment as the frames' values, wherever their own zero is.
    first = exam.start_s if exam.time_zero else image.start_seconds[0] - (reference or 0)
    starts = image.start_seconds - image.start_seconds[0] + first
    exams = [
        replace(exam, start_s=start, duration_s=seconds, decay_corrected=reference is not None)
        for start, seconds in zip(starts.tolist(), image.seconds.tolist(), strict=True)
    ]
    return [image.frame(index) for index in range(len(image))], exams


def _series(exams: Sequence[Exam], slices: int, *, dynamic: bool) -> Dataset:
    exam = exams[0]
    series = dataset(
        SOPClassUID=PositronEmissionTomographyImageStorage,
        Modality="PT",
        ImageType=["DERIVED", "PRIMARY"],
        SeriesType=["DYNAMIC" if dynamic else "STATIC", "IMAGE"],
        Units="BQML",
        CountsSource="EMISSION",
        CollimatorType=None,
        NumberOfSlices=slices,
        RescaleIntercept=0,
        RadiopharmaceuticalInformationSequence=attributes.drugs(exam, dose_unit_mbq=1e-6),
    )
    if dynamic:
        series.NumberOfTimeSlices = len(exams)
    if ranges := attributes.energy_ranges(exam):
        series.EnergyWindowRangeSequence = ranges
    series.update(attributes.stamps(exam, Series=0))
    series.update(attributes.decay_correction(exam))
    return series


def _times(exam: Exam) -> Dataset:
    middle_s = exam.start_s
    if exam.duration_s:
        middle_s += mean_decay_time_s(exam.duration_s, exam.half_life_s)
    times = attributes.stamps(exam, Acquisition=exam.start_s, Content=exam.start_s)
    times.ActualFrameDuration = exam.duration_s and min(round(1000 * exam.duration_s), 2**31 - 1)
    times.FrameReferenceTime = decimals(1000 * middle_s)
    if exam.decay_corrected:
        half_lives = middle_s / exam.half_life_s if exam.half_life_s else 0
        times.DecayFactor = decimals(2 ** min(half_lives, 1000))
    return times
