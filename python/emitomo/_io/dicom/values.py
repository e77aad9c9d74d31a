"""From the stored numbers of a DICOM frame to values in a unit."""

from contextlib import suppress
from typing import Any

import numpy as np
from pydicom.pixels.processing import apply_modality_lut

from emitomo._core.arrays import Doubles
from emitomo._core.image import ARBITRARY_UNIT
from emitomo._core.units import BQ_PER_ML
from emitomo._io.unit_codes import SUV, unit_of_code

from .dataset import Dataset, Frame, item, number, numbers

_RESCALE = "PixelValueTransformationSequence"
_AIR_HU, _LOWEST_AIR_HU = -1000, -1024
_PRIVATE_SCALES = (("GE", 0x0011, 0x103B), ("SIEMENS", 0x0033, 0x1038))


class Scale:
    """`doubts` has what to warn of, each as a clause to follow the file's name."""

    def __init__(self, frame: Frame) -> None:
        self.frame, self.doubts = frame, list[str]()
        self.mappings = _mappings(frame)
        self.factor, self.unit_code = 1.0, _unit_code(self.mappings[0]) if self.mappings else ""
        self.unit = _mapped_unit(self.mappings[0]) if self.mappings else ARBITRARY_UNIT
        if self.unit == ARBITRARY_UNIT:
            self.unit = self._stated_unit()
        self._check_corrections()

    def _stated_unit(self) -> str:
        frame = self.frame
        kind = frame.text("RescaleType", _RESCALE).upper()
        if frame.text("Modality") == "CT":
            if kind in ("", "US") or kind.startswith(("HU", "HOUNSFIELD")):
                return "HU"
            self.doubts.append(f"has 'RescaleType' = {kind[:20]}: these are not Hounsfield units")
            return ARBITRARY_UNIT
        code = frame.text("Units").upper() or kind
        if code == "CNTS" and not self.mappings:
            for element, unit in ((0x1009, BQ_PER_ML), (0x1000, SUV)):
                if (factor := _private_number(frame, "PHILIPS", 0x7053, element)) > 0:
                    self.factor = factor
                    return unit
        if not self.mappings and frame.number("RescaleSlope", _RESCALE) in (None, 1):
            for maker, group, element in _PRIVATE_SCALES:
                if (scale := _private_number(frame, maker, group, element)) not in (0, 1):
                    self.doubts.append(
                        f"has the private scale ({group:04X},{element:04X}) = {scale:g}, which is "
                        "not applied; check its values against the camera's own display"
                    )
        return unit_of_code(code) or ARBITRARY_UNIT

    def _check_corrections(self) -> None:
        listed = self.frame.text("CorrectedImage")
        lacking = self.frame.text("AttenuationCorrected") == "NO" or (
            listed and "ATT" not in listed
        )
        if lacking and self.unit in (BQ_PER_ML, SUV):
            self.doubts.append(
                f"is in {self.unit}, but is not corrected for attenuation (CorrectedImage or "
                "AttenuationCorrected), so its values are too low"
            )

    def apply(self, stored: Doubles) -> Doubles:
        header, padding = self.frame.header, _padding(self.frame.header, stored)
        if self.mappings:
            values = self._mapped(stored, padding)
        elif header.get("ModalityLUTSequence"):
            values = apply_modality_lut(stored.astype(np.int64), header).astype(float)
        else:
            slope = self.frame.number("RescaleSlope", _RESCALE)
            if slope == 0 and stored.any():
                self.doubts.append("has 'RescaleSlope' = 0 on a slice that is not blank; taking 1")
            values = stored * (slope or 1) + (self.frame.number("RescaleIntercept", _RESCALE) or 0)
        if self.unit == "HU":
            padding &= (values < _LOWEST_AIR_HU) | (values > _AIR_HU)
        return np.where(padding, _AIR_HU if self.unit == "HU" else 0, values * self.factor)

    def _mapped(self, stored: Doubles, padding: Any) -> Doubles:
        """Each mapping covers a range of stored numbers. The first goes on beyond its own."""
        values, unmapped = _through(self.mappings[0], stored), ~padding & (stored != 0)
        for mapping in self.mappings[::-1]:
            first, last = _range(mapping, self.frame.header)
            within = (stored >= first) & (stored <= last)
            values[within], unmapped[within] = _through(mapping, stored[within], first), False
        if unmapped.any():
            self.doubts.append(
                "has pixels beyond RealWorldValueFirstValueMapped to "
                "RealWorldValueLastValueMapped, whose values are a guess"
            )
        return values


def _mappings(frame: Frame) -> list[Dataset]:
    """Those of one unit."""
    for place in (*frame.groups, frame.header):
        listed = [
            each
            for each in place.get("RealWorldValueMappingSequence") or ()
            if number("RealWorldValueSlope", each) is not None or "RealWorldValueLUTData" in each
        ]
        if units := [_unit_code(each) for each in listed]:
            chosen = next((each for each in units if unit_of_code(each) == BQ_PER_ML), units[0])
            return [each for each, unit in zip(listed, units, strict=True) if unit == chosen]
    return []


def _unit_code(mapping: Dataset) -> str:
    code = item(mapping, "MeasurementUnitsCodeSequence")
    return str(code.get("CodeValue") or code.get("LongCodeValue") or "")


def _mapped_unit(mapping: Dataset) -> str:
    meaning = item(mapping, "MeasurementUnitsCodeSequence").get("CodeMeaning")
    if mapping.get("LUTLabel") == "emitomo" and meaning:
        return str(meaning)
    code = _unit_code(mapping)
    return unit_of_code(code) or (ARBITRARY_UNIT if code in ("", "1") else code)


def _range(mapping: Dataset, header: Dataset) -> tuple[float, float]:
    first, last = (
        _as_stored(number(f"RealWorldValue{end}ValueMapped", mapping), header)
        for end in ("First", "Last")
    )
    if first is None or last is None or last <= first:
        return -np.inf if first is None or "RealWorldValueSlope" in mapping else first, np.inf
    return first, last


def _through(mapping: Dataset, stored: Doubles, first: float | None = None) -> Doubles:
    if (slope := number("RealWorldValueSlope", mapping)) is not None:
        return stored * (slope or 1) + (number("RealWorldValueIntercept", mapping) or 0)
    table = numbers("RealWorldValueLUTData", mapping)
    if first is None:
        first = number("RealWorldValueFirstValueMapped", mapping) or 0
    return np.take(np.asarray(table), (stored - max(first, -(2**15))).astype(int), mode="clip")


def _padding(header: Dataset, stored: Doubles) -> Any:
    for kind in ("", "Float"):
        if (stated := header.get(f"{kind}PixelPaddingValue")) is None or isinstance(stated, bytes):
            continue
        if np.isnan(stated):
            return np.isnan(stored)
        limit = number(f"{kind}PixelPaddingRangeLimit", header)
        ends = [
            _as_stored(each, header) or 0 for each in (stated, stated if limit is None else limit)
        ]
        return (stored >= min(ends)) & (stored <= max(ends))
    return np.zeros(stored.shape, bool)


def _as_stored(value: float | None, header: Dataset) -> float | None:
    """Scanners write such a number as unsigned even where the pixels are signed."""
    signed = header.get("PixelRepresentation") == 1 and header.get("BitsAllocated") == 16
    return value - 2**16 if signed and value is not None and value >= 2**15 else value


def _private_number(frame: Frame, maker: str, group: int, element: int) -> float:
    with suppress(TypeError, ValueError):
        return float(np.nan_to_num(float(frame.private(maker, group, element)), posinf=0))
    return 0.0
