"""STIR's header for a ROOT file of GATE's: the scanner, its numbering, and the events to take."""

import math
from dataclasses import replace

import numpy as np

from emitomo._core.arrays import Indices
from emitomo._core.errors import GeometryError, InputError
from emitomo._io.fields import FieldTable, used
from emitomo._io.interfile.header import Header
from emitomo._io.interfile.time_bins import TIME_FIELDS
from emitomo._pet.scanner import RingScanner

TREE_KEY = "name of input TChain"
EXCLUDED = {
    kind: f"exclude {kind} events" for kind in ("random", "non-random", "scattered", "unscattered")
}
_WINDOW_KEYS = (
    "check energy window information",
    "low energy window (keV)",
    "upper energy window (keV)",
)
_GAP_KEYS = tuple(f"number of virtual {way} crystals per block" for way in ("transaxial", "axial"))
# From the smallest part to the largest, with the header's word for each.
_PARTS = {
    "crystalID": "crystals",
    "submoduleID": "submodules",
    "moduleID": "modules",
    "blockID": "blocks",
}
_SECTORS_KEY = "number of Rsectors"

FIELDS = FieldTable(
    "GATE's ROOT files, and STIR's header for them",
    used(
        *("rsectorID", "moduleID", "submoduleID", "blockID", "crystalID", "layerID"),
        note="the crystal. On rings, its layers are added up",
    ),
    used(
        *("globalPosX", "globalPosY", "globalPosZ"),
        note="they turn and place the rings, and check their numbering; or they make the scanner",
    ),
    used("time", note="from time zero. The difference of the two is the time of flight"),
    used("energy", *_WINDOW_KEYS, note="events outside the header's window are left out"),
    used(
        *("eventID", "comptonPhantom", "RayleighPhantom", *EXCLUDED.values()),
        note="which are randoms or scattered, for `info` and for the header to leave out",
    ),
    used(
        "name of data file", TREE_KEY, note="the prompts; a tree or a file `delay` has the delayeds"
    ),
    used(
        _SECTORS_KEY,
        *(f"number of {word}_{way}" for word in _PARTS.values() for way in "XYZ"),
        *_GAP_KEYS,
        note="the numbering. Crystals behind one another along X are refused",
    ),
    used(
        "view offset (degrees)", note="that of the hits replaces it, so images are in GATE's frame"
    ),
    TIME_FIELDS[0],
)


def window_kev(header: Header) -> tuple[float, float] | None:
    if not header.integer(_WINDOW_KEYS[0], 1, least=0):
        return None
    return header.number(_WINDOW_KEYS[1], 0.0), header.number(_WINDOW_KEYS[2], 1e4)


def excluded_kinds(header: Header) -> set[str]:
    return {kind for kind, key in EXCLUDED.items() if header.integer(key, 0, least=0)}


def numbered(
    header: Header, scanner: RingScanner, identifiers: dict[str, Indices]
) -> tuple[RingScanner, Indices]:
    """The rings with their gaps, and the crystals' numbers. GATE counts along y, and then z."""
    count = len(identifiers["crystalID"])
    gaps = [
        header.integer(key, int(known > 0), least=0)
        for key, known in zip(_GAP_KEYS, (scanner.gap_every, scanner.gap_every_ring), strict=True)
    ]
    if max(gaps) > 1:
        raise InputError("more than one virtual crystal for each block is not supported")
    # Our gap begins a block around the ring, and ends one along z.
    places, steps = np.array([[gaps[0]], [0]]).repeat(count, 1), np.ones(2, int)
    for level, word in _PARTS.items():
        deep, *sides = (header.integer(f"number of {word}_{way}", 1) for way in "XYZ")
        if deep > 1:
            raise InputError(f"'number of {word}_X' is {deep}; give the bare ROOT file instead")
        own = identifiers.get(level, np.zeros(count, np.intp))
        if own.max() >= math.prod(sides):
            raise GeometryError(
                f"a {level} is {own.max()}, and the header has {math.prod(sides)} {word}"
            )
        places += steps[:, None] * np.divmod(own, sides[0])[::-1]
        steps *= sides
        if level == "crystalID":
            steps += gaps
            every = (steps * gaps).tolist()
            scanner = replace(scanner, gap_every=every[0], gap_every_ring=every[1])
    places[0] += steps[0] * identifiers.get("rsectorID", 0)
    around, rings = steps[0] * header.integer(_SECTORS_KEY, 1), steps[1] - gaps[1]
    if (around, rings) != (scanner.crystals_per_ring, scanner.rings) or places[0].max() >= around:
        raise GeometryError(
            f"its sectors and blocks make {rings} rings of {max(around, places[0].max() + 1)} "
            f"crystals, and its scanner has {scanner.rings} of {scanner.crystals_per_ring}"
        )
    return scanner, places[1] * around + places[0]
