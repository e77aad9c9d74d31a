"""Writing an image as one DICOM NM file of reconstructed slices."""

from pathlib import Path
from typing import Any

import numpy as np
from pydicom.dataset import Dataset
from pydicom.tag import Tag
from pydicom.uid import NuclearMedicineImageStorage

from emitomo._core.errors import warn
from emitomo._core.exam import Exam, exam_of, scan_settings
from emitomo._core.image import ARBITRARY_UNIT, Image
from emitomo._core.units import BQ_PER_ML
from emitomo._io.output import Staging
from emitomo._io.unit_codes import UCUM

from . import attributes
from .attributes import Placement, dataset, decimals
from .nuclides import short_text

_COLLIMATORS = {"parallel": "PARA", "pinhole": "PINH"}


def write_image(
    image: Image, path: Path, staging: Staging, identifiers_from: Path | None = None
) -> None:
    exam, upright = exam_of(image.record), image.reoriented("LPS")
    grid, place = upright.grid, Placement.of(upright.grid)
    signed = bool(upright.data.min() < 0)
    pixels, slope = attributes.quantised(upright.data, path, signed=signed)
    detector = dataset(
        CollimatorType=_COLLIMATORS.get(str(scan_settings(image.record).get("collimator"))),
        FocalDistance=None,
        ImagePositionPatient=decimals(*place.origin),
        ImageOrientationPatient=decimals(*place.directions[:2].ravel()),
    )
    ranges = attributes.energy_ranges(exam)
    volume = dataset(
        SOPClassUID=NuclearMedicineImageStorage,
        Modality="NM",
        ImageType=["DERIVED", "PRIMARY", "RECON TOMO", "EMISSION"],
        InstanceNumber=1,
        CountsAccumulated=None,
        NumberOfEnergyWindows=1,
        EnergyWindowInformationSequence=[dataset(EnergyWindowRangeSequence=ranges)] * bool(ranges),
        RadiopharmaceuticalInformationSequence=attributes.drugs(exam, dose_unit_mbq=1),
        NumberOfDetectors=1,
        DetectorInformationSequence=[detector],
        NumberOfRotations=1,
        RotationInformationSequence=None,
        NumberOfFrames=len(pixels),
        NumberOfSlices=len(pixels),
        FrameIncrementPointer=Tag("SliceVector"),
        SliceVector=list(range(1, len(pixels) + 1)),
        SpacingBetweenSlices=decimals(grid.voxel_mm[2] * np.sign(np.linalg.det(place.directions))),
        RescaleSlope=decimals(slope),
        RescaleIntercept=0,
        RealWorldValueMappingSequence=[_mapping(image.unit, slope, pixels.dtype, path)],
        PixelRepresentation=int(signed),
        PixelData=pixels.tobytes(),
    )
    if image.unit == BQ_PER_ML:
        volume.Units = "BQML"  # where programs that know PET look for it
    volume.update(_times(exam, path))
    volume.update(attributes.new_series(exam, image.record, grid, identifiers_from))
    attributes.save(volume, path, staging)


def _times(exam: Exam, path: Path) -> Dataset:
    """An image with no clock claims no date, unless it has times to count from one."""
    times = Dataset()
    if exam.duration_s:
        times.AcquisitionDuration = exam.duration_s
    if exam.time_zero or exam.start_s or exam.injection_s is not None:
        attributes.warn_of_clock(exam, path)
        times.update(attributes.stamps(exam, Series=0, Content=0, Acquisition=exam.start_s))
        times.update(attributes.decay_correction(exam))
    return times


def _mapping(unit: str, slope: float, stored: Any, path: Path) -> Dataset:
    if (meaning := short_text(unit)) != unit:
        warn(f"{path}: DICOM cannot hold the unit as it is; writing '{meaning}'")
    code = dataset(
        CodeValue=UCUM.get(unit, "1"),
        CodingSchemeDesignator="UCUM",
        CodeMeaning=meaning or ARBITRARY_UNIT,
    )
    mapping = dataset(
        LUTExplanation="emitomo",
        LUTLabel="emitomo",
        MeasurementUnitsCodeSequence=[code],
        RealWorldValueSlope=slope,
        RealWorldValueIntercept=0.0,
    )
    for end, value in (("First", np.iinfo(stored).min), ("Last", np.iinfo(stored).max)):
        mapping.add_new(
            f"RealWorldValue{end}ValueMapped", "SS" if stored.kind == "i" else "US", value
        )
    return mapping
