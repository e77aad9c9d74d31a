"""The crystals, the patient's position and the isotope in a PETSIRD header."""

from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from emitomo._core.arrays import Doubles, Indices
from emitomo._core.axes import POSITION_AXES
from emitomo._core.errors import GeometryError, InputError, warn
from emitomo._core.isotopes import Isotope
from emitomo._pet.scanner import CrystalScanner, Scanner, as_rings

_ANNIHILATION_KEV = 511
_LEAST_UPRIGHT = 0.9  # the cosine between the gantry's axis and the reference's z
# Each has its SNOMED CT code, its older SNOMED RT code, and its meaning.
_FIRST = {"HF": ("102540008", "F-10470", "headfirst"), "FF": ("102541007", "F-10480", "feetfirst")}
_LYING = {
    "S": ("40199007", "F-10340", "supine"),
    "P": ("1240000", "F-10310", "prone"),
    "DR": ("102535000", "F-10317", "rightlateraldecubitus"),
    "DL": ("102536004", "F-10319", "leftlateraldecubitus"),
}


def matrix_of(transform: Any) -> Doubles:
    """4 x 4. One that is absent, or was left as zeros, changes nothing."""
    if transform is None or not transform.matrix.any():
        return np.eye(4)
    return np.vstack([transform.matrix, (0, 0, 0, 1)])


def crystal_centres(about: Any) -> dict[int, Doubles]:
    """By type of module. One whose energies are all above 511 keV detects prompt gammas alone."""
    centres = {}
    for kind, modules in enumerate(about.scanner_geometry.replicated_modules):
        if about.event_energy_bin_edges[kind].edges[0] >= _ANNIHILATION_KEV:
            continue
        elements = modules.object.detecting_elements
        middle = np.append(np.mean([each.c for each in elements.object.shape.corners], axis=0), 1)
        in_module = np.array([each.matrix for each in elements.transforms], float) @ middle
        moves = np.array([each.matrix for each in modules.transforms], float)
        placed = np.einsum("mab,eb->mea", moves, np.insert(in_module, 3, 1, axis=1))
        centres[kind] = placed.reshape(-1, 3)
    return centres


def placed_scanner(
    centres: dict[int, Doubles], poses: list[Doubles], name: str
) -> tuple[Scanner, dict[int, Indices], Doubles]:
    """The scanner, its numbers for each type's crystals, and its centre.

    `poses` take each type of module to the patient's frame.
    """
    first = poses[min(centres)]
    if abs(first[2, 2]) < _LEAST_UPRIGHT:
        raise GeometryError("its gantryAlignment or movement tilts the gantry too far from z")
    centre = first[:3, 3]
    places = [
        own @ poses[kind][:3, :3].T + (poses[kind][:3, 3] - centre) for kind, own in centres.items()
    ]
    crystals = CrystalScanner(np.concatenate(places), name=name)
    scanner, numbers = as_rings(crystals) or (crystals, np.arange(len(crystals)))
    ends = np.cumsum([len(each) for each in places])[:-1]
    return scanner, dict(zip(centres, np.split(numbers, ends), strict=True)), centre


def energies(about: Any, kinds: list[int]) -> dict[str, Any]:
    """The window and the resolution, as the means over these types of module."""
    low, high = np.mean([about.event_energy_bin_edges[k].edges[[0, -1]] for k in kinds], axis=0)
    stated = about.energy_resolution_at_511
    resolution = float(np.mean([stated[k] if k < len(stated) else 0 for k in kinds]))
    return {
        "window_kev": (float(low), float(high)) if 0 <= low < high < np.inf else None,
        "energy_resolution": resolution if 0 < resolution < 1 else None,
    }


def patient_axes(path: Path, exam: Any) -> str | None:
    if not (stated := exam and exam.patient_orientation):
        return None
    codes = (
        stated.patient_gantry_relationship_code_sequence,
        stated.patient_orientation_modifier_code_sequence,
    )
    position = _named(codes[0], _FIRST) + _named(codes[1], _LYING)
    if position in POSITION_AXES:
        # The table is for left-handed frames, and this one is right-handed.
        return POSITION_AXES[position].translate(str.maketrans("SI", "IS"))
    if words := ", ".join(filter(None, (code.code_meaning or code.code_value for code in codes))):
        warn(f"{path}: its patientOrientation, '{words[:60]}', is not a whole known position")
    return None


def _named(code: Any, choices: dict[str, tuple[str, str, str]]) -> str:
    meaning = "".join(filter(str.isalpha, code.code_meaning.lower()))
    for stated in (code.code_value.strip(), meaning):
        for name, spellings in choices.items():
            if stated in spellings:
                return name
    return ""


def first_isotope(path: Path, exam: Any, *, several_expected: bool) -> Isotope | None:
    codes = [each.radionuclide_code_sequence for each in exam.radiopharmaceuticals] if exam else []
    if not (codes := [code for code in codes if code.code_meaning or code.code_value]):
        return None
    first, *others = map(_isotope, codes)
    if first is None:
        name = (codes[0].code_meaning or codes[0].code_value)[:40]
        warn(f"{path}: its radionuclide '{name}' is not known, so decay is left in (`isotope`)")
    elif not several_expected and any(each != first for each in others):
        warn(f"{path} names several radionuclides; taking {first.name} (`isotope` overrides)")
    return first


def _isotope(code: Any) -> Isotope | None:
    with suppress(InputError):
        return Isotope.named(code.code_meaning)
    from emitomo._io.dicom.radionuclide import name_of_code

    with suppress(InputError):
        return Isotope.named(name_of_code("", code.code_value, code.coding_scheme_designator) or "")
    return None
