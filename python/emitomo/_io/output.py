"""Writing files so that none is ever half written, and none of the user's is lost."""

import errno
import json
import os
import secrets
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path
from typing import Any

from emitomo import __version__
from emitomo._core.errors import EmitomoError, FileError

from . import ownership
from .ownership import protect_foreign_json as protect_foreign_json
from .text import naming

_NO_ROOM = {
    errno.ENOSPC: "the disk is full",
    errno.EDQUOT: "your share of the disk is full",
    errno.EFBIG: "the disk or 'ulimit -f' allows no file so large",
}


class Staging:
    """Files under temporary names, which all get their own names once all are complete."""

    def __init__(self) -> None:
        self.temporary: dict[Path, Path] = {}
        self._outdated: list[Path] = []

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

    def remove(self, paths: Iterable[Path]) -> None:
        """These files of an earlier output go once the new one is in place, unless it has them."""
        self._outdated += paths

    def commit(self) -> None:
        for target, temporary in self.temporary.items():
            with _writing(target, ()), temporary.open("rb") as file:
                _require_room_after(temporary)
                os.fsync(file.fileno())
        for target, temporary in self.temporary.items():
            with _writing(target, ()):
                temporary.replace(target)
        for path in (each for each in self._outdated if each.resolve() not in self.temporary):
            with _writing(path, ()):
                path.unlink(missing_ok=True)

    def discard(self) -> None:
        for temporary in self.temporary.values():
            temporary.unlink(missing_ok=True)


_open_staging: ContextVar[Staging | None] = ContextVar("staging", default=None)
_open_ledger: ContextVar[ownership.Ledger | None] = ContextVar("ledger", default=None)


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
        if ledger := _open_ledger.get():
            _enter(ledger, staging.temporary)
        else:
            ownership.protect_descriptions(staging.temporary)
        staging.commit()
    finally:
        _open_staging.reset(token)
        staging.discard()


@contextmanager
def staged(main_path: Path) -> Iterator[Staging]:
    """As `together`, with errors that name `main_path`."""
    with together() as staging, _writing(main_path, staging.temporary.values()):
        yield staging


@contextmanager
def claimed(
    folder: Path, names: Sequence[str], *, recognised: Callable[[], bool] = lambda: True
) -> Iterator[None]:
    """Within this, a file is replaced only if it was written within such a claim, and is unchanged.

    `names` are checked at once. Where the folder's ledger lists none of them, they count as ours if
    they are `recognised`, and their times show one run that wrote them in this order.
    """
    paths, ledger = [folder / name for name in names], ownership.Ledger(folder)
    for path in paths:
        require_writable(path)
    listed = any(ledger.name_of(path) in ledger.digests for path in paths)
    if not listed and ownership.from_one_run(paths) and recognised():
        ledger.enter({path: path for path in paths})
    for path in paths:
        ledger.protect(path)
    token = _open_ledger.set(ledger)
    try:
        yield
    finally:
        _open_ledger.reset(token)


def _enter(ledger: ownership.Ledger, replacements: Mapping[Path, Path]) -> None:
    """The ledger is written before its files, so that a run that is killed can be repeated."""
    for target in replacements:
        ledger.protect(target)
    ledger.enter(replacements)
    staging = Staging()
    try:
        with _writing(ledger.path, ()):
            staging.write_text(ledger.path, ledger.text())
        staging.commit()
    finally:
        staging.discard()


@contextmanager
def _writing(path: Path, unfinished: Iterable[Path]) -> Iterator[None]:
    """Names the file in errors, and a lack of room as their cause, which libraries often hide."""
    with naming(path):
        try:
            yield
        except EmitomoError:
            raise
        except Exception as error:
            code = _error_code(error, unfinished)
            if code not in _NO_ROOM:
                raise
            raise FileError(f"{path}: {_NO_ROOM[code]} ({os.strerror(code)})") from None


def _error_code(error: BaseException | None, unfinished: Iterable[Path]) -> int | None:
    while error is not None:
        if code := getattr(error, "errno", None):
            return code
        error = error.__cause__ or error.__context__
    try:  # NumPy gives only a count of bytes
        for path in filter(Path.exists, unfinished):
            _require_room_after(path)
    except OSError as cause:
        return cause.errno
    return None


def _require_room_after(path: Path) -> None:
    """A file that cannot grow may have been cut short. NumPy misses that in its last buffer."""
    with path.open("ab", buffering=0) as file:
        size = file.tell()
        file.write(b"\0")
        file.truncate(size)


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
    """Refuse outputs that cannot be written, or would replace an input or another's side file.

    Call this before long work.
    """
    outputs, present = list(outputs), [path for path in inputs if path.exists()]
    for output in outputs:
        require_writable(output)
        if output.exists() and any(output.samefile(path) for path in present):
            raise FileError(f"{output}: would overwrite an input; choose another output name")
    if not _open_ledger.get():  # which knows better
        ownership.protect_side_files(set(outputs))


def as_plain(value: Any) -> Any:
    return value.tolist() if hasattr(value, "tolist") else str(value)
