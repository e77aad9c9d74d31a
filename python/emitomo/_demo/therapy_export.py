"""That scan as a camera exports it: DICOM files without suffixes, among others of no use."""

from datetime import datetime, timedelta
from pathlib import Path
from typing import Any

import numpy as np
from pydicom import uid
from pydicom.dataset import Dataset, FileMetaDataset

from emitomo._core.arrays import Floats
from emitomo._core.image import Image
from emitomo._io.output import staged

from . import therapy_scan
from .therapy_scan import Protocol

_START = datetime(2025, 1, 14, 9, 30)
_VECTORS = ("EnergyWindowVector", "DetectorVector", "RotationVector", "AngularViewVector")


def write_study(folder: Path, protocol: Protocol, threads: int | None) -> Image:
    """Gives the CT."""
    ct = therapy_scan.ct(protocol.ct_grid)
    with staged(folder) as staging:
        datasets = {}
        for bed in range(len(protocol.beds_mm)):
            counts = therapy_scan.counts(protocol, bed, ct, threads)
            datasets[f"NM/BED{bed + 1}"] = _projections(protocol, bed, counts)
        datasets |= {f"CT/IM{k + 1:04}": _ct_slice(ct, k) for k in range(ct.grid.shape[2])}
        datasets |= {"CT/SCOUT": _localiser(ct), "DOSE": _report()}
        for name, dataset in datasets.items():
            dataset.save_as(staging.path_for(folder / name), enforce_file_format=True)
    return ct


def _item(**attributes: Any) -> Dataset:
    dataset = Dataset()
    dataset.update(attributes)
    return dataset


def _uid(*names: object) -> str:
    return uid.generate_uid(entropy_srcs=["emitomo demo therapy", *map(str, names)])


def _decimals(values: Any) -> list[float]:
    return (np.round(values, 4) + 0.0).tolist()


def _instance(kind: str, modality: str, series: int, number: int, minutes: float) -> Dataset:
    started = _START + timedelta(minutes=minutes)
    dataset = _item(
        SOPClassUID=kind,
        SOPInstanceUID=_uid(series, number),
        Modality=modality,
        PatientName="Phantom^Simulated",
        PatientID="DEMO",
        PatientPosition="HFS",
        StudyInstanceUID=_uid("study"),
        FrameOfReferenceUID=_uid("frame"),
        SeriesInstanceUID=_uid(series),
        SeriesNumber=series,
        InstanceNumber=number,
        StudyDate=f"{_START:%Y%m%d}",
        StudyTime=f"{_START:%H%M%S}",
        AcquisitionDate=f"{started:%Y%m%d}",
        AcquisitionTime=f"{started:%H%M%S}",
    )
    dataset.file_meta = FileMetaDataset()
    dataset.file_meta.TransferSyntaxUID = uid.ExplicitVRLittleEndian
    return dataset


def _pixels(values: Floats) -> dict[str, Any]:
    return {
        "Rows": values.shape[-2],
        "Columns": values.shape[-1],
        "SamplesPerPixel": 1,
        "PhotometricInterpretation": "MONOCHROME2",
        "BitsAllocated": 16,
        "BitsStored": 16,
        "HighBit": 15,
        "PixelRepresentation": 0,
        "PixelData": np.rint(values).astype("<u2").tobytes(),
    }


