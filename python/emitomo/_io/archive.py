"""emitomo's .npz files: plain arrays, and JSON text in `header`."""

import json
import math
import zipfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from emitomo._core.errors import InputError
from emitomo._core.machine import require_memory

from .output import as_plain, staged
from .text import DAMAGE, naming, require_version


@contextmanager
def opened(path: Path, what: str, newest_version: int) -> Iterator[tuple[dict[str, Any], Any]]:
    """The header and the arrays. Within this, a missing or a wrong part counts as damage."""
    with naming(path):
        try:
            with path.open("rb") as file, np.lib.npyio.NpzFile(file) as arrays:
                require_memory(_unpacked_bytes(zipfile.ZipFile(file)), str(path))
                header = json.loads(arrays["header"].item())
                require_version(header["format_version"], newest_version)
                yield header, arrays
        except InputError:
            raise
        except (*DAMAGE, zipfile.BadZipFile):
            raise InputError(f"is damaged, or is not {what}") from None


def _unpacked_bytes(archive: zipfile.ZipFile) -> int:
    """NumPy allocates whatever an array's own header claims, so that is checked too."""
    for member in archive.infolist():
        with archive.open(member) as file:
            np.lib.format.read_magic(file)
            shape, _, kind = np.lib.format.read_array_header_1_0(file)
            if math.prod(shape) * kind.itemsize > member.file_size:
                raise EOFError
    return sum(each.file_size for each in archive.infolist())


def write(path: Path, header: Mapping[str, Any], arrays: Mapping[str, Any]) -> None:
    present = {name: values for name, values in arrays.items() if values is not None}
    with staged(path) as staging, staging.path_for(path).open("wb") as file:
        np.savez(file, header=json.dumps(header, default=as_plain), **present)
