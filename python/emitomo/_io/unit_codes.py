"""The codes that DICOM has for units, which converters also copy to JSON files."""

import re

from emitomo._core.units import BQ_PER_ML

SUV = "g/mL"
# In UCUM, which a real-world mapping uses.
UCUM = {
    BQ_PER_ML: "Bq/ml",
    "kBq/mL": "kBq/ml",
    "MBq/mL": "MBq/ml",
    SUV: "g/ml",
    "cm2/mL": "cm2/ml",
    "1/cm": "/cm",
    "1/mm": "/mm",
    "HU": "[hnsf'U]",
    "counts": "{counts}",
    "counts/s": "{counts}/s",
    "mL/100 g/min": "ml/(100.g)/min",
    "mL/min/g": "ml/min/g",
    "mL/g": "ml/g",
    "%": "%",
}
# As the attribute Units has them.
_TERMS = {
    "BQML": BQ_PER_ML,
    "GML": SUV,
    "CM2ML": "cm2/mL",
    "1CM": "1/cm",
    "HU": "HU",
    "CNTS": "counts",
    "CPS": "counts/s",
    "PCNT": "%",
    "CM2": "cm2",
    "MGMINML": "mg/min/mL",
    "UMOLMINML": "umol/min/mL",
    "MLMING": "mL/min/g",
    "MLG": "mL/g",
    "UMOLML": "umol/mL",
    "MLMINML": "mL/min/mL",
    "MLML": "mL/mL",
}
_UNITS = _TERMS | {code.upper(): unit for unit, code in UCUM.items()}
_UNITS |= {"CM-1": "1/cm", "MM-1": "1/mm"}


def unit_of_code(code: str) -> str | None:
    return _UNITS.get(re.sub(r"\{SUV.*\}", "", code.strip().upper()))


def spelt_out(unit: str) -> str:
    """'Bq/mL' for 'BQML'. A unit that is no such term stays as it is."""
    return _TERMS.get(unit.strip().upper(), unit)
