"""Text that names no patient. Folders, and the names of DICOM files, often do."""

import re
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

from emitomo._core.errors import InputError

from .kinds import is_dicom
from .text import decode, read_start

_REMOVED = "[removed]"
_OF_PEOPLE = (
    *("PatientName", "PatientID", "AccessionNumber", "ReferringPhysicianName", "OperatorsName"),
    *("InstitutionName", "StudyID"),
)
_INTERFILE = re.compile(r"(?im)^[ \t!%]*(?:patient (?:name|id)|study id|accession\w*)[^:\n]*:=(.*)")
# UIDs, dates with any time of day, and long numbers such as a patient's.
_NUMBERS = re.compile(
    r"\d+(\.\d+){5,}|(19|20)\d\d([-:/.])\d\d\3\d\d([T ]\d\d:\d\d(:\d\d(\.\d+)?)?)?"
    r"|(?<![\d.])(19|20)\d\d[01]\d[0-3]\d(?!\d|\.\d)"
)


class Anonymiser:
    """`labels` has a line for each input, or for each folder of DICOM files."""

    def __init__(self, inputs: Sequence[Path]) -> None:
        self._names: dict[str, str] = {}
        series, words, plain = dict[Path, list[Path]](), set[str](), list[Path]()
        for path in dict.fromkeys(map(Path, inputs)):
            with suppress(InputError, OSError):
                if path.is_file() and is_dicom(path):
                    series.setdefault(path.parent, []).append(path)
                elif path.is_file():
                    plain.append(path)
                    words |= {*_INTERFILE.findall(decode(read_start(path, 2**16)))}
        for files in series.values():
            words |= _identifiers(files[0]) | _identifiers(files[-1])
        parts = {part for word in words for part in re.split(r"[\W_]+", word)}
        kept = sorted((p for p in parts if len(p) > (4 if p.isdigit() else 2)), key=len)[::-1]
        self._words = re.compile(
            "|".join(rf"(?<![a-z]){re.escape(w)}(?![a-z])" for w in kept) or r"\0", re.I
        )
        self._names = {str(path): self._scrubbed(path.name) for path in plain}
        self.labels = list(dict.fromkeys(self._names.values()))
        for number, (folder, files) in enumerate(series.items(), 1):
            self.labels.append(f"DICOM folder {number}: {len(files)} file{'s' * (len(files) > 1)}")
            self._names |= {
                str(f): f"file {n} of DICOM folder {number}" for n, f in enumerate(files, 1)
            }
            self._names |= {str(folder): f"DICOM folder {number}"} if folder.name else {}
        self._folders = {str(f) for path in map(Path, inputs) for f in path.parents if f.name}

    def __call__(self, text: str) -> str:
        known = sorted({*self._names, *self._folders}, key=len, reverse=True)
        if known:
            paths = rf"(?<![\w/.])({'|'.join(map(re.escape, known))})((?:/[^\s:,;]*)?)(?![\w/])"
            text = re.sub(paths, self._in_place_of, text)
        return self._scrubbed(text)

    def _in_place_of(self, found: re.Match[str]) -> str:
        """A folder's name that stands alone may be an ordinary word."""
        if found[2]:
            return "another file"
        return self._names.get(found[1], "a folder" if "/" in found[1] else found[1])

    def _scrubbed(self, text: str) -> str:
        return self._words.sub(_REMOVED, _NUMBERS.sub(_REMOVED, text))


def _identifiers(path: Path) -> set[str]:
    from .dicom import dataset as dicom

    with suppress(InputError):
        header = dicom.read_header(path)
        with dicom.reading(path):
            return {str(header.get(key) or "") for key in _OF_PEOPLE}
    return set()
