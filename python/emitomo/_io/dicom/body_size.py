"""What a stored SUV was divided by, for each of DICOM's SUVType."""

import re
from collections.abc import Callable

from .dataset import Dataset, Frame, number
from .values import Scale

_TALLEST_M = 3

# A man's and a woman's, from the weight in kg and the height in cm: in kg, or 10 times the m2.
_SIZES: dict[str, Callable[[float, float], tuple[float, float]]] = {
    "LBM": lambda w, h: (1.10 * w - 120 * (w / h) ** 2, 1.07 * w - 148 * (w / h) ** 2),
    "LBMJAMES128": lambda w, h: (1.10 * w - 128 * (w / h) ** 2, 1.07 * w - 148 * (w / h) ** 2),
    "LBMJANMA": lambda w, h: (
        9270 * w / (6680 + 216e4 * w / h**2),
        9270 * w / (8780 + 244e4 * w / h**2),
    ),
    "IBW": lambda w, h: (48.0 + 1.06 * (h - 152), 45.5 + 0.91 * (h - 152)),
    "BSA": lambda w, h: (0.07184 * w**0.425 * h**0.725,) * 2,
}


def suv_type(frame: Frame) -> str | None:
    """If its values are SUVs. The standard takes one that names no type as by body weight."""
    scale = Scale(frame)
    if scale.unit not in ("g/mL", "cm2/mL"):
        return None
    coded = re.search(r"\{SUV(.+)\}", scale.unit_code.upper())
    stated = re.sub(r"\W", "", coded[1]) if coded else frame.text("SUVType").upper()
    return stated or ("BW" if scale.unit == "g/mL" else "BSA")


def suv_divisor(kind: str, header: Dataset, weight_kg: float | None) -> float | None:
    """In g, or in cm2. Without a sex it is the mean of both."""
    if kind == "BW" or not weight_kg:
        return weight_kg and 1000 * weight_kg
    if kind not in _SIZES or (height := number("PatientSize", header) or 0) <= 0:
        return None
    man, woman = _SIZES[kind](weight_kg, 100 * height if height < _TALLEST_M else height)
    size = {"M": man, "F": woman}.get(str(header.get("PatientSex")), (man + woman) / 2)
    return 1000 * size if size > 0 else None
