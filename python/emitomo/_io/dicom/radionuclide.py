"""The radionuclide that a DICOM code stands for."""

from contextlib import suppress

from emitomo._core.errors import InputError
from emitomo._core.isotopes import Isotope

from .dataset import Dataset, item

_OLD_SNOMED = ("SRT", "SNM3", "99SDM")


def radionuclide_name(tracer: Dataset) -> str | None:
    """From an item of RadiopharmaceuticalInformationSequence."""
    code = item(tracer, "RadionuclideCodeSequence")
    parts = ("CodeMeaning", "CodeValue", "CodingSchemeDesignator")
    return name_of_code(*(str(code.get(part) or "").strip() for part in parts))


def name_of_code(meaning: str, value: str, scheme: str) -> str | None:
    """The meaning, unless that is blank or in other words and the value is one of DICOM's."""
    with suppress(InputError):
        Isotope.named(meaning)
        return meaning
    if not value:
        return meaning or None
    from pydicom.sr.codedict import codes  # slow to import
    from pydicom.sr.coding import Code

    schemes = ("SRT", "SCT") if scheme.upper() in (*_OLD_SNOMED, "SCT", "") else (scheme,)
    stated = [Code(value, each, "") for each in schemes]
    listed = [*codes.cid18.concepts.values(), *codes.cid4020.concepts.values()]  # NM's, and PET's
    return next((str(each.meaning) for each in listed if each in stated), meaning or None)
