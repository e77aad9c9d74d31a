"""Makers' collimators, by name. docs/collimators.md gives the source of each figure."""

import re
from typing import NamedTuple

from emitomo._core.errors import GeometryError


class Holes(NamedTuple):
    """Hexagonal holes in lead. The diameter is across the flats."""

    hole_diameter_mm: float
    septa_mm: float
    hole_length_mm: float


COLLIMATORS = {
    "Siemens LEHR": Holes(1.11, 0.16, 24.05),
    "Siemens LEAP": Holes(1.45, 0.2, 24.05),
    "Siemens ME": Holes(2.94, 1.14, 40.64),
    "Siemens HE": Holes(4.0, 2.0, 59.7),
    "GE LEHR": Holes(1.5, 0.2, 35.0),
    "GE LEHRS": Holes(1.43, 0.13, 32.0),
    "GE LEGP": Holes(1.9, 0.2, 35.0),
    "GE ELEGP": Holes(2.5, 0.4, 40.0),
    "GE MEGP": Holes(3.0, 1.05, 58.0),
    "GE HEGP": Holes(4.0, 1.8, 66.0),
    "Mediso LEHR": Holes(1.5, 0.2, 35.0),
    "Mediso LEUHR": Holes(1.2, 0.2, 34.0),
    "Mediso LEHRHS": Holes(1.2, 0.2, 23.8),
    "Mediso LEGP": Holes(1.9, 0.2, 35.0),
    "Mediso LEHS": Holes(2.5, 0.3, 26.0),
    "Mediso MLEGP": Holes(1.9, 0.5, 28.0),
    "Mediso MEGP": Holes(2.5, 1.2, 35.0),
    "Mediso HEGP": Holes(3.4, 1.6, 55.0),
}
USUAL_INTRINSIC_FWHM_MM = 3.8  # of the cameras that carry them

# The words that show a maker. The short ones begin SIMIND's and PyTomography's codes.
_MAKERS = {
    "Siemens": {"SIEMENS", "SYMBIA", "INTEVO", "SY"},
    "GE": {"GE", "GEMS", "GEHC", "ELECTRIC", "INFINIA", "DISCOVERY", "GI", "G8"},
    "Mediso": {"MEDISO", "ANYSCAN", "MA"},
}
_SYNONYMS = {
    "Siemens MELP": "Siemens ME",
    "Siemens MEGP": "Siemens ME",
    "Siemens HEGP": "Siemens HE",
    "GE LHRS": "GE LEHRS",
    "GE ELEG": "GE ELEGP",
    "Mediso LHRHS": "Mediso LEHRHS",
    "Mediso MHEGP": "Mediso HEGP",
}
# These cameras have other holes under the same names.
_OTHER_CAMERAS = re.compile(r"CZT|VENTRI|\bMP[RS]\b|5[37]0C|NUCLINE|\b[CE]\.?CAM", re.IGNORECASE)


def full_name(name: str, camera: str | None = None, *, needs_maker: bool = False) -> str:
    """The key in COLLIMATORS. `camera` is the maker and the model, for a name that has no maker."""
    words, camera = _words(name), camera or ""
    maker = _maker(words) or _maker(_words(camera))
    own = [word for word in words if not _maker([word]) and word not in ("COLLIMATOR", "GENERAL")]
    spelled_out = [word for word in words if not _maker([word]) and word != "COLLIMATOR"]
    kinds = "".join(own), "".join(word[0] for word in spelled_out if len(spelled_out) > 1)
    wanted = (f"{each} {kind}" for each in ([maker] if maker else _MAKERS) for kind in kinds)
    found = sorted({_SYNONYMS.get(each, each) for each in wanted} & COLLIMATORS.keys())
    of_camera = f" of {camera.strip()[:50]!r}" if camera.strip() and not _maker(words) else ""
    if of_camera and _OTHER_CAMERAS.search(camera):
        found = []
    if len(found) == 1 and (maker or not needs_maker):
        return found[0]
    problem = "is not known"
    if found and not (of_camera and needs_maker):
        problem = f"needs its maker, as in {' or '.join(map(repr, found))}"
    raise GeometryError(
        f"the collimator {name[:40]!r}{of_camera} {problem}; the known ones are {_listing()}"
    )


def _words(text: str) -> list[str]:
    return re.findall(r"[A-Z0-9]+", text.upper())


def _maker(words: list[str]) -> str | None:
    return next((maker for maker, signs in _MAKERS.items() if signs.intersection(words)), None)


def _listing() -> str:
    names = [name.split() for name in COLLIMATORS]
    return "; ".join(
        f"{maker} {', '.join(kind for own, kind in names if own == maker)}" for maker in _MAKERS
    )
