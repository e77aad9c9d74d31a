"""The isotope of a study whose files may not code it."""

import re
from collections.abc import Sequence
from contextlib import suppress

from emitomo._core.errors import InputError, warn
from emitomo._core.isotopes import Isotope, window_misfit

from .contents import ProjectionFile
from .studies import Channel

CODED = "the files name it"
# A mass number and an element, in either order: 'Lu177_EM', '[177Lu]PSMA', 'Tc-99m MDP'.
_SPELLINGS = (
    re.compile(r"(?<![a-z])(?=([a-z]{1,12}[-^ _]*\d{2,3}m?)(?!\d))"),
    re.compile(r"(?<!\d)(?=(\d{2,3}m?[-^ _]*[a-z]{1,12})(?![a-z]))"),
)
_PRODUCTS = {"lutathera": "Lu-177", "pluvicto": "Lu-177", "xofigo": "Ra-223", "quadramet": "Sm-153"}
# Those that a window alone is taken to show. A rarer one must be named.
_USUAL = ("Tc-99m", "Lu-177", "I-131", "I-123", "In-111")
_OFF_CENTRE = 0.012
_NARROWEST = 0.12  # of its energy; a narrower window is for scatter


def find_isotope(
    files: Sequence[ProjectionFile], channels: Sequence[Channel]
) -> tuple[Isotope | None, str]:
    """The isotope, and how it is known."""
    for file in files:
        with suppress(InputError):
            coded = Isotope.named(file.orbits[0].isotope or "")
            return coded, CODED
    fits = [
        isotope
        for file in files
        for label in file.labels
        for isotope in _named_in(label)
        if not all(window_misfit(isotope, each.window) for each in channels)
    ]
    if fits:
        return fits[0], "the name of the radiopharmaceutical or of a window holds it"
    if stated := next((each.orbits[0].isotope for each in files if each.orbits[0].isotope), None):
        return None, f"the files name {stated[:30]!r}, which is not known (`isotope`)"
    centred = [each for each in map(Isotope.named, _USUAL) if _is_centred(each, channels)]
    if len(centred) != 1:
        return None, "the files do not name it (`isotope`)"
    warn(
        f"{files[0].path} names no isotope; taking {centred[0].name}, since a window is centred on "
        f"its {centred[0].lines[0][0]:g} keV (`isotope` overrides)"
    )
    return centred[0], "a window is centred on its photopeak"


def _named_in(label: str) -> list[Isotope]:
    text, found = label.lower(), []
    names = [name for pattern in _SPELLINGS for name in pattern.findall(text)]
    for name in [*names, *(name for product, name in _PRODUCTS.items() if product in text)]:
        with suppress(InputError):
            found.append(Isotope.named(name))
    return found


def _is_centred(isotope: Isotope, channels: Sequence[Channel]) -> bool:
    kev = isotope.lines[0][0]
    return any(
        abs((low + high) / 2 - kev) < _OFF_CENTRE * kev and high - low > _NARROWEST * kev
        for channel in channels
        for low, high in channel.window or ()
    )