def _projections(protocol: Protocol, bed: int, counts: Floats) -> Dataset:
    windows, views = therapy_scan.windows_kev(), protocol.views // 2
    indices = np.indices((len(windows), 2, 1, views)).reshape(4, -1) + 1
    ranges = [_item(EnergyWindowLowerLimit=a, EnergyWindowUpperLimit=b) for a, b in windows]
    nuclide = _item(CodeValue="C-101ED", CodingSchemeDesignator="SRT", CodeMeaning="^177^Lutetium")
    rotation = _item(
        StartAngle=therapy_scan.HEADS_DEG[0],
        AngularStep=360 / protocol.views,
        ScanArc=180,
        RotationDirection="CW",
        ActualFrameDuration=round(1000 * protocol.view_seconds),
        NumberOfFramesInRotation=views,
    )
    minutes = therapy_scan.BED_MINUTES * bed
    dataset = _instance(uid.NuclearMedicineImageStorage, "NM", 10 + bed, 1, minutes)
    dataset.update(_pixels(counts) | dict(zip(_VECTORS, indices.tolist(), strict=True)))
    dataset.update(
        _item(
            ImageType=["ORIGINAL", "PRIMARY", "TOMO", "EMISSION"],
            NumberOfFrames=indices.shape[1],
            FrameIncrementPointer=list(_VECTORS),
            PixelSpacing=[protocol.pixel_mm] * 2,
            NumberOfEnergyWindows=len(windows),
            NumberOfDetectors=2,
            NumberOfRotations=1,
            EnergyWindowInformationSequence=[_item(EnergyWindowRangeSequence=[e]) for e in ranges],
            RadiopharmaceuticalInformationSequence=[_item(RadionuclideCodeSequence=[nuclide])],
            DetectorInformationSequence=[_head(protocol, bed, a) for a in therapy_scan.HEADS_DEG],
            RotationInformationSequence=[rotation],
        )
    )
    return dataset


def _head(protocol: Protocol, bed: int, start_deg: float) -> Dataset:
    """The picture lies on the axis, as the camera sees it, with the head at the top."""
    across = np.array([-np.cos(np.radians(start_deg)), np.sin(np.radians(start_deg)), 0])
    half_height, half_width = (np.array(protocol.pixels) - 1) / 2 * protocol.pixel_mm
    corner = [0, 0, half_height - protocol.beds_mm[bed]] - half_width * across
    return _item(
        StartAngle=start_deg,
        RadialPosition=protocol.radii_mm(bed).tolist(),
        CollimatorType="PARA",
        CollimatorGridName=therapy_scan.COLLIMATOR,
        ImagePositionPatient=_decimals(corner),
        ImageOrientationPatient=_decimals([*across, 0, 0, -1]),
    )


def _ct_image(ct: Image, series: int, number: int, above_air: Floats) -> Dataset:
    dataset = _instance(uid.CTImageStorage, "CT", series, number, 2 * therapy_scan.BED_MINUTES)
    first = [float(each.ravel()[0]) for each in ct.grid.coordinates("LPS")]
    first[2] -= (number - 1) * ct.grid.voxel_mm[2]
    dataset.update(_pixels(above_air) | {"ImagePositionPatient": _decimals(first)})
    dataset.update(_item(KVP=therapy_scan.KVP, RescaleSlope=1, RescaleIntercept=-1000))
    return dataset


def _ct_slice(ct: Image, index: int) -> Dataset:
    dataset = _ct_image(ct, 2, index + 1, ct.data[:, :, index].T + 1000)
    dataset.ImageType = ["ORIGINAL", "PRIMARY", "AXIAL"]
    dataset.ImageOrientationPatient = [1, 0, 0, 0, 1, 0]
    dataset.PixelSpacing = _decimals(ct.grid.voxel_mm[:2])
    dataset.SliceThickness = round(ct.grid.voxel_mm[2], 4)
    return dataset


def _localiser(ct: Image) -> Dataset:
    dataset = _ct_image(ct, 1, 1, ct.data.mean(axis=1).T + 1000)
    dataset.ImageType = ["ORIGINAL", "PRIMARY", "LOCALIZER"]
    dataset.ImageOrientationPatient = [1, 0, 0, 0, 0, -1]
    dataset.PixelSpacing = _decimals(ct.grid.voxel_mm[::-2])
    return dataset


def _report() -> Dataset:
    dataset = _instance(uid.XRayRadiationDoseSRStorage, "SR", 501, 1, 2 * therapy_scan.BED_MINUTES)
    dataset.ValueType = "CONTAINER"
    return dataset
