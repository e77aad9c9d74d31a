"""When the frames of a DICOM PET series were taken."""

from datetime import datetime
from typing import Any

from pydicom.valuerep import DA, TM

from emitomo._core.errors import InputError

from .dicom import Dataset, item, number, required

_DAY_S = 86400


def frame_order(header: Dataset) -> tuple[str, float]:
    moment = f"{header.get('AcquisitionDate', '')}{header.get('AcquisitionTime', '')}"
    return moment, number("FrameReferenceTime", header) or 0


def timing(headers: list[Dataset]) -> dict[str, Any]:
    """From one slice of each frame. Time zero is the start of the series."""
    first, drug = headers[0], item(headers[0], "RadiopharmaceuticalInformationSequence")
    zero = required(first, "SeriesTime")
    starts = [_since(zero, required(each, "AcquisitionTime")) for each in headers]
    seconds = [float(required(each, "ActualFrameDuration")) / 1000 for each in headers]
    if len(set(starts)) < len(starts):
        raise InputError("its frames have the same AcquisitionTime; gated series are not supported")
    correction = required(first, "DecayCorrection")
    reference = None if correction == "NONE" else 0.0
    if correction == "ADMIN":
        reference = _since(zero, required(drug, "RadiopharmaceuticalStartTime"))
    return {
        "start_seconds": starts,
        "seconds": seconds,
        "decay_corrected_to_s": reference,
        "isotope": item(drug, "RadionuclideCodeSequence").get("CodeMeaning"),
    }


def _since(zero: str, moment: str) -> float:
    """The nearer way round the clock, as a series may pass midnight."""
    a, b = (datetime.combine(DA("20000101"), TM(each)) for each in (zero, moment))
    return ((b - a).total_seconds() + _DAY_S / 2) % _DAY_S - _DAY_S / 2
