"""What the NM and the PET images that we write have in common."""

from collections.abc import Mapping
from dataclasses import dataclass
from datetime import datetime, timedelta
from pathlib import Path
from typing import Any

import numpy as np
from pydicom.dataset import Dataset, FileMetaDataset
from pydicom.uid import ExplicitVRLittleEndian, generate_uid
from pydicom.valuerep import format_number_as_ds

from emitomo import __version__
from emitomo._core.arrays import Doubles, Floats
from emitomo._core.errors import InputError, warn
from emitomo._core.exam import UNDATED, Exam, is_dated
from emitomo._core.grid import Grid, affine_along
from emitomo._io.output import Staging

from .identifiers import read_identifiers
from .nuclides import OWN_SCHEME, code_of, short_text

MAKER = "emitomo"
# The standard wants these present, and lets them be empty.
_EMPTY = (
    *("PatientName", "PatientID", "PatientBirthDate", "PatientSex", "StudyID", "AccessionNumber"),
    *("ReferringPhysicianName", "PositionReferenceIndicator", "Laterality", "StudyDate"),
    *("StudyTime", "PatientOrientationCodeSequence", "PatientGantryRelationshipCodeSequence"),
    "CorrectedImage",
)
_SERIES_NUMBER = 1001  # after those of the camera, in a study that it joins


@dataclass(frozen=True)
class Placement:
    """Of a grid whose axes are nearest to LPS."""

    origin: Doubles
    directions: Doubles  # a row for each index

    @classmethod
    def of(cls, grid: Grid) -> "Placement":
        affine = affine_along(grid, "LPS")
        directions = (affine[:3, :3] / grid.voxel_mm).T
        if not np.allclose(directions @ directions.T, np.eye(3), atol=1e-4):
            raise InputError("DICOM cannot hold a sheared grid; write NIfTI, or resample")
        return cls(affine[:3, 3], directions)


def new_series(
    exam: Exam, record: Mapping[str, Any], grid: Grid, identifiers_from: Path | None
) -> Dataset:
    """The patient, the study, the equipment and the size of the pixels."""
    now = datetime.now()
    series = dataset(
        **dict.fromkeys(_EMPTY),
        StudyInstanceUID=generate_uid(),
        SeriesInstanceUID=generate_uid(),
        FrameOfReferenceUID=exam.frame_of_reference or generate_uid(),
        SpecificCharacterSet="ISO_IR 192",
        Manufacturer=MAKER,
        SoftwareVersions=__version__,
        SeriesDescription="For research, not for diagnosis",
        SeriesNumber=_SERIES_NUMBER if identifiers_from else 1,
        InstanceCreationDate=f"{now:%Y%m%d}",
        InstanceCreationTime=f"{now:%H%M%S}",
        PixelSpacing=decimals(*grid.voxel_mm[1::-1]),
        SliceThickness=decimals(grid.voxel_mm[2]),
        Rows=grid.shape[1],
        Columns=grid.shape[0],
        SamplesPerPixel=1,
        PhotometricInterpretation="MONOCHROME2",
        BitsAllocated=16,
        BitsStored=16,
        HighBit=15,
    )
    if exam.corrections is not None:
        decay = ["DECY"] * bool(exam.isotope and exam.decay_corrected)
        series.CorrectedImage = [*decay, *exam.corrections]
    if exam.weight_kg:
        series.PatientWeight = decimals(exam.weight_kg)
    if method := _method(record):
        series.DerivationDescription = method
    if exam.isotope and code_of(exam.isotope).CodingSchemeDesignator == OWN_SCHEME:
        own = dataset(CodingSchemeDesignator=OWN_SCHEME, CodingSchemeName="Isotopes by name")
        series.CodingSchemeIdentificationSequence = [own]
    if exam.time_zero and is_dated(exam.time_zero):
        series.update(stamps(exam, Study=min(exam.start_s, 0)))
    if identifiers_from:
        series.update(read_identifiers(identifiers_from, exam.frame_of_reference))
    return series


def _method(record: Mapping[str, Any]) -> str:
    """Such as 'osem, 4 iterations, 8 subsets'."""
    if not isinstance(settings := record.get("parameters"), dict):
        return ""
    counts = [f"{settings[name]} {name}" for name in ("iterations", "subsets") if name in settings]
    widths = np.ravel(record.get("post_filter_fwhm_mm", []))
    blur = [f"Gaussian of {widths.max():g} mm"] if widths.size else []
    return short_text(", ".join([str(settings.get("algorithm", MAKER)), *counts, *blur]))


