"""What emitomo raises and warns with."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from importlib import import_module
from typing import Any


class EmitomoError(Exception):
    """The base of emitomo's errors. The message is one line that names the cause."""


class InputError(EmitomoError, ValueError):
    """An argument or an array that cannot be used."""


class GeometryError(InputError):
    """A geometry that is impossible, or that does not fit the data or the grid."""


class FileError(InputError):
    """A file that cannot be read or written. The message starts with its name."""


class TooLargeError(InputError):
    """A job or a file that needs more memory than the machine has."""


class EmitomoWarning(UserWarning):
    """Something was assumed, or looks wrong."""


def import_extra(module: str, extra: str) -> Any:
    try:
        return import_module(module)
    except ImportError:
        raise EmitomoError(f"this needs {module}: pip install 'emitomo[{extra}]'") from None


_notes: ContextVar[tuple[list[str], ...]] = ContextVar("notes", default=())


@contextmanager
def noted(record: dict[str, Any]) -> Iterator[None]:
    """Keep the warnings in a record too, for a report."""
    token = _notes.set((*_notes.get(), record.setdefault("warnings", [])))
    try:
        yield
    finally:
        _notes.reset(token)


def warn(message: str) -> None:
    for notes in _notes.get():
        notes += [message] * (message not in notes)
    warnings.warn(message, EmitomoWarning, stacklevel=3)
