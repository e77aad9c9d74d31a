"""The coded names of radionuclides."""

import re
from contextlib import suppress

from pydicom.dataset import Dataset

from emitomo._core.errors import InputError
from emitomo._core.isotopes import Isotope

from .radionuclide import radionuclide_name

OWN_SCHEME = "99EMITOMO"  # the standard keeps names that start with 99 for private codes
# DICOM spells out the element, and people write its symbol.
_ELEMENTS = dict(
    pair.split("=")
    for pair in re.findall(
        r"\S+",
        """Ac=Actinium Ag=Silver Am=Americium As=Arsenic At=Astatine Au=Gold Ba=Barium Bi=Bismuth
        Br=Bromine C=Carbon Ce=Cerium Co=Cobalt Cr=Chromium Cs=Cesium Cu=Copper Er=Erbium F=Fluorine
        Fe=Iron Fr=Francium Ga=Gallium Gd=Gadolinium Ge=Germanium Hg=Mercury Ho=Holmium I=Iodine
        In=Indium Ir=Iridium K=Potassium Kr=Krypton La=Lanthanum Lu=Lutetium Mn=Manganese N=Nitrogen
        Na=Sodium Nb=Niobium O=Oxygen P=Phosphorus Pb=Lead Pt=Platinum Ra=Radium Rb=Rubidium
        Re=Rhenium Ru=Ruthenium Sc=Scandium Se=Selenium Sm=Samarium Sn=Tin Sr=Strontium Ta=Tantalum
        Tb=Terbium Tc=Technetium Th=Thorium Ti=Titanium Tl=Thallium Xe=Xenon Y=Yttrium Yb=Ytterbium
        Zn=Zinc Zr=Zirconium""",
    )
)
_SYMBOLS = {word.lower(): key for key, name in _ELEMENTS.items() for word in (key, name)}


def code_of(name: str) -> Dataset:
    """The standard's code for an NM or a PET radionuclide, or else a private one of its name."""
    from pydicom.sr.codedict import codes  # which is slow to load

    value, scheme, meaning = re.sub(r"[^\w.+-]", "", name, flags=re.ASCII), OWN_SCHEME, name
    if parts := _parts(name):
        symbol, mass = parts
        value, meaning = f"{symbol}-{mass}", f"^{mass}^{_ELEMENTS[symbol]}"
        for collection in (codes.CID18, codes.CID4020, codes.SCT):
            if found := getattr(collection, "_" + meaning.replace("^", ""), None):
                value, scheme = found.value, found.scheme_designator
                break
    code = Dataset()
    code.CodeValue, code.CodingSchemeDesignator = value[:16] or "unnamed", scheme
    code.CodeMeaning = short_text(meaning)
    return code


def name_of(drug: Dataset) -> str | None:
    """As 'Lu-177', if it has that form."""
    name = radionuclide_name(drug) or ""
    return "-".join(parts) if (parts := _parts(name)) else name or None


def short_text(text: str) -> str:
    """What a DICOM string of 64 bytes can hold of it."""
    return " ".join(text.replace("\\", "/").split()).encode()[:64].decode(errors="ignore")


def _parts(name: str) -> tuple[str, str] | None:
    """The symbol and the mass number, from 'Tc-99m', '99mTc' or '^99m^Technetium'."""
    with suppress(InputError):
        name = Isotope.named(name).name
    squeezed = re.sub(r"[^a-z0-9]", "", name.lower())
    for form in (r"(?P<e>[a-z]+)(?P<a>\d+m?)", r"(?P<a>\d+)(?P<e>[a-z]+)", r"(?P<a>\d+m)(?P<e>.+)"):
        if (found := re.fullmatch(form, squeezed)) and found["e"] in _SYMBOLS:
            return _SYMBOLS[found["e"]], found["a"]
    return None
