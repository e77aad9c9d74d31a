"""Writing files so that none is ever half written, and no input is lost."""

import errno
import json
import os
import secrets
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path
from typing import Any

from emitomo import __version__
from emitomo._core.errors import FileError

from .text import naming


class Staging:
    """Files under temporary names, which all get their own names once all are complete."""

    def __init__(self) -> None:
        self.temporary: dict[Path, Path] = {}

    def path_for(self, path: Path) -> Path:
        """The name to write to. It ends as `path` does, since libraries go by the ending."""
        require_writable(path)
        target = path.resolve()  # write through a link, not over it
        target.parent.mkdir(parents=True, exist_ok=True)
        hidden = target.with_name(f".{secrets.token_hex(4)}-{path.name}")
        return self.temporary.setdefault(target, hidden)

    def write_text(self, path: Path, text: str) -> None:
        self.path_for(path).write_text(text, encoding="utf-8")

    def write_json(self, path: Path, content: Mapping[str, Any]) -> None:
        protect_foreign_json(path)
        stamped = {"software": "emitomo", "version": __version__, **content}
        self.write_text(path, json.dumps(stamped, indent=2, default=as_plain) + "\n")


_open_staging: ContextVar[Staging | None] = ContextVar("staging", default=None)


@contextmanager
def together(inputs: Iterable[Path] = ()) -> Iterator[Staging]:
    """Whatever is written within this appears at its end, or else not at all. `inputs` are safe."""
    if outer := _open_staging.get():
        yield outer
        return
    token = _open_staging.set(staging := Staging())
    try:
        yield staging
        protect_inputs(staging.temporary, inputs)
        for target, temporary in staging.temporary.items():
            with naming(target), temporary.open("rb") as file:
                os.fsync(file.fileno())
        for target, temporary in staging.temporary.items():
            with naming(target):
                temporary.replace(target)
    finally:
        _open_staging.reset(token)
        for temporary in staging.temporary.values():
            temporary.unlink(missing_ok=True)


@contextmanager
def staged(main_path: Path) -> Iterator[Staging]:
    """As `together`, with errors that name `main_path`."""
    with together() as staging, naming(main_path):
        yield staging


def require_writable(path: Path) -> None:
    with naming(path):
        if path.exists() and not path.is_file():
            raise FileError(f"{path}: is a folder or a device; give the name of a file")
        folder = next(parent for parent in path.absolute().parents if parent.exists())
        if not folder.is_dir():
            raise FileError(f"{path}: {folder} is not a folder")
        if not os.access(folder, os.W_OK):
            raise PermissionError(errno.EACCES, f"{folder} cannot be written to")


def protect_inputs(outputs: Iterable[Path], inputs: Iterable[Path]) -> None:
    """Refuse outputs that cannot be written or are also inputs. Call this before long work."""
    present = [path for path in inputs if path.exists()]
    for output in outputs:
        require_writable(output)
        if output.exists() and any(output.samefile(path) for path in present):
            raise FileError(f"{output}: would overwrite an input; choose another output name")


def protect_foreign_json(path: Path) -> None:
    """The user did not name this file, so it is replaced only if emitomo wrote it."""
    with naming(path):
        if path.is_file() and b'"software": "emitomo"' not in path.read_bytes():
            raise FileError(f"{path}: emitomo did not write this file; choose another output name")


def as_plain(value: Any) -> Any:
    return value.tolist() if hasattr(value, "tolist") else str(value)