def moment_at(exam: Exam, seconds: float) -> datetime:
    try:
        return (exam.time_zero or UNDATED) + timedelta(seconds=seconds)
    except OverflowError:
        raise InputError(f"DICOM cannot hold a time {seconds:g} s from time zero") from None


def stamps(exam: Exam, **seconds: float) -> Dataset:
    """A date and a time for each kind, such as Series, so long after time zero."""
    found = Dataset()
    for kind, each in seconds.items():
        text = date_time(exam, each)
        setattr(found, f"{kind}Date", text[:8])
        setattr(found, f"{kind}Time", text[8:])
    return found


def date_time(exam: Exam, seconds: float) -> str:
    return f"{moment_at(exam, seconds):%Y%m%d%H%M%S.%f}".removesuffix(".000000")


def warn_of_clock(exam: Exam, path: Path) -> None:
    exam.warn_of_doubts(str(path))
    if exam.time_zero is None:
        warn(f"{path}: the time of the scan is not known; its times count from 1900-01-01 00:00")
    elif not is_dated(exam.time_zero):
        warn(f"{path}: the date of the scan is not known; writing 1900-01-01")


def decay_correction(exam: Exam) -> Dataset:
    """Programs look for the reference time in either place: SeriesTime is given it too."""
    if not exam.decay_corrected:
        return dataset(DecayCorrection="NONE")
    to_injection = exam.injection_s == 0 and exam.start_s > 0
    return dataset(
        DecayCorrection="ADMIN" if to_injection else "START",
        DecayCorrectionDateTime=date_time(exam, 0),
    )


def drugs(exam: Exam, *, dose_unit_mbq: float) -> list[Dataset]:
    """The items of RadiopharmaceuticalInformationSequence."""
    if not (exam.isotope or exam.dose_mbq):
        return []
    drug = dataset(RadionuclideCodeSequence=[code_of(exam.isotope)] if exam.isotope else [])
    if exam.half_life_s:
        drug.RadionuclideHalfLife = decimals(exam.half_life_s)
    if exam.dose_mbq:
        drug.RadionuclideTotalDose = decimals(exam.dose_mbq / dose_unit_mbq)
    if exam.injection_s is not None:
        drug.RadiopharmaceuticalStartDateTime = injected = date_time(exam, exam.injection_s)
        drug.RadiopharmaceuticalStartTime = injected[8:]
    return [drug]


def energy_ranges(exam: Exam) -> list[Dataset]:
    return [
        dataset(EnergyWindowLowerLimit=decimals(low), EnergyWindowUpperLimit=decimals(high))
        for low, high in exam.window_kev
    ]


def quantised(data: Floats, path: Path, *, signed: bool) -> tuple[Any, float]:
    """[slice, row, column] in 16 bits, and their slope. Whole numbers that fit stay exact."""
    if not np.isfinite(data).all() or max(data.shape) >= 2**15:
        raise InputError("DICOM cannot hold NaN, infinite values or a side of 32768 voxels")
    stored, values = np.dtype("<i2" if signed else "<u2"), data.T.astype(float)
    sizes, most, slope = np.abs(values[values != 0]), np.iinfo(stored).max, 1.0
    if sizes.size and (sizes.max() > most or (sizes % 1).any()):
        slope = float(decimals(sizes.max() / most)[0])
        if np.percentile(sizes, 99) < 10 * slope:
            warn(
                f"{path}: in DICOM's 16 bits the values go in steps of {slope:.3g}, which loses "
                "all but the highest; NIfTI keeps them"
            )
    return np.rint(values / slope).astype(stored), slope


def save(image: Dataset, path: Path, staging: Staging) -> None:
    image.SOPInstanceUID = generate_uid()
    image.file_meta = FileMetaDataset()
    image.file_meta.TransferSyntaxUID = ExplicitVRLittleEndian
    image.save_as(staging.path_for(path), enforce_file_format=True)


def dataset(**attributes: Any) -> Dataset:
    made = Dataset()
    for keyword, value in attributes.items():
        setattr(made, keyword, value)
    return made


def decimals(*values: float) -> list[str]:
    """DICOM keeps such numbers as text of at most 16 characters."""
    return [format_number_as_ds(float(value)) for value in values]
