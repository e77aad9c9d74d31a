"""The trees of coincidences in GATE's ROOT files, through uproot."""

import re
import zlib
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from emitomo._core.arrays import Mask
from emitomo._core.errors import EmitomoError, InputError, import_extra
from emitomo._io.text import DAMAGE, naming
from emitomo._pet.event_frame import CHUNK

Branches = dict[str, NDArray[Any]]

# From the largest part to the smallest, in GATE's cylindricalPET and in its ecat.
_LEVELS = (
    ("rsectorID", "moduleID", "submoduleID", "crystalID", "layerID"),
    ("blockID", "crystalID"),
)
_SCATTERINGS = ("comptonPhantom", "RayleighPhantom")


class Tree:
    """Each of its fields is two branches, whose names end in 1 and 2."""

    def __init__(self, path: Path, name: str) -> None:
        self.path, self.name = path, name
        with _opened(path) as file:
            self.branches, self.count = set(file[name].keys()), int(file[name].num_entries)

    def has(self, field: str) -> bool:
        return {f"{field}1", f"{field}2"} <= self.branches

    def levels(self) -> list[str]:
        """The fields that name a crystal."""
        for levels in _LEVELS:
            if self.has(levels[0]):
                return list(filter(self.has, levels))
        raise InputError(
            f"its tree '{self.name}' has no rsectorID1 and no blockID1, so it is not from GATE's "
            "cylindricalPET or ecat"
        )

    def truth(self) -> list[str]:
        """The fields that `kinds` needs."""
        return ["eventID", *filter(self.has, _SCATTERINGS)]

    def chunks(self, fields: Sequence[str]) -> Iterator[Branches]:
        """Each field as [end, event]."""
        if missing := [field for field in fields if not self.has(field)]:
            raise InputError(f"its tree '{self.name}' has no branches {missing[0]}1 and 2")
        names = [field + end for field in fields for end in "12"]
        with _opened(self.path) as file:
            for part in file[self.name].iterate(names, step_size=CHUNK, library="np"):
                yield {field: np.array([part[field + end] for end in "12"]) for field in fields}


def kinds(part: Branches) -> tuple[Mask, Mask]:
    """Which are randoms, and which had a photon scattered in the phantom."""
    randoms = part["eventID"][0] != part["eventID"][1]
    scatterings = sum((part[name] for name in _SCATTERINGS if name in part), 0 * part["eventID"])
    return randoms, scatterings.sum(axis=0) > 0


def find_trees(path: Path, name: str | None = None) -> tuple[Tree, Tree | None]:
    """The prompts and any delayeds. GATE may write NAME.Coincidences.root and NAME.delay.root."""
    with _opened(path) as file:
        names = [key for key, kind in file.classnames(cycle=False).items() if kind == "TTree"]
    wanted = name or "Coincidences"
    if not (own := next((each for each in (wanted, "tree") if each in names), None)):
        listed = ", ".join(names)[:100] or "none"
        raise InputError(f"has no tree '{wanted}', and singles are not sorted; its trees: {listed}")
    delays = [Tree(path, each) for each in names if re.fullmatch("(?i)delay(ed|s)?", each)]
    beside = path.with_name(path.name.replace(wanted, "delay"))
    if own == "tree" and beside != path and beside.exists():
        delays.append(find_trees(beside, "delay")[0])
    return Tree(path, own), next((each for each in delays if each.name != wanted), None)


@contextmanager
def _opened(path: Path) -> Iterator[Any]:
    uproot = import_extra("uproot", "gate")
    # Given a name, uproot would take any colon in it for an address.
    with naming(path), path.open("rb") as stream:
        try:
            with uproot.open(stream, array_cache=None) as file:
                yield file
        except EmitomoError:
            raise
        except (*DAMAGE, OSError, AssertionError, zlib.error, uproot.DeserializationError):
            raise InputError("is damaged, or GATE did not finish writing it") from None
