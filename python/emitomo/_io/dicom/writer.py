"""Writing an image as one DICOM NM file of reconstructed slices. It names no patient."""

from datetime import datetime
from pathlib import Path
from typing import Any

import numpy as np
from pydicom.dataset import Dataset, FileMetaDataset
from pydicom.tag import Tag
from pydicom.uid import ExplicitVRLittleEndian, NuclearMedicineImageStorage, generate_uid
from pydicom.valuerep import format_number_as_ds

from emitomo import __version__
from emitomo._core.arrays import Doubles
from emitomo._core.errors import InputError, warn
from emitomo._core.grid import affine_along
from emitomo._core.image import ARBITRARY_UNIT, Image
from emitomo._io.output import Staging
from emitomo._io.unit_codes import UCUM

# The standard wants these present, and lets them be empty.
_EMPTY = (
    *("PatientName", "PatientID", "PatientBirthDate", "PatientSex", "StudyID", "AccessionNumber"),
    *("ReferringPhysicianName", "PositionReferenceIndicator", "CountsAccumulated"),
    *("PatientOrientationCodeSequence", "PatientGantryRelationshipCodeSequence"),
    *("EnergyWindowInformationSequence", "RadiopharmaceuticalInformationSequence"),
    *("RotationInformationSequence", "Laterality", "StudyDate", "StudyTime"),
)


def write_image(image: Image, path: Path, staging: Staging) -> None:
    image = image.reoriented("LPS")
    grid, affine = image.grid, affine_along(image.grid, "LPS")
    directions = (affine[:3, :3] / grid.voxel_mm).T
    if not np.allclose(directions @ directions.T, np.eye(3), atol=1e-4):
        raise InputError("DICOM cannot hold a sheared grid; write NIfTI, or resample")
    if not np.isfinite(image.data).all() or max(grid.shape) >= 2**15:
        raise InputError("DICOM cannot hold NaN, infinite values or a side of 32768 voxels")
    stored = np.dtype("<i2" if image.data.min() < 0 else "<u2")
    values = image.data.T.astype(float)
    slope = _slope(values, np.iinfo(stored).max, path)
    pixels = np.rint(values / slope).astype(stored)

    now = datetime.now()
    meaning = " ".join(image.unit.replace("\\", "/").split()).encode()[:64].decode(errors="ignore")
    if meaning != image.unit:
        warn(f"{path}: DICOM cannot hold the unit as it is; writing '{meaning}'")
    unit = _dataset(
        CodeValue=UCUM.get(image.unit, "1"),
        CodingSchemeDesignator="UCUM",
        CodeMeaning=meaning or ARBITRARY_UNIT,
    )
    mapping = _dataset(
        LUTExplanation="emitomo",
        LUTLabel="emitomo",
        MeasurementUnitsCodeSequence=[unit],
        RealWorldValueSlope=slope,
        RealWorldValueIntercept=0.0,
    )
    for end, value in (("First", np.iinfo(stored).min), ("Last", np.iinfo(stored).max)):
        mapping.add_new(
            f"RealWorldValue{end}ValueMapped", "SS" if stored.kind == "i" else "US", value
        )
    detector = _dataset(
        CollimatorType=None,
        ImagePositionPatient=_decimals(*affine[:3, 3]),
        ImageOrientationPatient=_decimals(*directions[:2].ravel()),
    )
    dataset = _dataset(
        **dict.fromkeys(_EMPTY),
        **{
            f"{name}UID": generate_uid()
            for name in ("StudyInstance", "SeriesInstance", "SOPInstance", "FrameOfReference")
        },
        SpecificCharacterSet="ISO_IR 192",
        SOPClassUID=NuclearMedicineImageStorage,
        Modality="NM",
        ImageType=["DERIVED", "PRIMARY", "RECON TOMO", "EMISSION"],
        Manufacturer="emitomo",
        SoftwareVersions=__version__,
        SeriesDescription="For research, not for diagnosis",
        InstanceCreationDate=f"{now:%Y%m%d}",
        InstanceCreationTime=f"{now:%H%M%S}",
        SeriesNumber=1,
        InstanceNumber=1,
        NumberOfEnergyWindows=1,
        NumberOfDetectors=1,
        NumberOfRotations=1,
        DetectorInformationSequence=[detector],
        NumberOfFrames=len(pixels),
        NumberOfSlices=len(pixels),
        FrameIncrementPointer=Tag("SliceVector"),
        SliceVector=list(range(1, len(pixels) + 1)),
        PixelSpacing=_decimals(*grid.voxel_mm[1::-1]),
        SliceThickness=_decimals(grid.voxel_mm[2]),
        SpacingBetweenSlices=_decimals(grid.voxel_mm[2] * np.sign(np.linalg.det(directions))),
        RescaleSlope=_decimals(slope),
        RescaleIntercept=0,
        RealWorldValueMappingSequence=[mapping],
        Rows=grid.shape[1],
        Columns=grid.shape[0],
        SamplesPerPixel=1,
        PhotometricInterpretation="MONOCHROME2",
        BitsAllocated=16,
        BitsStored=16,
        HighBit=15,
        PixelRepresentation=int(stored.kind == "i"),
        PixelData=pixels.tobytes(),
    )
    dataset.file_meta = FileMetaDataset()
    dataset.file_meta.TransferSyntaxUID = ExplicitVRLittleEndian
    dataset.save_as(staging.path_for(path), enforce_file_format=True)


def _slope(values: Doubles, most: int, path: Path) -> float:
    """Whole numbers, such as labels and Hounsfield units, stay exact."""
    sizes = np.abs(values[values != 0])
    if not sizes.size or (sizes.max() <= most and not (sizes % 1).any()):
        return 1.0
    slope = float(_decimals(sizes.max() / most)[0])
    if np.percentile(sizes, 99) < 10 * slope:
        warn(
            f"{path}: in DICOM's 16 bits the values go in steps of {slope:.3g}, which loses all "
            "but the highest; NIfTI keeps them"
        )
    return slope


def _dataset(**attributes: Any) -> Dataset:
    dataset = Dataset()
    for keyword, value in attributes.items():
        setattr(dataset, keyword, value)
    return dataset


def _decimals(*values: float) -> list[str]:
    """DICOM keeps such numbers as text of at most 16 characters."""
    return [format_number_as_ds(float(value)) for value in values]
