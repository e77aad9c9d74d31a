"""The attributes of DICOM NM projections that bear on a value, a place or a time."""

from typing import Any

import numpy as np

from emitomo._io.fields import FieldTable, refused, used, warned


def _is_emission(image_type: Any) -> bool:
    return "TRANSMISSION" not in image_type


def _leaves_counts_alone(corrections: Any) -> bool:
    return not {"ATTN", "SCAT"} & set(np.ravel(corrections).tolist())


FIELDS = FieldTable(
    "DICOM NM projections",
    used(
        *("EnergyWindowVector", "DetectorVector", "RotationVector", "AngularViewVector"),
        note="say which frame is which",
    ),
    used("NumberOfFramesInRotation", note="is checked against the frames"),
    used(
        *("RescaleSlope", "RescaleIntercept", "RealWorldValueSlope", "RealWorldValueIntercept"),
        note="turn stored values into counts",
    ),
    used("PixelSpacing", note="the size of a pixel, with any zoom"),
    used("StartAngle", "AngularStep", "ScanArc", "RotationDirection", note="the angles"),
    used("RadialPosition", note="of each head, in its own item or in a rotation's"),
    used("CenterOfRotationOffset", note="moves the head sideways, unless it is corrected (COR)"),
    used(
        *("ImagePositionPatient", "ImageOrientationPatient", "Manufacturer", "TableHeight"),
        "PatientOrientationModifierCodeSequence",
        note="place the axis of rotation",
    ),
    used(
        *("TableTraverse", "PatientGantryRelationshipCodeSequence", "PatientPosition"),
        note="place the beds, where their positions do not",
    ),
    used("CollimatorType", note="parallel holes or pinholes; any other is refused"),
    used("CollimatorGridName", "ManufacturerModelName", note="name the collimator, with the maker"),
    used("FieldOfViewDimensions", "ZoomFactor", note="are checked against PixelSpacing"),
    used("EnergyWindowLowerLimit", "EnergyWindowUpperLimit", note="choose the isotope's lines"),
    used("RadionuclideCodeSequence", "RadionuclideHalfLife", note="the isotope"),
    used("ActualFrameDuration", note="the time of a view"),
    used("AcquisitionDate", "AcquisitionTime", "AcquisitionDateTime", note="when each file began"),
    used(
        *("RadionuclideTotalDose", "RadiopharmaceuticalStartDateTime", "PatientWeight"),
        *("RadiopharmaceuticalStartTime", "FrameOfReferenceUID"),
        note="go into the record and into DICOM output",
    ),
    used("LossyImageCompression", note="gets a warning"),
    used("(0055,1022)", note="GE's offset of each view's radius"),
    used("(0011,103B)", "(0043,1002)", note="GE's scale and Siemens's registration get a warning"),
    warned(
        "CorrectedImage",
        note="the counts are corrected for attenuation or scatter, so do not model that again. "
        "DECY and COR are used",
        neutral=_leaves_counts_alone,
    ),
    warned(
        "ZoomCenter",
        note="the pan is not modelled (offset_mm in a geometry file's [detector] does it)",
        neutral=(0,),
    ),
    warned(
        "GantryDetectorTilt",
        note="the tilt is not modelled (head_tilt_deg in a geometry file's [[orbit]] does it)",
        neutral=(0,),
    ),
    warned(
        "XFocusCenter",
        "YFocusCenter",
        note="the focus is taken to be where the geometry has it",
        neutral=(0,),
    ),
    warned(
        "TypeOfDetectorMotion",
        note="each view is taken to be at its starting angle, so the image may be turned by half a "
        "step (`start_deg` overrides)",
        neutral=lambda motion: motion != "CONTINUOUS",
    ),
    warned(
        "AcquisitionTerminationCondition",
        note="the views may differ in their time, and are all given ActualFrameDuration",
        neutral=lambda condition: condition not in ("CNTS", "DENS", "OVFL"),
    ),
    warned(
        "PixelPaddingValue",
        note="such pixels are taken as counts (`uniformity` leaves them out)",
        neutral=(0,),
    ),
    warned(
        "RealWorldValueLUTData", "ModalityLUTSequence", note="the table of values is not applied"
    ),
    refused("ImageType", note="transmission scans are not supported", neutral=_is_emission),
    refused(
        "TimeSlotVector", "RRIntervalVector", note="gated SPECT is not supported", neutral=(1,)
    ),
    refused("PhaseVector", "TimeSliceVector", note="dynamic SPECT is not supported", neutral=(1,)),
)
