"""Text as people save it. Every text format is decoded here, and reads its numbers here."""

import codecs
import json
import math
import os
import re
import struct
import tokenize
import zlib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from emitomo._core.errors import FileError, InputError, TooLargeError

PathLike = str | os.PathLike[str]

MAX_TEXT_BYTES = 16 * 2**20
_LONGEST_LINE = 2**16
# What a library, or a constructor, makes of a damaged file.
DAMAGE = (
    *(ValueError, TypeError, AttributeError, LookupError, ArithmeticError, RuntimeError, EOFError),
    *(BufferError, SyntaxError, struct.error, tokenize.TokenError, zlib.error),
)

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# What word processors put in place of spaces, minus signs and quotes.
_PLAIN = str.maketrans(
    "\u00a0\u202f\u2009\u2212\u201c\u201d\u2018\u2019", "   -\"\"''", "\ufeff\u200b"
)
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}(,\d{3})+(\.\d+)?")
_GROUPED_WITH_COMMA = re.compile(r"[+-]?[1-9]\d{0,2}([. ']\d{3})+,\d+")
_NARROW = {wide: wide - 0xFEE0 for wide in range(0xFF01, 0xFF5F)}
_FENCE = re.compile(r"^```\w* *$", re.MULTILINE)  # comes along when an example is copied
_NUMBER = re.compile(r"[+-]?(\d+([.,]\d*)?|[.,]\d+)([eE][+-]?\d+)?")


@contextmanager
def naming(path: PathLike) -> Iterator[None]:
    """Put the file's name in front of errors that arise from it."""
    try:
        yield
    except (FileError, TooLargeError):
        raise
    except InputError as error:
        raise FileError(f"{path}: {error}") from None
    except OSError as error:
        cause = error.strerror or " ".join(str(error).split())
        raise FileError(f"{path}: {cause}") from None


def read_start(path: Path, size: int) -> bytes:
    with naming(path), path.open("rb") as file:
        return file.read(size)


def read_text(path: Path) -> str:
    raw = read_start(path, MAX_TEXT_BYTES + 1)
    if len(raw) > MAX_TEXT_BYTES:
        raise FileError(f"{path}: too large for a text file, at over {MAX_TEXT_BYTES >> 20} MB")
    return decode(raw)


def read_lines(path: Path) -> Iterator[str]:
    """As `read_text`, for a file of any size."""
    encoding = _encoding(read_start(path, 2**16).rpartition(b"\n")[0] or read_start(path, 2**16))
    with naming(path), path.open(encoding=encoding, errors="replace") as file:
        while line := file.readline(_LONGEST_LINE):
            if len(line) == _LONGEST_LINE:
                raise InputError(
                    f"is not a table, as it has a line of over {_LONGEST_LINE} letters"
                )
            line, end, _ = (line if line.isascii() else line.translate(_PLAIN)).partition("\x1a")
            yield "" if line[:3] == "```" and _FENCE.match(line) else line.rstrip("\n")
            if end:
                return


@contextmanager
def read_json(path: Path, newest_version: int) -> Iterator[dict[str, Any]]:
    """Within this, a missing key or a value of the wrong type counts as damage."""
    with naming(path):
        try:
            content = json.loads(read_text(path))
            require_version(content.get("format_version", 1), newest_version)
            yield content
        except InputError:
            raise
        except KeyError as error:
            raise InputError(f"the key {error} is missing") from None
        except DAMAGE as error:
            raise InputError(f"is not the JSON object that is needed: {error}") from None


def require_version(version: int, newest: int) -> None:
    if not isinstance(version, int | float):
        raise InputError(f"its format_version must be a number, not {version!r:.40}")
    if version > newest:
        raise InputError("written by a newer emitomo; upgrade to read it")


def decode(raw: bytes) -> str:
    """Text with plain line ends, up to any Ctrl-Z."""
    text = raw.decode(_encoding(raw), errors="replace").partition("\x1a")[0]
    return _FENCE.sub("", re.sub(r"\r\r?\n?", "\n", text).translate(_PLAIN))


def _encoding(raw: bytes) -> str:
    for mark, encoding in _MARKS:
        if raw.startswith(mark):
            return encoding
    start = raw[:64]
    if start[1::2].count(0) > len(start) // 4:
        return "utf-16-le"
    if start[0::2].count(0) > len(start) // 4:
        return "utf-16-be"
    try:
        raw.partition(b"\x1a")[0].partition(b"\0")[0].decode("utf-8")
    except UnicodeDecodeError:
        return "cp1252"  # only names and comments can differ between code pages
    return "utf-8"


def narrowed(text: str) -> str:
    """Full-width letters as plain ones. Not for the names of files."""
    return text.translate(_NARROW)


def meaning_of_comma(cells: Iterable[str]) -> str:
    """'.' if some number shows that it is the decimal mark, ',' if it marks thousands, or ''."""
    for cell in cells:
        if "," in cell and _NUMBER.fullmatch(cell) and not _GROUPED.fullmatch(cell):
            return "."
        if _GROUPED_WITH_COMMA.fullmatch(cell):
            return "."
        if _GROUPED.fullmatch(cell) and not _NUMBER.fullmatch(cell):
            return ","
    return ""


def parse_number(text: str, name: str, comma: str = "") -> float:
    """A finite number, with a decimal point or comma. `comma` is from `meaning_of_comma`."""
    text = text.strip() if text.isascii() else narrowed(text).strip()
    if _GROUPED_WITH_COMMA.fullmatch(text):
        text, comma = re.sub("[. ']", "", text), "."
    if _GROUPED.fullmatch(text) and comma != ".":
        if not comma and _NUMBER.fullmatch(text):
            raise InputError(f"{name} is {text}, where the comma may mark thousands; use a point")
        text = text.replace(",", "") if comma else text
    if not _NUMBER.fullmatch(text) or not math.isfinite(number := float(text.replace(",", "."))):
        raise InputError(f"{name} must be a number, not {text[:40]!r}")
    return number


def parse_integer(text: str, name: str, *, least: int) -> int:
    number = parse_number(text, name)
    if number != int(number) or number < least:
        raise InputError(f"{name} must be a whole number of at least {least}, not {text.strip()}")
    return int(number)
