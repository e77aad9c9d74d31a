"""What emitomo raises and warns with."""

import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from importlib import import_module
from typing import Any


class EmitomoError(Exception):
    """The base class of emitomo's errors. The message is one line that names the cause."""


class InputError(EmitomoError, ValueError):
    """An argument or an array cannot be used."""


class GeometryError(InputError):
    """A geometry is impossible, or does not fit the data or the grid."""


class FileError(InputError):
    """A file cannot be read or written. The message starts with the file's name."""


class TooLargeError(InputError):
    """A job or a file needs more memory than the machine has."""


class EmitomoWarning(UserWarning):
    """A warning that emitomo has had to assume something, or that an input looks wrong."""


def require_kind(value: Any, kind: type, name: str) -> None:
    if not isinstance(value, kind):
        article = "an" if kind.__name__[0] in "AEIOU" else "a"
        raise InputError(f"{name} must be {article} {kind.__name__}, not {type(value).__name__}")


def import_extra(module: str, extra: str) -> Any:
    try:
        return import_module(module)
    except ImportError:
        raise EmitomoError(f"this needs {module}: pip install 'emitomo[{extra}]'") from None


_records: ContextVar[tuple[dict[str, Any], ...]] = ContextVar("records", default=())
_held: ContextVar[list[str] | None] = ContextVar("held", default=None)
_translate: ContextVar[Callable[[str], str]] = ContextVar("translate", default=str)


@contextmanager
def noted(record: dict[str, Any]) -> Iterator[None]:
    """Keep the warnings and other notes in a record too, for a report."""
    record.setdefault("warnings", [])
    token = _records.set((*_records.get(), record))
    try:
        yield
    finally:
        _records.reset(token)


@contextmanager
def reworded(translate: Callable[[str], str]) -> Iterator[None]:
    """Messages name arguments in backticks. A front end has its own names put in the records."""
    token = _translate.set(translate)
    try:
        yield
    finally:
        _translate.reset(token)


@contextmanager
def withheld() -> Iterator[list[str]]:
    """Collect the warnings instead, for what may turn out not to matter."""
    token = _held.set(messages := list[str]())
    try:
        yield messages
    finally:
        _held.reset(token)


def in_own_words(text: str) -> str:
    """With the front end's names for the arguments."""
    return _translate.get()(text)


def note(heading: str, text: str) -> None:
    text = in_own_words(text)
    for record in _records.get():
        if text not in (notes := record.setdefault(heading, [])):
            notes.append(text)


def warn(message: str) -> None:
    if (held := _held.get()) is not None:
        held.append(message)
        return
    note("warnings", message)
    warnings.warn(message, EmitomoWarning, stacklevel=3)
