"""The lines of an Interfile header, as programs write them and as people type them."""

import re
from collections import defaultdict
from collections.abc import Iterable
from pathlib import Path

from emitomo._core.errors import warn

# SIMIND writes what other readers would stumble over as comments.
_SIMIND_COMMENT = re.compile(r"\s*;(\s*#|(?=\s*(energy window|program version)))", re.IGNORECASE)
# A key, whose unit may hold colons, and a slip of the hand for ':='.
_MISTYPED = re.compile(r"((?:[^:;=()]|\([^()]{0,40}\)){3,100})(?:: +=|;=|=:?|:)([^;]*)")
_UNIT_OR_INDEX = re.compile(r"\([^()]*\)|\[\d*\]")


def squeeze(text: str) -> str:
    """A key or a keyword without what the standard says to ignore."""
    return re.sub(r"[\s_!%]", "", text.lower()).replace("center", "centre")


def without_index(key: str) -> str:
    return re.sub(r"\[\d*\]", "", squeeze(key))


def comparable(value: str) -> float | str:
    try:
        return float(value)
    except ValueError:
        return squeeze(value)


class Entries:
    """The values of each squeezed key, in order, and the lines that gave none."""

    def __init__(self, text: str) -> None:
        self.from_simind = bool(re.search(r"originating system\s*:=\s*simind", text, re.IGNORECASE))
        self.title = ""  # the first key
        self.spellings: dict[str, str] = {}
        self.after_end: dict[str, str] = {}  # spellings, too
        self.unsplit: list[str] = []
        proper, mistyped, hidden = (defaultdict[str, list[str]](list) for _ in range(3))
        lines = iter(text.split("\n"))
        for line in lines:
            comment = _SIMIND_COMMENT.match(line) if self.from_simind else None
            key, mark, value = _split(line[comment.end() if comment else 0 :])
            values = hidden if comment else proper
            if not mark and not comment and (slip := _MISTYPED.match(line)):
                key, value, values = slip[1].strip(" \t!%"), slip[2].strip(), mistyped
            elif not mark and not comment and key:
                self.unsplit.append(key)
            self.title = self.title or squeeze(key)
            if squeeze(key) == "endofinterfile":
                break
            if value:
                self.spellings[squeeze(key)] = key
                values[squeeze(key)].append(value)
        for key, _, value in (_split(line) for line in lines if ":=" in line):
            if value or squeeze(key) == "interfile":
                self.after_end[squeeze(key)] = key
        self.hidden = hidden.keys() - proper.keys() - mistyped.keys()
        self.values = {**hidden, **mistyped, **proper}
        self._overruled = [
            key
            for key in mistyped
            if set(map(comparable, mistyped[key])) - set(map(comparable, self.values[key]))
        ]

    def warn_of_lost_lines(self, path: Path, names: Iterable[str], harmless: Iterable[str]) -> None:
        """Of those that were meant to give one of `names` a value, and do not."""
        known = {without_index(name): name for name in names}
        if "interfile" in self.after_end:
            warn(f"{path} holds a second header after '!END OF INTERFILE', which is ignored")
        elif late := [
            f"'{spelling}'"
            for key, spelling in self.after_end.items()
            if without_index(key) in known and key not in self.values
        ]:
            warn(f"{path}: ignoring {', '.join(late[:8])}, after '!END OF INTERFILE'")
        for key in self._overruled:
            if without_index(key) in known:
                warn(f"{path}: ignoring a second '{self.spellings[key]}', which lacks its ':='")
        for line in map(without_index, self.unsplit):
            if begun := [key for key in known if line.startswith(key) and line != key]:
                warn(f"{path}: ignoring '{known[max(begun, key=len)]}', which lacks its ':='")
        self._warn_of_other_units(path, known, set(map(without_index, harmless)))

    def _warn_of_other_units(self, path: Path, known: dict[str, str], harmless: set[str]) -> None:
        present = {without_index(key): spelling for key, spelling in self.spellings.items()}
        stated = {_stem(key) for key in present.keys() & known.keys()}
        wanted = {_stem(key): name for key, name in known.items() if _stem(key) not in stated}
        for key, spelling in present.items():
            if key not in harmless and (meant := wanted.get(_stem(key))):
                warn(f"{path}: the key '{spelling}' is not known, and is ignored; is it '{meant}'?")


def _split(line: str) -> tuple[str, str, str]:
    key, mark, value = line.replace("\0", "").partition(";")[0].partition(":=")
    return key.strip(" \t!%"), mark, value.strip()


def _stem(key: str) -> str:
    return _UNIT_OR_INDEX.sub("", key)
