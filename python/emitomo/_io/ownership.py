"""Which files may be replaced though the user did not name them: only those that emitomo wrote."""

import hashlib
import json
import os
from collections.abc import Collection, Mapping, Sequence
from itertools import pairwise
from pathlib import Path

from emitomo._core.errors import FileError

from .text import decode, naming, read_start

LEDGER = ".emitomo-written.json"
_STAMP = b'"software": "emitomo"'
_HEADER_SUFFIXES = {".v": ".hv", ".s": ".hs", ".i33": ".h33"}
_RECORD = "record.json"
# A JSON file with one of these is needed to read the file beside it.
_VITAL_KEYS = (b'"FrameTimesStart"', b'"format_version"', b'"Units"')
_LONGEST_HEADER = 2**20
_LONGEST_PAUSE_S, _LAST_PAUSE_S = 900, 30


class Ledger:
    """The digests of the files that `simulate` and the demos have written to a folder."""

    def __init__(self, folder: Path) -> None:
        self.folder, self.path = folder, folder / LEDGER
        try:
            listed = json.loads(self.path.read_bytes())["sha256"]
            self.digests = {name: list(digests) for name, digests in listed.items()}
        except (OSError, ValueError, LookupError, TypeError, AttributeError):
            self.digests = {}  # which protects every file

    def name_of(self, path: Path) -> str:
        return os.path.relpath(path.resolve(), self.folder.resolve())

    def protect(self, path: Path) -> None:
        known = self.digests.get(self.name_of(path))
        if path.exists() and _digest(path) not in (known or ()):
            cause = "has changed since it was written" if known else "is not known to be the output"
            raise FileError(
                f"{path}: this file {cause} {'by' if known else 'of'} simulate or demo, so it is "
                "not overwritten; move it, or choose another folder"
            )

    def enter(self, replacements: Mapping[Path, Path]) -> None:
        """Each file's present digest stays too, in case the run ends before it is replaced."""
        for target, source in replacements.items():
            both = [_digest(each) for each in {target, source} if each.exists()]
            self.digests[self.name_of(target)] = sorted(both)

    def text(self) -> str:
        return json.dumps({"software": "emitomo", "sha256": self.digests}, indent=2) + "\n"


def from_one_run(paths: Sequence[Path]) -> bool:
    """Whether all are there, and were last changed in this order and in one go."""
    if len(paths) < 2 or not all(path.is_file() for path in paths):
        return False
    pauses = [b - a for a, b in pairwise(path.stat().st_mtime for path in paths)]
    return all(0 <= each < _LONGEST_PAUSE_S for each in pauses) and pauses[-1] < _LAST_PAUSE_S


def protect_foreign_json(path: Path) -> None:
    """The user did not name this file, so it is replaced only if emitomo wrote it."""
    if path.is_file() and not _is_stamped(path):
        raise FileError(f"{path}: emitomo did not write this file; choose another output name")


def protect_side_files(outputs: Collection[Path]) -> None:
    """A data file needs its header to vouch for it, and a file of results its folder's record."""
    for path in (each for each in outputs if each.is_file()):
        suffix = _HEADER_SUFFIXES.get(path.suffix)
        header = next((h for h in outputs if _is_header(h, path, suffix)), None)
        if header and not _names(header, path):
            raise FileError(
                f"{path}: is not the data file of an earlier {header.name}, so it is not "
                "overwritten; move it, or choose another output name"
            )
        record = path.with_name(_RECORD)
        if record in outputs and not (_is_stamped(record) or _is_stamped(_json_beside(path))):
            raise FileError(
                f"{path}: emitomo did not write this file, so it is not overwritten; "
                "move it, or choose another folder"
            )


def protect_descriptions(replacements: Mapping[Path, Path]) -> None:
    """Files of one name in two formats share a JSON file, which one may need for its meaning."""
    for path, source in replacements.items():
        if path.suffix != ".json" or not path.is_file():
            continue
        old, new = path.read_bytes(), source.read_bytes()
        if not any(key in old and key not in new for key in _VITAL_KEYS):
            continue
        described = [p for p in path.parent.iterdir() if p != path and _json_beside(p) == path]
        if described and not any(each in replacements for each in described):
            raise FileError(f"{path}: describes {described[0].name}; choose another output name")


def _is_header(header: Path, data: Path, suffix: str | None) -> bool:
    return header.suffix.lower() == suffix and header.with_suffix(data.suffix) == data


def _names(header: Path, data: Path) -> bool:
    name = decode(os.fsencode(data.name))
    return header.is_file() and name in decode(read_start(header, _LONGEST_HEADER))


def _json_beside(path: Path) -> Path:
    return (path.with_suffix("") if path.suffix.lower() == ".gz" else path).with_suffix(".json")


def _is_stamped(path: Path) -> bool:
    with naming(path):
        return path.is_file() and _STAMP in path.read_bytes()


def _digest(path: Path) -> str:
    with naming(path), path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()
